"""A member's folder as a fresh copy of the template, and the placeholders in its text."""

import os
import re
import shutil
import stat
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpc_e4dvar.errors import InputError

MAX_FILES = 100_000
# A shell's ${step} is left to the shell, as are all braces around other words.
_PLACEHOLDER = re.compile(
    r"(?<!\$)\{(?:(step|steps|seconds|run|template)|(start|end)(?::(%[^{}\n]*))?)\}"
)


def fill(text: str, values: Mapping[str, Any]) -> str:
    """`text` with its placeholders replaced. A date may have a format, as in {start:%Y%m%d}."""

    def value(found: re.Match[str]) -> str:
        name = found[1] or found[2]
        if name not in values:
            needs = "model.step_seconds" + ", and model.start_time" * bool(found[2])
            raise InputError(f"model: {found[0]} needs a clock. Set {needs}.")
        if found[2]:
            return str(values[name].strftime(found[3] or "%Y-%m-%dT%H:%M:%S"))
        return str(values[name])

    return _PLACEHOLDER.sub(value, text)


def inside(key: str, name: str) -> Path:
    """`name` as a path that stays within a member's folder."""
    path = Path(name)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise InputError(
            f"model.{key}: '{name}' is not a file inside the member's folder. "
            "Give its name as it is in the template."
        )
    return path


class Template:
    """The files that `folder` has now, of which those to `substitute` have placeholders.

    Links are followed and copied as files, so nothing that a model writes can reach the original.
    """

    def __init__(self, folder: Path, substitute: Sequence[str]) -> None:
        if not folder.is_dir():
            raise InputError(
                f"model.template: {folder} is not a folder. Name one with the model's input files."
            )
        self.folder = folder.absolute()
        self._folders: list[Path] = []
        self._files: list[Path] = []
        self._copies: dict[Path, tuple[int, ...]] = {}
        try:
            self._list(Path(), (folder.resolve(),))
            paths = [self.require("substitute", name) for name in substitute]
            self.texts = {path: os.fsdecode((folder / path).read_bytes()) for path in paths}
        except OSError as error:
            raise InputError(
                f"model.template: {error.filename} cannot be read: {error.strerror}. "
                "Mend it or remove it."
            ) from None

    def _list(self, part: Path, above: tuple[Path, ...]) -> None:
        for path in sorted((self.folder / part).iterdir()):
            mode = path.stat().st_mode
            if stat.S_ISREG(mode):
                self._files.append(part / path.name)
            elif stat.S_ISDIR(mode) and path.resolve() not in above:
                self._folders.append(part / path.name)
                self._list(part / path.name, (*above, path.resolve()))
            if len(self._files) > MAX_FILES:
                raise InputError(
                    f"model.template: {self.folder} has over {MAX_FILES:,} files, and each member "
                    "gets a copy. Name a folder with only the model's input files."
                )

    def require(self, key: str, name: str) -> Path:
        """The relative path of the file `name`, which `model.<key>` gives."""
        if (path := inside(key, name)) not in self._files:
            raise InputError(
                f"model.{key}: the template {self.folder} has no file '{name}'. "
                "Add it, or correct the name."
            )
        return path

    def prepare(self, target: Path, values: Mapping[str, Any], without: Path | None) -> None:
        """Make `target` a copy `without` one file. Files that are still as copied are kept."""
        target.mkdir(exist_ok=True)
        self._prune(target)
        for part in self._folders:
            (target / part).mkdir(exist_ok=True)
        if without:
            (target / without).parent.mkdir(parents=True, exist_ok=True)
        for part in self._files:
            source, copy = self.folder / part, target / part
            if part == without or copy.exists():
                continue
            if part in self.texts:
                copy.write_bytes(os.fsencode(fill(self.texts[part], values)))
            else:
                shutil.copyfile(source, copy)
                # Dated in the past, a copy shows any later write, however coarse the clock is.
                os.utime(copy, ns=(source.stat().st_atime_ns, source.stat().st_mtime_ns - 10**10))
                self._copies[copy] = _signature(copy)
            copy.chmod(stat.S_IMODE(source.stat().st_mode) | stat.S_IWUSR)

    def _prune(self, folder: Path) -> None:
        for path in list(folder.iterdir()):
            if path.is_dir() and not path.is_symlink():
                self._prune(path)
                if not any(path.iterdir()):
                    path.rmdir()
            elif self._copies.get(path) != _signature(path):
                path.unlink()


def _signature(path: Path) -> tuple[int, ...]:
    status = path.lstat()
    return status.st_ino, status.st_size, status.st_mtime_ns
