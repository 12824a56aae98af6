"""Choosing a run's folder, and holding it against other runs."""

import errno
import fcntl
import os
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from hpc_e4dvar.disk.advice import why_unwritten
from hpc_e4dvar.disk.files import writing
from hpc_e4dvar.errors import InputError, RunError

#: Everything that a run writes. `--overwrite` removes these and nothing else.
RUN_FILES = (
    "summary.json",
    "result.nc",
    "observations.nc",
    "config.toml",
    "checkpoint",
    "modes",
    "ensemble",
)


def next_free(stem: str = "output") -> Path:
    """Make the first of output, output-2, ... that does not exist yet."""
    for number in count(1):
        path = Path(stem if number == 1 else f"{stem}-{number}")
        try:
            path.mkdir()
        except FileExistsError:
            continue
        except OSError as error:
            raise _unwritable(path, error) from None
        break
    return path


class Hold:
    """A run's hold on its `folder`.

    Some file systems have no locks, or none that reach other nodes. So a run also signs the lock
    file, and stops writing once another has signed it.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self._path, self._signature = folder, folder / ".lock", b""

    def sign(self) -> None:
        """Take the folder over."""
        self._signature = os.urandom(16).hex().encode()
        with writing(self._path), open(self._path, "r+b") as file:
            file.write(self._signature)

    def confirm(self) -> None:
        """Raise unless the folder is still this run's."""
        with writing(self._path), open(self._path, "rb") as file:
            found = file.read(len(self._signature))
        if found != self._signature:
            raise RunError(
                f"another run has taken over {self.folder}, so this one ends. "
                "Give each run its own folder with -o."
            )


_open_locks: set[int] = set()


def _drop_inherited_locks() -> None:
    """A model's forked worker may outlive the run, and must not keep its lock alive."""
    while _open_locks:
        os.close(_open_locks.pop())


os.register_at_fork(after_in_child=_drop_inherited_locks)


@contextmanager
def locked(folder: Path, patience: float = 0.0, shared: bool = False) -> Iterator[Hold]:
    """Make `folder` and hold it. The system drops the lock when the process ends, however.

    A run that holds it already gets `patience` seconds to end. Holds that are `shared`
    admit each other.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise _unwritable(folder, error) from None
    _open_locks.add(descriptor)
    try:
        end = time.monotonic() + patience
        while _taken(descriptor, fcntl.LOCK_SH if shared else fcntl.LOCK_EX):
            if time.monotonic() >= end:
                raise InputError(
                    f"{folder} is in use by another run. Wait for it, or choose another folder."
                )
            time.sleep(0.05)
        yield Hold(folder)
    finally:
        if descriptor in _open_locks:
            _open_locks.remove(descriptor)
            os.close(descriptor)


def _taken(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in (errno.EAGAIN, errno.EACCES)  # any other means there are no locks
    return False


def protect(folder: Path, inputs: Iterable[Path], names: Iterable[str] = RUN_FILES) -> None:
    """Refuse `folder` if one of `inputs` is, or lies within, one of its `names`."""
    present = [folder / name for name in names if os.path.lexists(folder / name)]
    ours = [Path(os.path.realpath(path)) for path in present]
    for path in inputs:
        # A link among our files is an input too, wherever it leads.
        for place in (path, *path.absolute().parents):
            if any(Path(os.path.realpath(place)).is_relative_to(own) for own in ours):
                raise InputError(
                    f"{path} is an input, and a run in {folder} would replace it. "
                    "Choose another folder with -o."
                )


def clear(
    folder: Path, overwrite: bool, inputs: Iterable[Path] = (), names: Iterable[str] = RUN_FILES
) -> None:
    """Make sure that none of `names` is in `folder`. Nothing among `inputs` is ever removed."""
    names = tuple(names)
    present = [folder / name for name in names if os.path.lexists(folder / name)]
    protect(folder, inputs, names)
    if present and not overwrite:
        resume = "carry on with --resume, " * (folder / "checkpoint" in present)
        raise InputError(
            f"{folder} already has {present[0].name}. Choose another folder with -o, {resume}"
            "or replace the earlier results with --overwrite."
        )
    try:
        for path in present:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
    except OSError as error:
        raise _unwritable(folder, error) from None


def _unwritable(folder: Path, error: OSError) -> InputError:
    if isinstance(error, FileExistsError):
        return InputError(f"{folder} cannot hold results: it is a file. Choose a folder with -o.")
    return InputError(f"{folder} cannot hold results: {why_unwritten(error, folder)}")
