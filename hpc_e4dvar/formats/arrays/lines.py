"""A text file as lines that can be changed and stored again, with every other byte kept."""

import codecs
import re
from pathlib import Path

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.text.decoding import check_size

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
    b"": "utf-8",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_LINE_END = re.compile(r"(\r\r\n|\r\n|\r|\n)")


def is_text(start: bytes) -> bool:
    """Whether a file that begins with `start` is text."""
    return start.startswith(tuple(filter(None, _MARKS))) or not _CONTROL.search(start)


class Lines:
    """The `lines` of `path`, without their ends."""

    def __init__(self, path: Path) -> None:
        check_size(path)
        self._path, data = path, path.read_bytes()
        self._mark = next(mark for mark in _MARKS if data.startswith(mark))
        try:
            if not is_text(data[:4096]):
                raise UnicodeError
            text = data[len(self._mark) :].decode(_MARKS[self._mark], "surrogateescape")
        except UnicodeError:
            raise InputError(
                f"{path}: this is not plain text. If it is binary, set the field's format to "
                '"raw", with its dtype and shape.'
            ) from None
        self._parts = _LINE_END.split(text)
        self.lines = self._parts[::2]

    def store(self) -> None:
        """Write `lines` in place of the file's."""
        self._parts[::2] = self.lines
        text = "".join(self._parts)
        self._path.write_bytes(self._mark + text.encode(_MARKS[self._mark], "surrogateescape"))
