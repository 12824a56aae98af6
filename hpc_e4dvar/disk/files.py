"""Writing a file so that it is either whole or not there."""

import errno
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from numbers import Integral
from pathlib import Path

from hpc_e4dvar.disk.advice import why_unwritten
from hpc_e4dvar.errors import InputError, RunError

#: The version of every stored file. A change of format raises it, and adds a migration.
FORMAT_VERSION = 2


class Damaged(Exception):
    """A stored file is missing, or is not what was written."""


def require_known(version: object, path: Path) -> None:
    """Refuse a file of a later format than this release knows."""
    if isinstance(version, Integral) and int(version) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade hpc_e4dvar."
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Only a missing `path` counts as damage. Other failures to read it may pass."""
    try:
        yield
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise Damaged(f"{path} is missing") from None
    except OSError as error:
        raise RunError(
            f"{path} could not be read: {error.strerror}. Check the file system and the "
            "permissions, and try again."
        ) from error


def checksum(path: Path, start: int, length: int) -> int:
    """The CRC-32 of `length` bytes from `start`."""
    found = 0
    with reading(path), open(path, "rb") as file:
        file.seek(start)
        while length:
            if not (data := file.read(min(length, 1 << 20))):
                raise Damaged(f"{path} is cut short")
            found, length = zlib.crc32(data, found), length - len(data)
    return found


def verify(path: Path, start: int, length: int, expected: int) -> None:
    """Raise `Damaged` unless those bytes have the `expected` checksum."""
    if checksum(path, start, length) != expected:
        raise Damaged(f"{path} does not match its checksum")


def sync(path: Path) -> None:
    """Wait until a file's contents, or a folder's names, are on disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync_descriptor(descriptor)
    finally:
        os.close(descriptor)


def sync_descriptor(descriptor: int) -> None:
    """As `sync`, for a file that is open."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems do not offer it
            raise


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a message."""
    try:
        yield
    except OSError as error:
        raise RunError(f"{path} could not be written: {why_unwritten(error, path)}") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to. On success it is flushed to disk and renamed to `path`."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with writing(path):
            yield partial
            sync(partial)
            os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Replace `path` by `text`, in UTF-8."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
