"""The files that a model has changed in its folder, which a copy of the model must take along."""

import os
import shutil
import stat
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path

from hpc_e4dvar.coupling.external.template import backdate

#: By relative name, the mode and the contents or link. The mode of what has been removed is 0.
Files = Mapping[str, tuple[int, bytes]]


class Folder:
    """The folder `path`, as yet unused. The `ignored` files are not the model's.

    `original` gives the contents that a file has now, by its name.
    """

    def __init__(
        self, path: Path, ignored: Collection[str], original: Callable[[str], bytes]
    ) -> None:
        self._path, self._ignored, self._original = path, ignored, original
        self._made = dict(self._entries())

    def _entries(self, part: str = "") -> Iterator[tuple[str, tuple[int, ...]]]:
        for entry in list(os.scandir(self._path / part)):
            if (name := part + entry.name) not in self._ignored:
                yield name, _state(entry.stat(follow_symlinks=False))
                if entry.is_dir(follow_symlinks=False):
                    yield from self._entries(f"{name}/")

    def _changed(self) -> dict[str, int]:
        now = dict(self._entries())
        names = sorted(n for n in now.keys() | self._made if now.get(n) != self._made.get(n))
        return {name: now[name][0] if name in now else 0 for name in names}

    def changes(self) -> Files:
        """All that differs from how the folder was made."""
        found = {}
        for name, mode in self._changed().items():
            if stat.S_ISREG(mode):
                found[name] = mode, (self._path / name).read_bytes()
            elif stat.S_ISLNK(mode):
                found[name] = mode, os.fsencode(os.readlink(self._path / name))
            elif stat.S_ISDIR(mode) or not mode:
                found[name] = mode, b""
        return found

    def restore(self, files: Files) -> None:
        """Make the folder as it was made, but for the changes in `files`."""
        for name in sorted(self._changed().keys() | files):
            path = self._path / name
            if name in files:
                _put(path, *files[name])
            elif name not in self._made:
                _put(path, 0, b"")
            else:
                mode = self._made[name][0]
                _put(path, mode, self._original(name) if stat.S_ISREG(mode) else b"")
                backdate(path)
                self._made[name] = _state(path.lstat())


def _state(status: os.stat_result) -> tuple[int, ...]:
    if stat.S_ISDIR(status.st_mode):
        return (status.st_mode,)
    return status.st_mode, status.st_ino, status.st_size, status.st_mtime_ns


def _put(path: Path, mode: int, contents: bytes) -> None:
    """A plain file is written in place, since a logger may still have it open."""
    if path.is_symlink() or (path.exists() and not path.is_dir() and not stat.S_ISREG(mode)):
        path.unlink()
    elif path.is_dir() and not stat.S_ISDIR(mode):
        shutil.rmtree(path)
    if stat.S_ISLNK(mode):
        path.symlink_to(os.fsdecode(contents))
    elif stat.S_ISDIR(mode):
        path.mkdir(exist_ok=True)
    elif mode:
        path.write_bytes(contents)
        path.chmod(stat.S_IMODE(mode) | stat.S_IWUSR)
