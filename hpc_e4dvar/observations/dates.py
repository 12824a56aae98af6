"""Dates and times as people write them, converted to UTC."""

import re
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
import pandas as pd

from hpc_e4dvar.observations.elapsed import to_utc
from hpc_e4dvar.observations.sheet import Column, is_missing

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTHS = {name[:n]: month for month, name in enumerate(_MONTH_NAMES, 1) for n in (3, 4, 9)}

_ZEROS = str.maketrans("123456789", "0" * 9)
_ISO_SHAPE = re.compile(r"0000-00-00(?:[T ]00:00(?::00(?:\.0{1,6})?)?(Z|[-+]00:00)?)?")

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)
_PACKED_CLOCK = r"(?P<hour>\d\d)(?:(?P<minute>\d\d)(?P<second>\d\d(?:\.\d+)?)?)?"
_ZONE = r" ?(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?"
_DATES = (
    r"(?P<year>\d{4})[-/. ](?P<month>\d\d?)[-/. ](?P<day>\d\d?)",
    rf"(?P<first>\d\d?)(?:[-/.]|\. )(?P<next>\d\d?)(?:[-/.]|\. ){_YEAR}",
    rf"{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
    rf"{_NAME}[-/ ]{_DAY},?[-/ ]{_YEAR}",
    rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}",
)
# Packed years start at 1800, so that seconds since 1970 are not taken for a date.
_PACKED_DATE = r"(?P<year>(?:1[89]|2\d)\d\d)(?P<month>\d\d)(?P<day>\d\d)"
_FORMS = [
    *(re.compile(rf"{_WEEKDAY}{date}(?:(?:[t_]|,? | at ){_CLOCK}{_ZONE})?") for date in _DATES),
    re.compile(rf"{_PACKED_DATE}(?:[t_ ]?{_PACKED_CLOCK}{_ZONE})?"),
    re.compile(rf"{_PACKED_DATE}[t_ ]{_CLOCK}{_ZONE}"),
]
_SET_ORDER = 'Set observations.date_order to "dmy" or "mdy"'
_ORDER_NAMES = {"dmy": "day", "mdy": "month"}

_Parts = dict[str, str]


def read_times(column: Column, date_order: str | None, zone: tzinfo = UTC) -> np.ndarray:
    """`column` as datetime64[us] in UTC. Times with no offset are in `zone`.

    Missing cells are NaT. Without `date_order`, a day above 12 anywhere in the column settles
    whether days or months come first.
    """
    times, is_local = _iso_times(column.cells)
    others = {
        int(cell): _take_apart(column, int(cell))
        for cell in np.flatnonzero(np.isnat(times))
        if not is_missing(column.cells[cell])
    }
    order = date_order or _evident_order(column, others)
    for cell, parts in others.items():
        is_local[cell] = "utc" not in parts and "sign" not in parts
        try:
            times[cell] = _assemble(parts, order)
        except (ValueError, OverflowError) as error:
            fix = "Correct it"
            if date_order and "first" in parts:
                fix += f', or change observations.date_order, which is "{date_order}"'
            raise column.error(cell, f"is not a valid time ({error}). {fix}.") from None
    times[is_local] = to_utc(times[is_local], zone)
    if (lost := is_local & np.isnat(times)).any():
        raise column.error(
            int(lost.argmax()),
            f"is skipped or repeated when the clocks change in {zone}. Add its offset from UTC "
            "or, if the clock ignores summer time, set observations.time_zone to an offset.",
        )
    return times[column.codes]


def _iso_times(cells: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The cells that are plain ISO 8601, with NaT for the rest, and which of them are local.

    pandas also takes "now" and "2020.5" for ISO 8601, so it sees only cells of a known shape.
    """
    times = np.full(len(cells), np.datetime64("NaT"), dtype="datetime64[us]")
    is_local = np.zeros(len(cells), dtype=bool)
    if not cells:
        return times, is_local
    texts = np.array(cells, dtype=object)
    codes, shapes = pd.factorize(np.array("\n".join(cells).translate(_ZEROS).split("\n"), object))
    for code, shape in enumerate(shapes):
        if found := _ISO_SHAPE.fullmatch(shape):
            alike = codes == code
            parsed = pd.to_datetime(texts[alike], format="ISO8601", utc=True, errors="coerce")
            times[alike] = parsed.tz_localize(None).to_numpy()
            is_local[alike] = not found[1]
    return times, is_local


def _take_apart(column: Column, cell: int) -> _Parts:
    text = " ".join(column.cells[cell].lower().split())
    for form in _FORMS:
        if found := form.fullmatch(text):
            return {name: part for name, part in found.groupdict().items() if part}
    raise column.error(
        cell,
        "is not a date and time in a known form. Write it as 2024-01-31 18:00, with any time "
        "zone as an offset such as +01:00. If it counts model steps, name the column 'step'; "
        'if it counts from a date, set observations.units.time, as in "days since 2000-01-01".',
    )


def _evident_order(column: Column, dates: dict[int, _Parts]) -> str | None:
    """The order of day and month that the dates prove, or None if it makes no difference."""
    proof: dict[str, int] = {}
    doubtful = None
    for cell, parts in dates.items():
        if "first" not in parts:
            continue
        if len(parts["year"]) == 2:
            raise column.error(
                cell, f"could start with the day, month or year. {_SET_ORDER}, or use full years."
            )
        first, second = int(parts["first"]), int(parts["next"])
        if (first > 12) != (second > 12):
            proof.setdefault("dmy" if first > 12 else "mdy", cell)
        elif first != second and first <= 12 and doubtful is None:
            doubtful = cell
    if len(proof) > 1:
        (order, earlier), (_, later) = proof.items()
        raise column.error(
            later,
            f"contradicts line {column.line_of(earlier)}, which has the {_ORDER_NAMES[order]} "
            "first. Write all dates in one order.",
        )
    if not proof and doubtful is not None:
        raise column.error(doubtful, f"could have the day or the month first. {_SET_ORDER}.")
    return next(iter(proof), None)


def _assemble(parts: _Parts, order: str | None) -> datetime:
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000
    if "first" in parts:
        first, second = int(parts["first"]), int(parts["next"])
        day, month = (second, first) if order == "mdy" else (first, second)
    elif "name" in parts:
        if parts["name"] not in _MONTHS:
            raise ValueError(f"'{parts['name']}' is not an English month")
        day, month = int(parts["day"]), _MONTHS[parts["name"]]
    else:
        day, month = int(parts["day"]), int(parts["month"])
    hour, minute = int(parts.get("hour", 0)), int(parts.get("minute", 0))
    seconds = float(parts.get("second", "0").replace(",", "."))
    if "half" in parts:
        if hour > 12:
            raise ValueError("AM and PM go with hours up to 12")
        hour = hour % 12 + 12 * (parts["half"] == "p")
    if minute > 59 or seconds >= 61 or (hour, minute, seconds) > (24, 0, 0):
        raise ValueError("there is no such time of day")
    offset = 60 * int(parts.get("hours", 0)) + int(parts.get("minutes", 0))
    minute += offset if parts.get("sign") == "-" else -offset
    return datetime(year, month, day) + timedelta(hours=hour, minutes=minute, seconds=seconds)
