"""One written date and time from the several columns, or the numbers, that stand for it."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta

from hpc_e4dvar.formats.text.sheet import Column, combine, is_missing
from hpc_e4dvar.grid.names import fold

_TIME_OF_DAY = re.compile(r"\d\d?(?:[:h].*|\.\d\d(?:\.\d\d)?| ?[ap]\.?m\.?)?|\d{3,6}", re.I)
_QUOTES = "='\"\u2018\u2019\u201c\u201d"
_SERIAL = re.compile(r"[2-6]\d{4}(?:[.,]\d*)?")
_FRACTION = re.compile(r"0(?:[.,]\d*)?|\d[.,]\d+[eE]-\d+")
_DAY_OF_YEAR = ("doy", "dayofyear", "jday", "yday", "julianday")


def one_column(columns: list[Column], date_order: str | None) -> Column:
    """One column from a date and a time of day, or from year, month, day and so on."""
    columns = [_unquoted(column) for column in columns]
    if len(columns) > 1 and fold(columns[1].name) in _DAY_OF_YEAR:
        columns[:2] = [_joined(columns[:2], _ordinal)]
        if len(columns) > 2:
            columns[1:] = [_joined(columns[1:], lambda row: ":".join(c.zfill(2) for c in row))]
    if len(columns) <= 2 and _all(_SERIAL, columns[0]):
        columns[0] = _each(columns[0], _serial)
        if len(columns) == 2 and _all(_FRACTION, columns[1]):
            columns[1] = _each(columns[1], lambda cell: _serial(cell)[11:])
    last = columns[-1]
    if len(columns) == 1:
        return last
    if len(columns) == 2 and not _all(_TIME_OF_DAY, last):
        if not all(is_missing(cell) or len(cell) > 5 for cell in last.cells):
            return _joined(columns, _join)
        return last
    if len(columns) in (2, 4):
        columns[-1] = _unpacked(last)
    if len(columns) > 2 and not date_order and all(len(cell) < 3 for cell in columns[2].cells):
        columns[0] = _each(columns[0], _full_year)
    return _joined(columns, _join)


def _all(pattern: re.Pattern[str], column: Column) -> bool:
    return all(pattern.fullmatch(cell) or is_missing(cell) for cell in column.cells)


def _each(column: Column, change: Callable[[str], str]) -> Column:
    return replace(column, cells=["" if is_missing(c) else change(c) for c in column.cells])


def _unquoted(column: Column) -> Column:
    return replace(column, cells=[cell.strip(_QUOTES) for cell in column.cells])


def _joined(columns: list[Column], join: Callable[[tuple[str, ...]], str]) -> Column:
    rows, codes = combine(columns)
    cells = ["" if any(map(is_missing, row)) else join(row) for row in rows]
    name = "' and '".join(column.name for column in columns)
    return replace(columns[0], name=name, cells=cells, codes=codes)


def _serial(cell: str) -> str:
    """A spreadsheet's count of days, to the nearest second."""
    seconds = round(86_400 * float(cell.replace(",", ".")))
    return str(datetime(1899, 12, 30) + timedelta(seconds=seconds))


def _ordinal(row: tuple[str, ...]) -> str:
    if found := re.fullmatch(r"([12]\d{3})(?:\.0*)? (\d{1,3})(?:\.0*)?", " ".join(row)):
        day = datetime(int(found[1]), 1, 1) + timedelta(int(found[2]) - 1)
        if day.year == int(found[1]):
            return str(day.date())
    return " day ".join(row)


def _full_year(cell: str) -> str:
    is_short = len(cell) <= 2 and cell.isdecimal()
    return str(int(cell) + (1900 if int(cell) >= 69 else 2000)) if is_short else cell


def _unpacked(clock: Column) -> Column:
    """hhmm or hhmmss with colons. Among such numbers, 15 is a quarter past midnight."""
    digits = max((len(cell) for cell in clock.cells if cell.isdecimal()), default=0)
    if digits < 3 and "hhmm" not in clock.name:
        return clock
    width = 6 if digits > 4 or "hhmmss" in clock.name else 4
    return _each(
        clock, lambda c: ":".join(re.findall("..?", c.zfill(width))) if c.isdecimal() else c
    )


def _join(row: tuple[str, ...]) -> str:
    if len(row) == 2:
        return f"{re.sub(r'[ T]0?0:00(:00)?$', '', row[0])} {row[1]}"
    parts = [re.sub(r"[.,]0*$", "", part).zfill(2) for part in row]
    if len(parts) == 4 and ":" not in parts[3]:
        parts.append("00")
    return f"{'-'.join(parts[:3])} {':'.join(parts[3:])}".strip()
