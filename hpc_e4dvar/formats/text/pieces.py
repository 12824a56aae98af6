"""A rank's piece of a text file: whole lines from a range of bytes, and the file's head."""

import codecs
import re
from pathlib import Path
from typing import BinaryIO

from hpc_e4dvar.formats.shares import Indivisible, everywhere, is_first, own_stretch, pooled
from hpc_e4dvar.formats.text.decoding import check_signature, check_text, known_encoding, tidied
from hpc_e4dvar.formats.text.dialect import MAX_PREAMBLE_LINES
from hpc_e4dvar.formats.text.publishers.form import PREAMBLE

#: The encodings in which the byte of a line feed is always one, and no line depends on another.
_BY_LINES = re.compile(r"utf-8|ascii|iso8859-\d+|cp(?:125\d|437|85\d|866)|koi8-.|mac-\w+")
_LONGEST_LINE = 2**20
#: The header lies within the preamble, and its row of units soon after it.
_HEAD_LINES = MAX_PREAMBLE_LINES + 100


def read_piece(path: Path, size: int, encoding: str | None) -> tuple[str, str]:
    """The head of `path`, in which its form is found, and this rank's lines of its `size` bytes.

    The pieces of all ranks, end to end, are what `read_text` gives, with a newline at the end.
    """
    with path.open("rb") as file:
        if file.seek(0, 2) != size:
            raise Indivisible
        head = pooled(_head(file, path) if is_first() else b"")[0]
        start, end = (_line_start(file, offset) for offset in own_stretch(size))
        file.seek(start)
        data = file.read(end - start)
    known = known_encoding(head, encoding)
    if known and not _BY_LINES.fullmatch(codecs.lookup(known).name):
        raise Indivisible
    known = known or ("utf-8" if everywhere(_is_utf8(data)) else "windows-1252")
    first, piece = tidied(head.decode(known)), tidied(data.decode(known))
    check_text(path, first)
    if "\0" in piece or (len(first) <= PREAMBLE and len(head) < size):
        raise Indivisible
    return first, piece if piece.endswith("\n") or not piece else piece + "\n"


def _head(file: BinaryIO, path: Path) -> bytes:
    file.seek(0)
    start = file.read(2 * PREAMBLE)
    check_signature(path, start)
    return start + b"".join(_rest_of_line(file) for _ in range(_HEAD_LINES))


def _line_start(file: BinaryIO, offset: int) -> int:
    """Where the first line starts that does not start before `offset`."""
    if not offset:
        return 0
    file.seek(offset - 1)
    return offset - 1 + len(_rest_of_line(file))


def _rest_of_line(file: BinaryIO) -> bytes:
    if len(rest := file.readline(_LONGEST_LINE)) == _LONGEST_LINE:
        raise Indivisible
    return rest


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True
