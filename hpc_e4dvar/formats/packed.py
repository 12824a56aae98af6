"""Files that gzip, bzip2 or xz has compressed, whatever their format."""

import bz2
import gzip
import lzma
import re
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpc_e4dvar.errors import InputError

MAX_UNPACKED = 2 * 2**30
_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](?:1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


def _opener(path: Path) -> Callable[[Path], Any] | None:
    with path.open("rb") as file:
        start = file.read(8)
    return next((own for mark, own in _OPENERS.items() if re.match(mark, start)), None)


def is_packed(path: Path) -> bool:
    """Whether the first bytes of `path` are those of a compressed file."""
    return _opener(path) is not None


def pieces(path: Path, size: int = 2**22) -> Iterator[bytes]:
    """The contents of `path`, unpacked if need be, `size` bytes at a time."""
    opener, total = _opener(path), 0
    try:
        with opener(path) if opener else path.open("rb") as file:
            while piece := file.read(size):
                total += len(piece)
                check_unpacked(path, total)
                yield piece
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        if not opener:
            raise
        raise InputError(
            f"{path}: this compressed file is damaged ({error}). Download or copy it again."
        ) from None


def check_unpacked(path: Path, size: int) -> None:
    """Refuse `size` unpacked bytes if they are over MAX_UNPACKED."""
    if size > MAX_UNPACKED:
        raise InputError(
            f"{path}: this unpacks to more than the limit of {MAX_UNPACKED / 2**30:g} GiB. "
            "Split it into smaller files or, if it is netCDF, unpack it first."
        )


@contextmanager
def on_disk(path: Path) -> Iterator[Path]:
    """`path`, or an unpacked copy that lasts for the block. Errors in the block name `path`."""
    if not is_packed(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="hpc_e4dvar-") as folder:
        copy = Path(folder, path.name)
        try:
            with copy.open("wb") as file:
                file.writelines(pieces(path))
        except OSError as error:
            raise InputError(
                f"{path}: this cannot be unpacked into {copy.parent.parent} ({error.strerror}). "
                "Set TMPDIR to a folder with room, or unpack it first."
            ) from None
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from None
