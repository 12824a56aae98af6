"""Numbers as people write them: with either decimal mark, and with digits in groups."""

import math
import re
from collections.abc import Sequence

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.shares import anywhere, everywhere, pooled
from hpc_e4dvar.formats.text.sheet import Column, Sheet, is_missing

_SAMPLE_ROWS = 1000
_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_SPACES = " '\u2019\u00a0\u2009\u202f"
_INFINITE = re.compile(r"[-+]?inf(?:inity)?", re.IGNORECASE)
_EITHER_WAY = re.compile(r"[-+\u2212]?[1-9]\d{0,2}([.,])\d{3}")


def _pattern(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER[mark]}{_SPACES}]\d{{3}})+"
    digits = rf"(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+\u2212]?(?:{digits})(?:[eEdD][-+\u2212]?\d+)?")


_PATTERNS = {mark: _pattern(mark) for mark in _OTHER}
_TO_PYTHON = {
    mark: str.maketrans(mark + "\u2212dD", ".-ee", _OTHER[mark] + _SPACES) for mark in _OTHER
}


def read_numbers(
    sheet: Sheet, required: Sequence[str], optional: Sequence[str], decimal: str | None
) -> dict[str, np.ndarray]:
    """The `required` columns as floats, and those of the `optional` ones that hold no text.

    Missing cells are NaN. Without `decimal`, the first number that can be read in only one
    way sets the decimal mark for the file.
    """
    sample = sheet.text([*required, *optional], _SAMPLE_ROWS)
    names = [name for name in sample if name in required or _is_numeric(sample[name])]
    mark = decimal or _evident_mark([sample[name] for name in names])
    # Semicolons are the sign of a locale in which 1.234 may be a whole number.
    point_in_doubt = sheet.header.delimiter == ";" and sheet.may_hold(".")
    if mark is None and not (point_in_doubt or sheet.may_hold(",")):
        mark = "."
    text = {} if mark else sheet.text(names, own=True)
    mark = mark or _evident_mark(list(text.values()))
    numbers = sheet.plain_numbers(names, mark or ".") if mark or not point_in_doubt else {}
    rest = [name for name in names if name not in numbers]
    text = text or sheet.text(rest, own=True)
    for name in rest:
        try:
            numbers[name] = _convert(text[name], mark, stated=decimal is not None)
        except InputError:
            if name in required:
                raise
        if not everywhere(name in numbers):
            numbers.pop(name, None)
    for name in numbers.keys() & sheet.form.codes.keys():
        numbers[name] = np.where(
            np.isin(numbers[name], sheet.form.codes[name]), np.nan, numbers[name]
        )
    # Adding zero turns -0.0 into 0.0, which is what "-0" gives in a column of integers.
    return {name: numbers[name] + 0.0 for name in names if name in numbers}


def _marks(cell: str) -> list[str]:
    """The decimal marks with which `cell` is a number."""
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]


def _is_numeric(column: Column) -> bool:
    return all(_marks(c) or is_missing(c) or _INFINITE.fullmatch(c) for c in column.cells)


def _evident_mark(columns: Sequence[Column]) -> str | None:
    evident = (
        (position, marks[0])
        for position, column in enumerate(columns)
        for cell in column.cells
        if len(marks := _marks(cell)) == 1
    )
    firsts = filter(None, pooled(next(evident, None)))
    return min(firsts, key=lambda own: own[0], default=(0, None))[1]


def _convert(column: Column, mark: str | None, stated: bool) -> np.ndarray:
    """`column` as floats. Unless `mark` was `stated`, grouping needs proof in the column."""
    pattern, to_python = _PATTERNS[mark or "."], _TO_PYTHON[mark or "."]
    groups = stated or (
        mark is not None
        and anywhere(any(_OTHER[mark] in c and _marks(c) == [mark] for c in column.cells))
    )
    values = np.empty(len(column.cells))
    for position, cell in enumerate(column.cells):
        if pattern.fullmatch(cell):
            if not groups and (doubt := _EITHER_WAY.fullmatch(cell)) and doubt[1] != mark:
                raise column.error(
                    position,
                    f"could be {cell.replace(',', '.')} or {cell.replace(doubt[1], '')}. "
                    'Set observations.decimal to the decimal mark of this file, "." or ",".',
                )
            values[position] = float(cell.translate(to_python))
        elif is_missing(cell):
            values[position] = math.nan
        elif _INFINITE.fullmatch(cell):
            values[position] = float(cell)
        elif mark and _marks(cell):
            rule = "observations.decimal asks for" if stated else "other numbers in the file have"
            raise column.error(
                position,
                f"has a decimal {_MARK_NAMES[_OTHER[mark]]}, but {rule} a {_MARK_NAMES[mark]}. "
                "Use one decimal mark throughout.",
            )
        else:
            raise column.error(
                position,
                "is not a number. Correct it or, if it marks a missing entry, list it in "
                "observations.missing.",
            )
    return values[column.codes]
