"""One written date and time from the several columns, or the numbers, that stand for it."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta

from hpc_e4dvar.formats.shares import anywhere, everywhere, pooled
from hpc_e4dvar.formats.text.sheet import Column, combine, is_missing
from hpc_e4dvar.grid.names import fold

_TIME_OF_DAY = re.compile(r"\d\d?(?:[:h].*|\.\d\d(?:\.\d\d)?| ?[ap]\.?m\.?)?|\d{3,6}", re.I)
_QUOTES = "='\"\u2018\u2019\u201c\u201d"
_SERIAL = re.compile(r"[2-6]\d{4}(?:[.,]\d*)?")
_FRACTION = re.compile(r"0(?:[.,]\d*)?|\d[.,]\d+[eE]-\d+")
_DATE_PART = re.compile(r"\d{1,4}(?:[.,]0*)?|[^\W\d]+\.?")
_HALF = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)
_DAY_OF_YEAR = ("doy", "dayofyear", "jday", "yday", "julianday")


def one_column(columns: list[Column], date_order: str | None) -> Column:
    """One column from a date and a time of day, or from year, month, day and so on."""
    columns = [_unquoted(column) for column in columns]
    if len(columns) > 1 and is_half(columns[-1]):
        whole = one_column(columns[:-1], date_order)
        return _joined([whole, columns[-1]], _with_half, needed=1)
    count = date_width(columns)
    days, clocks = columns[:count], columns[count:]
    if count == 2:
        date = _joined(days, _ordinal)
    elif count == 3:
        if not date_order and everywhere(all(len(cell) < 3 for cell in days[2].cells)):
            days[0] = _each(days[0], _full_year)
        date = _joined(days, lambda row: "-".join(map(_two_digits, row)))
    elif _all(_SERIAL, date := days[0]):
        date = _each(date, _serial)
        if len(clocks) == 1 and _all(_FRACTION, clocks[0]):
            clocks = [_each(clocks[0], lambda cell: _serial(cell)[11:])]
    if not clocks:
        return date
    if count < 3 and len(clocks) == 1 and not is_clock(clocks[0]):
        is_whole = everywhere(all(is_missing(cell) or len(cell) > 5 for cell in clocks[0].cells))
        return clocks[0] if is_whole else _joined([date, *clocks], _join)
    clock = _unpacked(clocks[0])
    if len(clocks) > 1 or count == 3:
        clock = _joined([clock, *clocks[1:]], lambda row: ":".join(map(_two_digits, row)))
    return _joined([date, clock], _join)


def date_width(columns: list[Column]) -> int:
    """How many of the first `columns` make up the date."""
    if len(columns) > 1 and fold(columns[1].name) in _DAY_OF_YEAR:
        return 2
    return 3 if len(columns) > 2 and _all(_DATE_PART, columns[0]) else 1


def is_clock(column: Column) -> bool:
    """Whether the cells are times of day."""
    return _all(_TIME_OF_DAY, column)


def is_half(column: Column) -> bool:
    """Whether some of the cells say AM or PM."""
    return anywhere(any(map(_HALF.fullmatch, column.cells)))


def _with_half(row: tuple[str, ...]) -> str:
    """A time with its AM or PM, unless that only repeats what the time says."""
    time, half = row
    hour = re.search(r"[ T_](\d\d?)(?:[:.h]\d\d)*(?:[.,]\d+)?$", time)
    if not hour or (not 0 < int(hour[1]) <= 12 and (is_missing(half) or half[0] in "pP")):
        return time
    return f"{time} {'(AM or PM?)' if is_missing(half) else half}"


def _two_digits(part: str) -> str:
    return re.sub(r"^(\d+)[.,]0*$", r"\1", part).zfill(2)


def _all(pattern: re.Pattern[str], column: Column) -> bool:
    return everywhere(all(pattern.fullmatch(cell) or is_missing(cell) for cell in column.cells))


def _each(column: Column, change: Callable[[str], str]) -> Column:
    return replace(column, cells=["" if is_missing(c) else change(c) for c in column.cells])


def _unquoted(column: Column) -> Column:
    return replace(column, cells=[cell.strip(_QUOTES) for cell in column.cells])


def _joined(
    columns: list[Column], join: Callable[[tuple[str, ...]], str], needed: int | None = None
) -> Column:
    rows, codes = combine(columns, own=True)
    cells = ["" if any(map(is_missing, row[:needed])) else join(row) for row in rows]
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
    digits = max(pooled(max((len(cell) for cell in clock.cells if cell.isdecimal()), default=0)))
    if digits < 3 and not re.search("hhmm|hrmn", clock.name):
        return clock
    width = 6 if digits > 4 or "hhmmss" in clock.name else 4
    return _each(
        clock, lambda c: ":".join(re.findall("..?", c.zfill(width))) if c.isdecimal() else c
    )


def _join(row: tuple[str, ...]) -> str:
    """A date and a time of day. The date may carry midnight, or that same time."""
    date, clock = row
    if (own := re.search(r"[ T](\d\d?:\d\d)(:\d\d)?$", date)) and (
        not own[0].strip(" T0:") or clock.zfill(5) in (own[1].zfill(5), own[0][1:])
    ):
        return date if own[0].strip(" T0:") else f"{date[: own.start()]} {clock}"
    return f"{date} {clock}"
