"""A field as numbers in text, as C prints them and as Fortran's list-directed input takes them."""

import re
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.arrays.lines import Lines
from hpc_e4dvar.formats.arrays.store import ALL, Store
from hpc_e4dvar.grid.variables import Variable

MAX_REPEAT = 10**8

# Fortran drops the letter of a three-digit exponent, and lets a minus sign touch its neighbour.
_ITEM = re.compile(
    r"(?:(?P<repeat>[1-9]\d{0,17})\*)?(?P<number>[-+]?(?:nan|inf(?:inity)?"
    r"|(?:\d+\.\d*|\.\d+)(?:[edq][-+]?\d+|(?P<bare>[-+]\d{3}))?|\d+(?:[edq][-+]?\d+)?))"
    r"(?:(?=[\s,;]|$)|(?=-\d*\.\d))",
    re.IGNORECASE | re.ASCII,
)
_TO_PYTHON = str.maketrans("dDqQ", "eeee")
# A spreadsheet's #N/A or #DIV/0! stands for a number, and begins no comment.
_GAP = re.compile(
    r"(?:^|[\s,;])(#N/A|#[A-Z/0]+[!?]|(?i:n/?a|null|none))(?=\s*(?:[,;]|$)|\s+[-+.\d])"
)
_COMMENT = re.compile(r"[#!%\x1a]|//|/\s*$")
_HEADING = re.compile(r"""\s*(?:["'\[<&$(]*\s*[^\W\d]|[-=_]{3,}[-=_\s]*$|\*+\s*[^\W\d])""")
_ORNAMENTS = " \t\"'[]<>()&$*:=-_"
_EMPTY_ITEM = re.compile(r"(?:^|[,;])\s*[,;]\s*[^\s,;]")
_DECIMAL_COMMA = re.compile(r"\d,\d+(?:[eE][-+]?\d+)?(?:\s*;|\s+[-+]?\d)|(?:;|\d\s)\s*[-+]?\d+,\d")
_LONE_COMMA = re.compile(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*")
_NO_DATA = re.compile(r"\s*nodata_value\s+(\S+)", re.IGNORECASE)
_FACTOR = re.compile(r"\s*internal\s.*\bfactor\s+(\S+)", re.IGNORECASE)


class TextStore(Store):
    """Numbers in the order of `shape`, on any number of lines, among comments and headings."""

    KEYS = ("shape", "record")

    def describe(self, path: Path) -> Variable:
        text = _Text(path, self.name, self.shape is not None)
        variable = self._variable([max(1, len(text.values))], missing=text.missing)
        self._starts(path, text, variable.size)
        return variable

    def read(self, path: Path, variable: Variable, records: slice = ALL) -> np.ndarray:
        text, size = _Text(path, self.name, self.shape is not None), variable.size
        values = text.values[self._starts(path, text, size)[records, None] + np.arange(size)]
        return np.where(np.isfinite(values), values, np.nan)

    def write(self, path: Path, variable: Variable, values: np.ndarray) -> None:
        self._refuse_beyond(path, int(np.isinf(values).sum()), values)
        text = _Text(path, self.name, self.shape is not None)
        new, start = text.values.copy(), self._starts(path, text, variable.size)[-1]
        np.copyto(new[start : start + variable.size], values, where=~np.isnan(values))
        text.change(new)

    def extents(self, path: Path, variable: Variable) -> np.ndarray:
        starts = self._starts(path, _Text(path, self.name, self.shape is not None), variable.size)
        return np.column_stack([starts, starts + variable.size])

    def contents(self, path: Path) -> np.ndarray:
        return _Text(path, self.name, self.shape is not None).values

    def _starts(self, path: Path, text: "_Text", size: int) -> np.ndarray:
        """Where each of the field's records begins among the numbers of `text`."""
        blocks, total = text.blocks(), len(text.values)
        named = [own for heading, own in blocks if heading == self.name.lower()]
        if not self.keys.record and named and not any(len(own) % size for own in named):
            return np.concatenate([own[::size] for own in named])
        if (place := self._own(len(blocks))) is not None and len(blocks[place][1]) == size:
            return np.array(blocks[place][1][:1])
        if (place := self._own(total // size)) is not None:
            start = place * size % total
            if {start, start + size} <= text.line_edges():
                return np.array([start])
        count = self._count(path, total, size, "numbers")
        return size * np.arange(count)[self._chosen(path, count)]


class _Text:
    """The `values` in a file. Headings may stand between them only if their count is `known`."""

    def __init__(self, path: Path, name: str, known: bool) -> None:
        self._path, self._file = path, Lines(path)
        self.missing: float | None = None
        #: For each line with numbers: its index, the length before any comment, and their count.
        self._rows: list[tuple[int, int, int]] = []
        #: By the count of numbers before it, the last heading there.
        self._headings = {0: ""}
        values: list[float] = []
        between = None
        count = f"If it is a heading, set fields.{name}.shape, so that the numbers can be counted."
        for index, line in enumerate(self._file.lines):
            body = line[: comment.start()] if (comment := _COMMENT.search(line)) else line
            gap = _GAP.search(line) if comment else _GAP.match(line.lstrip())
            if gap and gap.start(1) <= len(body):
                raise self._error(index, f"'{gap[1]}' is not a number. Write NaN for a gap.")
            if numbers := self._numbers(index, body):
                if between is not None and not known:
                    raise self._error(between, f"there is text between the numbers. {count}")
                self._rows.append((index, len(body), len(numbers)))
                values += numbers
            elif numbers is None:
                self._heed(index, body)
                if heading := body.strip(_ORNAMENTS):
                    self._headings[len(values)] = heading.lower()
                words = body.replace(",", " ").replace(";", " ").split()[1:]
                if not known and len(words) > 1 and all(map(_ITEM.fullmatch, words)):
                    raise self._error(index, f"a word stands before numbers. {count}")
                between = index if values else None
        self.values = np.array(values)
        bodies = (self._file.lines[index][:length] for index, length, _ in self._rows)
        if len(values) > len(self._rows) and all(map(_LONE_COMMA.fullmatch, bodies)):
            paired = [index for index, _, count in self._rows if count > 1]
            if len(self._rows) > 1 or not known:
                raise self._comma(paired[0])

    def blocks(self) -> list[tuple[str, range]]:
        """Each heading, with the places of the numbers from there to the next."""
        edges = pairwise([*self._headings, len(self.values)])
        return [
            (self._headings[start], range(start, stop)) for start, stop in edges if stop > start
        ]

    def line_edges(self) -> set[int]:
        """The places among the numbers at which lines begin and end."""
        return set(accumulate((count for _, _, count in self._rows), initial=0))

    def _numbers(self, index: int, body: str) -> list[float] | None:
        """The numbers on a line, or None if it is a heading."""
        if "_" not in body and body.isascii():
            try:
                return list(map(float, body.split()))
            except ValueError:
                pass
        if _HEADING.match(body) and not _ITEM.match(body.lstrip()):
            return None
        if rest := _ITEM.sub(" ", body).replace(",", " ").replace(";", " ").split():
            word = next(own for own in re.split(r"[\s,;]+", body) if rest[0] in own)
            raise self._error(index, f"'{word[:40]}' is not a number. Begin a comment with #.")
        if _EMPTY_ITEM.search(body):
            raise self._error(index, "a value is left out between separators. Fill it in.")
        if "." not in body and _DECIMAL_COMMA.search(body):
            raise self._comma(index)
        numbers: list[float] = []
        for item in _ITEM.finditer(body):
            if (repeat := int(item["repeat"] or 1)) > MAX_REPEAT:
                raise self._error(index, f"a repeat is over the limit of {MAX_REPEAT:,}.")
            numbers += [_value(item)] * repeat
        return numbers

    def _heed(self, index: int, heading: str) -> None:
        """Use an Esri grid's code for no data, and refuse a factor that MODFLOW would apply."""
        if (code := _NO_DATA.match(heading)) and (item := _ITEM.fullmatch(code[1])):
            self.missing = _value(item)
        factor = _FACTOR.match(heading)
        if factor and (item := _ITEM.fullmatch(factor[1])) and _value(item) != 1:
            raise self._error(
                index, f"the model multiplies the numbers by {factor[1]}. Make the factor 1."
            )

    def change(self, new: np.ndarray) -> None:
        """Store `new` in place of `values`. A number that stays keeps its spelling."""
        changed, first = (new != self.values) & ~np.isnan(new), 0
        for index, length, count in self._rows:
            own, first = slice(first, first + count), first + count
            if changed[own].any():
                line = self._file.lines[index]
                body = _rewritten(line[:length], new[own].tolist(), changed[own].tolist())
                self._file.lines[index] = body + line[length:]
        self._file.store()

    def _comma(self, index: int) -> InputError:
        return self._error(
            index, "a comma could be a decimal mark or a separator. Write decimal points."
        )

    def _error(self, index: int, fault: str) -> InputError:
        return InputError(f"{self._path}, line {index + 1}: {fault}")


def _value(item: re.Match[str]) -> float:
    number = item["number"]
    return float(f"{number[:-4]}e{number[-4:]}" if item["bare"] else number.translate(_TO_PYTHON))


def _rewritten(body: str, values: list[float], changed: list[bool]) -> str:
    """`body` with each `changed` number as the shortest text that reads back exactly."""
    separator = next((mark for mark in ";," if mark in body), " ")
    parts, position, first = [], 0, 0
    for item in _ITEM.finditer(body):
        own = range(first, first := first + int(item["repeat"] or 1))
        words = (repr(values[n]) if changed[n] else item["number"] for n in own)
        parts.append(body[position : item.start()] or " " * bool(position))
        parts.append(separator.join(words) if any(changed[own.start : first]) else item[0])
        position = item.end()
    return "".join(parts) + body[position:]
