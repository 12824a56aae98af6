"""Writing a file so that it is either whole or not there."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpc_e4dvar.errors import RunError

#: The version of every stored file. A change of layout raises it, and adds a migration.
FORMAT_VERSION = 1


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a message."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise RunError(
            f"{path} could not be written: {cause}. Free some space, or check the permissions."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to. On success it is flushed to disk and renamed to `path`."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with writing(path):
            yield partial
            with open(partial, "rb") as file:
                os.fsync(file.fileno())
            os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Replace `path` by `text`, in UTF-8."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
