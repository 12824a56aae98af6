"""Choosing a run's folder, and holding it against other runs."""

import errno
import fcntl
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from hpc_e4dvar.errors import InputError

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


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make `folder` and hold it. The system drops the lock when the process ends, however."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise _unwritable(folder, error) from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):  # any other means there are no locks
                raise InputError(
                    f"{folder} is in use by another run. Wait for it, or choose another folder."
                ) from None
        yield
    finally:
        os.close(descriptor)


def clear(
    folder: Path, overwrite: bool, inputs: Iterable[Path] = (), names: Iterable[str] = RUN_FILES
) -> None:
    """Make sure that none of `names` is in `folder`. Nothing among `inputs` is ever removed."""
    present = [folder / name for name in names if os.path.lexists(folder / name)]
    for path in inputs:
        for earlier in present:
            if path.resolve().is_relative_to(earlier.resolve()):
                raise InputError(
                    f"{path} is an input, and a run in {folder} would replace it. "
                    "Choose another folder with -o."
                )
    if present and not overwrite:
        raise InputError(
            f"{folder} already has {present[0].name}. Choose another folder with -o, "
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
    cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
    return InputError(f"{folder} cannot hold results: {cause}. Choose another folder with -o.")
