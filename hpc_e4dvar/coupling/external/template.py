"""A run's folder as a fresh copy of the template, in which large fixed files are links."""

import os
import shutil
import stat
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from hpc_e4dvar.coupling.external.names import fill, inside
from hpc_e4dvar.errors import InputError, RunError

MAX_FILES = 100_000
#: Files of at least this many bytes are linked.
LARGE = 1 << 20
#: A writable file up to this size is copied once, and links lead there, in case the model writes.
LARGEST_GUARDED = 1 << 30

Signature = tuple[int, int, int]


def signature(path: Path) -> Signature:
    """What changes when the file or link `path` is written or replaced."""
    status = path.lstat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def backdate(path: Path, source: Path | None = None) -> None:
    """Dated in the past, a file shows any later write, however coarse the clock is."""
    status = (source or path).stat()
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns - 10**10))


def listing(folder: Path, key: str) -> tuple[dict[str, Path], list[str]]:
    """The files under `folder` by their relative names, and its folders. Links are followed."""
    files: dict[str, Path] = {}
    folders: list[str] = []

    def visit(part: Path, above: tuple[Path, ...]) -> None:
        for path in sorted((folder / part).iterdir()):
            mode = path.stat().st_mode
            if stat.S_ISREG(mode):
                files[str(part / path.name)] = path.absolute()
            elif stat.S_ISDIR(mode) and path.resolve() not in above:
                folders.append(str(part / path.name))
                visit(part / path.name, (*above, path.resolve()))
            if len(files) > MAX_FILES:
                raise InputError(
                    f"{key}: {folder} has over {MAX_FILES:,} files, and each member "
                    "gets a copy. Name a folder with only the model's input files."
                )

    try:
        visit(Path(), (folder.resolve(),))
    except OSError as error:
        raise _unreadable(key, error) from None
    return files, folders


def _unreadable(key: str, error: OSError) -> InputError:
    return InputError(
        f"{key}: {error.filename} cannot be read: {error.strerror}. Mend it or remove it."
    )


class Template:
    """The `files` that `folder` has now, of which those to `substitute` have placeholders.

    If it is `guarded`, as for a layout that may write anywhere, no link leads to an original.
    """

    def __init__(self, folder: Path, substitute: Sequence[str], *, guarded: bool = False) -> None:
        if not folder.is_dir():
            raise InputError(
                f"model.template: {folder} is not a folder. Name one with the model's input files."
            )
        self.folder, self._guarded = folder.absolute(), guarded
        self.files, self._folders = listing(folder, "model.template")
        self.texts: dict[str, str] = {}
        for name in (inside("model.substitute", name) for name in substitute):
            if name not in self.files:
                raise self.lacks("model.substitute", name)
            try:
                self.texts[name] = os.fsdecode(self.files[name].read_bytes())
            except OSError as error:
                raise _unreadable("model.template", error) from None
        self._placed: dict[Path, tuple[Path, Signature]] = {}
        #: By large file, what its links lead to, and the state of that.
        self._ends: dict[Path, tuple[Path, Signature]] = {}
        #: The links of the latest launch, each with its large file.
        self._links: dict[Path, Path] = {}

    def lacks(self, key: str, name: str) -> InputError:
        """The error for a file that `key` names in vain."""
        return InputError(
            f"{key}: the template {self.folder} has no file '{name}'. Add it, or correct the name."
        )

    def prepare(
        self,
        target: Path,
        files: Mapping[str, Path],
        values: Mapping[str, Any],
        written: Collection[str],
    ) -> None:
        """Give `target` just these `files`. Those that are to be `written` are never links."""
        target.mkdir(exist_ok=True)
        self._links = {}
        self.prune(target, {target / name: source for name, source in files.items()})
        for part in {*self._folders, *map(os.path.dirname, files)}:
            (target / part).mkdir(parents=True, exist_ok=True)
        for name, source in files.items():
            if (copy := target / name).exists():
                continue
            if name in self.texts:
                own = source != self.files[name]
                text = os.fsdecode(source.read_bytes()) if own else self.texts[name]
                copy.write_bytes(os.fsencode(fill(text, values)))
                copy.chmod(stat.S_IMODE(source.stat().st_mode) | stat.S_IWUSR)
            elif name not in written and _is_large(source):
                copy.symlink_to(self._end(source, target.parent))
                self._links[copy] = source
            else:
                _copy(source, copy)
                self._placed[copy] = source, signature(copy)

    def _end(self, source: Path, scratch: Path) -> Path:
        if source not in self._ends or not self._ends[source][0].exists():
            status, path = source.stat(), source.resolve()
            if self._guarded or (status.st_mode & 0o222 and status.st_size <= LARGEST_GUARDED):
                _copy(source, path := Path(mkdtemp(prefix="linked-", dir=scratch), source.name))
            self._ends[source] = path, signature(path)
        return self._ends[source][0]

    def inspect(self) -> None:
        """Give the latest launch's folder the large files that were changed, unless originals."""
        for link, source in self._links.items():
            end, before = self._ends[source]
            if end.exists() and signature(end) == before:
                continue
            if end == source.resolve():
                raise RunError(
                    f"{source} has changed while the model ran. It is linked and not copied, so "
                    "a model that writes to it spoils the original. Put back its contents, and "
                    f'add "{link.name}" to model.copy.'
                )
            with suppress(FileNotFoundError):  # the model may have removed either
                if link.is_symlink():
                    end.replace(link)
            shutil.rmtree(end.parent, ignore_errors=True)

    def relink(self) -> None:
        """Let the latest launch's links lead to the originals, so that its folder can be kept."""
        for link, source in self._links.items():
            if link.is_symlink():
                link.unlink()
                link.symlink_to(source)

    def prune(self, folder: Path, wanted: Mapping[Path, Path] | None = None) -> None:
        """Remove all but the copies that are still as they were made, and are `wanted`."""
        for path in list(folder.iterdir()):
            if path.is_dir() and not path.is_symlink():
                self.prune(path, wanted)
                if not any(path.iterdir()):
                    path.rmdir()
                continue
            source, made = self._placed.get(path, (None, None))
            if made != signature(path) or (wanted is not None and wanted.get(path) != source):
                self._placed.pop(path, None)
                path.unlink()


def _is_large(path: Path) -> bool:
    """Programs do not count, since they look for their libraries beside their real selves."""
    if (status := path.stat()).st_size < LARGE:
        return False
    with path.open("rb") as file:
        return not (status.st_mode & 0o111 and file.read(4) in (b"\x7fELF", b"\xcf\xfa\xed\xfe"))


def _copy(source: Path, copy: Path) -> None:
    shutil.copyfile(source, copy)
    backdate(copy, source)
    copy.chmod(stat.S_IMODE(source.stat().st_mode) | stat.S_IWUSR)
