"""Dates and times as people write them, converted to UTC.

Cells that differ only in their digits have one shape. Each shape is matched once, and the
digits of all its cells are then read as arrays, so that no spelling is slow.
"""

import re
from collections.abc import Sequence
from datetime import UTC, tzinfo

import numpy as np
import pandas as pd

from hpc_e4dvar.config.sources import Reading, parse_zone
from hpc_e4dvar.formats.shares import anywhere
from hpc_e4dvar.formats.text.moments import one_column
from hpc_e4dvar.formats.text.sheet import Column, is_missing

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTHS = {name[:n]: month for month, name in enumerate(_MONTH_NAMES, 1) for n in (3, 4, 9)}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th)?"
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})\.?"
_YEAR = r"(?P<year>0000|00)"
_SECOND = r"(?P<second>00)(?:[.,](?P<fraction>0{1,6})0*)?"
_CLOCK = rf"(?P<hour>00?)(?:[:.h](?P<minute>00)(?:[:.]{_SECOND})?)?(?: ?(?P<half>[ap])\.?m\.?)?"
_PACKED_CLOCK = rf"(?P<hour>00)(?:(?P<minute>00)(?:{_SECOND})?)?"
_ZONE = r" ?(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<hours>00?)(?::?(?P<minutes>00))?)?"
_DATES = (
    r"(?P<year>0000)[-/. ](?P<month>00?)[-/. ](?P<day>00?)",
    rf"(?P<first>00?)(?:[-/.]|\. )(?P<next>00?)(?:[-/.]|\. ){_YEAR}",
    rf"{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
    rf"{_NAME}[-/ ]{_DAY},?[-/ ]{_YEAR}",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ]{_DAY}",
)
_PACKED_DATE = r"(?P<packed>)(?P<year>0000)(?P<month>00)(?P<day>00)"
_FORMS = [
    *(re.compile(rf"{_WEEKDAY}{date}(?:(?:[t_]|,? | at ){_CLOCK}{_ZONE})?") for date in _DATES),
    re.compile(rf"{_PACKED_DATE}(?:[t_ :]?{_PACKED_CLOCK}{_ZONE})?"),
    re.compile(rf"{_PACKED_DATE}[t_ ]{_CLOCK}{_ZONE}"),
]
_NUMBERS = (
    *("year", "month", "day", "first", "next"),
    *("hour", "minute", "second", "fraction", "hours", "minutes"),
)
_MARKS = ("given", "local", "either_order", "short_year")
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_SET_ORDER = 'Set observations.date_order to "dmy" or "mdy"'
_UNKNOWN = (
    "is not a date and time in a known form. Write it as 2024-01-31 18:00, with any time zone "
    "as an offset such as +01:00. If it counts model steps, name the column 'step'; if it "
    'counts from a date, set observations.units.time, as in "days since 2000-01-01".'
)

_Parts = dict[str, np.ndarray]


def read_times(
    columns: list[Column],
    reading: Reading,
    zones: Sequence[tzinfo] = (),
    zone_codes: np.ndarray | None = None,
) -> np.ndarray:
    """The `columns` that make up a time, as datetime64[us] in UTC, with NaT where missing.

    A time with no offset in row i is in zones[zone_codes[i]], or else in `reading.time_zone`.
    Without `reading.date_order`, a day above 12 settles whether days or months come first.
    """
    date_order = reading.date_order
    column = one_column(columns, date_order)
    if not column.cells:
        return np.empty(0, dtype="datetime64[us]")
    parts = _take_apart(column)
    either = parts["either_order"]
    if anywhere(either.any()):
        order = date_order or _evident_order(column, parts)
        day, month = ("next", "first") if order == "mdy" else ("first", "next")
        parts["day"][either], parts["month"][either] = parts[day][either], parts[month][either]
    times, valid = _assemble(parts)
    if (wrong := parts["given"] & ~valid).any():
        fix = "Correct it"
        if date_order and either[wrong.argmax()]:
            fix += f', or change observations.date_order, which is "{date_order}"'
        _refuse(column, wrong, f"is not a date and time that exists. {fix}.")
    times[~parts["given"]] = np.datetime64("NaT")
    times, local = times[column.codes], parts["local"][column.codes]
    for code, zone in enumerate(zones or [parse_zone(reading.time_zone or "UTC")]):
        if zone is UTC:
            continue
        rows = local if zone_codes is None else local & (zone_codes == code)
        aware = pd.DatetimeIndex(times[rows]).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        times[rows] = aware.tz_convert(None).to_numpy()
        if (lost := rows & np.isnat(times)).any():
            raise column.error(
                column.codes[lost.argmax()],
                f"is skipped or repeated when the clocks change in {zone}. Add its offset from "
                "UTC or, if the clock ignores summer time, set observations.time_zone "
                "to an offset.",
            )
    return times


def _refuse(column: Column, cells: np.ndarray, fault: str) -> None:
    if cells.any():
        raise column.error(int(cells.argmax()), fault)


def _take_apart(column: Column) -> _Parts:
    """The numbers and marks of every cell, with a 24-hour clock and signed offsets."""
    count = len(column.cells)
    text = "\n".join(column.cells).lower()
    if not text.isascii() or "  " in text or "\t" in text:
        text = re.sub(r"[^\S\n]+", " ", text).replace("\u2212", "-")
    data = text.encode("ascii", "replace")
    codes, shapes = pd.factorize(np.array(data.translate(_ZEROS).split(b"\n"), dtype=object))
    digits = np.frombuffer(data, dtype=np.uint8) - np.uint8(ord("0"))
    lengths = np.array([len(shape) + 1 for shape in shapes])[codes]
    starts = np.cumsum(lengths) - lengths
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])

    parts: _Parts = {name: np.zeros(count, dtype=np.int32) for name in _NUMBERS}
    parts.update({name: np.zeros(count, dtype=bool) for name in _MARKS})
    for shape, cells in zip(map(bytes.decode, shapes), members, strict=True):
        if is_missing(shape):
            continue
        found = next(filter(None, (form.fullmatch(shape) for form in _FORMS)), None)
        if found is None:
            raise column.error(cells[0], _UNKNOWN)
        own = _read_shape(found, digits, starts[cells])
        # Packed years start at 1800, so that seconds since 1970 are not taken for a date.
        if "packed" in found.groupdict() and (own["year"] < 1800).any():
            raise column.error(cells[np.argmax(own["year"] < 1800)], _UNKNOWN)
        for name, part in own.items():
            parts[name][cells] = part
    return parts


def _read_shape(found: re.Match[str], digits: np.ndarray, starts: np.ndarray) -> _Parts:
    """The parts of the cells at `starts`, whose shape is `found`."""
    words = {name: word for name, word in found.groupdict().items() if word}
    parts: _Parts = {}
    for name in words.keys() & _NUMBERS:
        parts[name] = np.zeros(len(starts), dtype=np.int32)
        for position in range(*found.span(name)):
            parts[name] = 10 * parts[name] + digits[starts + position]
    if "name" in words:
        parts["month"] = np.array(_MONTHS[words["name"]])
    if "fraction" in words:
        parts["fraction"] *= 10 ** (6 - len(words["fraction"]))
    if "half" in words:
        hour = parts["hour"]
        parts["hour"] = np.where(hour > 12, 99, hour % 12 + 12 * (words["half"] == "p"))
    if words.get("sign") == "-":
        parts.update({name: -parts[name] for name in words.keys() & {"hours", "minutes"}})
    is_short = len(words["year"]) == 2
    if is_short:
        parts["year"] += np.where(parts["year"] >= 69, 1900, 2000)
    marks = (True, not words.keys() & {"utc", "sign"}, "first" in words, is_short)
    return {**parts, **dict(zip(_MARKS, map(np.array, marks), strict=True))}


def _evident_order(column: Column, parts: _Parts) -> str:
    """The order of day and month that the dates prove, or either if it makes no difference."""
    first, second = parts["first"], parts["next"]
    _refuse(
        column,
        parts["either_order"] & parts["short_year"],
        f"could start with the day, month or year. {_SET_ORDER}, or use full years.",
    )
    day_first, month_first = (first > 12) & (second <= 12), (second > 12) & (first <= 12)
    has_day_first, has_month_first = anywhere(day_first.any()), anywhere(month_first.any())
    if has_day_first and has_month_first:
        earlier, later = sorted((int(day_first.argmax()), int(month_first.argmax())))
        raise column.error(
            later,
            f"contradicts line {column.line_of(earlier)}, which has the "
            f"{'day' if day_first[earlier] else 'month'} first. Write all dates in one order.",
        )
    if not (has_day_first or has_month_first):
        doubtful = (first != second) & (first <= 12)
        _refuse(column, doubtful, f"could have the day or the month first. {_SET_ORDER}.")
    return "mdy" if has_month_first else "dmy"


def _assemble(parts: _Parts) -> tuple[np.ndarray, np.ndarray]:
    """The times, and which of them exist. 24:00 and leap seconds do."""
    month, day, minute, second = (parts[name] for name in ("month", "day", "minute", "second"))
    months = (12 * (parts["year"] - 1970) + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    seconds = 3600 * parts["hour"] + 60 * minute + second
    valid = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    valid &= (minute <= 59) & (second <= 60) & (seconds <= 86400)
    valid &= (np.abs(parts["hours"]) <= 14) & (np.abs(parts["minutes"]) <= 59)
    seconds -= 3600 * parts["hours"] + 60 * parts["minutes"]
    since_midnight = seconds.astype("timedelta64[s]") + parts["fraction"].astype("timedelta64[us]")
    return dates + since_midnight, valid
