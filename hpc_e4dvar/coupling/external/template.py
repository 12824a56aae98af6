"""A run's folder as a fresh copy of the template, in which large fixed files are links."""

import os
import shutil
import stat
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from hpc_e4dvar.coupling.external.names import fill, inside
from hpc_e4dvar.errors import InputError, RunError

MAX_FILES = 100_000
#: Files of at least this many bytes are linked.
LARGE = 1 << 20
#: A writable file up to this size is first linked to a copy, to see whether the model writes to it.
LARGEST_TRIED = 1 << 30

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
    """The `files` that `folder` has now, of which those to `substitute` have placeholders."""

    def __init__(self, folder: Path, substitute: Sequence[str]) -> None:
        if not folder.is_dir():
            raise InputError(
                f"model.template: {folder} is not a folder. Name one with the model's input files."
            )
        self.folder = folder.absolute()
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
        #: By large file, whether a launch has left it as it was.
        self._fixed: dict[Path, bool] = {}
        #: By large file of the latest launch, what its link leads to, and the state of that.
        self._linked: dict[Path, tuple[Path, Signature]] = {}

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
                backdate(copy)
            elif name not in written and self._fixed.get(source, True) and _is_large(source):
                copy.symlink_to(self._link_target(source, target.parent))
            else:
                _copy(source, copy)
                self._placed[copy] = source, signature(copy)

    def _link_target(self, source: Path, scratch: Path) -> Path:
        if source not in self._linked:
            status, path = source.stat(), source.resolve()
            if (
                source not in self._fixed
                and status.st_mode & 0o222
                and status.st_size <= LARGEST_TRIED
            ):
                _copy(source, path := scratch / f"linked-{len(self._linked)}-{source.name[-99:]}")
            self._linked[source] = path, signature(path)
        return self._linked[source][0]

    def inspect(self) -> None:
        """After a launch, learn which large files the model writes to. Raise if one is spoilt."""
        linked, self._linked = self._linked, {}
        for source, (path, before) in linked.items():
            self._fixed[source] = path.exists() and signature(path) == before
            if path != source.resolve():
                path.unlink(missing_ok=True)
            elif not self._fixed[source]:
                raise RunError(
                    f"{source} has changed while the model ran. Large files are linked and not "
                    "copied, so a model that writes to one spoils the original. Put back its "
                    f'contents, and add "{source.name}" to model.copy.'
                )

    def relink(self, folder: Path) -> None:
        """Mend the links of a `folder` that is kept, where they led to copies that have gone."""
        for name, source in self.files.items():
            if (link := folder / name).is_symlink() and not link.exists():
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
