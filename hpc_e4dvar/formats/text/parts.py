"""The columns that complete a table's time, and those that seem to but are not used."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import stated_units
from hpc_e4dvar.formats.headings import time_columns
from hpc_e4dvar.formats.shares import everywhere
from hpc_e4dvar.formats.text.captions import unbracketed
from hpc_e4dvar.formats.text.dates import read_times
from hpc_e4dvar.formats.text.moments import date_width, is_clock, is_half
from hpc_e4dvar.formats.text.sheet import Column, Sheet, is_missing

_SAMPLE_ROWS = 200
_HALF = r"(?i)[ap]\.?m\.?"
_WHOLE = r"(?:[.,]0*)?"
#: For the hour, minute and second: the names of their columns, and what their cells may be.
_PARTS = (
    (
        "hour|hr|hh|hhmm(?:ss)?|hrmn|hh:mm(?::ss)?|clock|time[ _]?of[ _]?day",
        rf"(?:[01]?\d|2[0-4])(?:{_WHOLE}|(?::?[0-5]\d){{1,2}})(?: ?[apAP][mM])?|[2-5]\d",
    ),
    ("minutes?|mins?|mn|mi|mm", rf"[0-5]?\d{_WHOLE}"),
    ("seconds?|secs?|ss", r"[0-6]?\d(?:[.,]\d*)?"),
)
#: Words by which any other heading hints at a part, with the microseconds in the next larger one.
_HINTS = (
    ("hours?|hrs?|hh|hhmm|hhmmss|hrmn|clock|time|tod|utc|gmt|heure|hora|stunde|uhrzeit", 86_400e6),
    ("minutes?|minuto|^mins?$|^mn$", 3600e6),
    ("seconds?|^secs?$|^ss$", 60e6),
    ("milliseconds?|^msec$|^millis$", 1e6),
)


def whole_time(sheet: Sheet, names: list[str], spare: Sequence[str], reading: Reading) -> list[str]:
    """The time's columns `names`, with those of the `spare` ones that hold what they lack.

    A column must have both the name and the cells of a part, since HR is also a humidity.
    """
    if not spare or _is_counted(sheet, names, reading):
        return names
    sample = sheet.text([*names, *spare], _SAMPLE_ROWS)
    if len(names) == 1 and is_clock(sample[names[0]]) and (date := time_columns(spare)):
        names = [*date[: date_width([sample[name] for name in date])], *names]
    # Beside a maximum, "min" is a minimum. Short names, and plurals, must follow another part.
    has_max = any(name.startswith("max") for name in sheet.names)
    while (count := _count([sample[name] for name in names])) < len(_PARTS):
        pattern, cells = _PARTS[count]
        fitting = (
            name
            for name in spare
            if re.fullmatch(pattern, unbracketed(name))
            and name not in names
            and _fits(sample[name], cells)
            and not (name == "min" and has_max)
            and (name != "mm" or names[-1] == "hh")
            and ((len(name) > 3 and name[-1] != "s") or _follows(sheet, name, names))
            and (name != "hr" or _fits(sample[name], rf"(?:[01]?\d|2[0-4]){_WHOLE}|.*:.*|\d{{4}}"))
        )
        if (part := next(fitting, None)) is None:
            break
        names = [*names, part]
    if count:
        for name in spare:
            is_named = re.fullmatch(r"am\W?_?(?:or.)?pm|meridi[ea][mn]", name)
            is_next = _follows(sheet, name, names) and _fits(sample[name], _HALF, 0.5)
            if is_half(sample[name]) and (is_named or is_next):
                return [*names, name]
    return names


def _count(columns: list[Column]) -> int:
    """How many of the hour, minute and second the `columns` settle."""
    clocks = columns[date_width(columns) :]
    if not clocks:
        is_timed = any(
            re.search(r":|\d[T_]\d|\d[-/.]\d+ \d|\d{10}|^\d{5}[.,]", c) for c in columns[-1].cells
        )
        return len(_PARTS) * (is_timed and len(columns) == 1)
    if _fits(clocks[0], rf"\d\d?{_WHOLE}") and not re.search("hhmm|hrmn", clocks[0].name):
        return len(clocks)
    return len(clocks) + 1 if _fits(clocks[0], r"\d\d?:\d\d|\d{1,4}") else len(_PARTS)


def warn_of_parts(sheet: Sheet, names: list[str], time: np.ndarray, reading: Reading) -> None:
    """Name the unread columns that seem to hold a finer part than the `time` in `names` has."""
    sample = sheet.text([*names, *sheet.unread()], _SAMPLE_ROWS)
    for name in names:
        is_dotted = any(re.fullmatch(r"\d\d?\.(?!00)\d\d", cell) for cell in sample[name].cells)
        if is_dotted and len(names) > 1 and re.fullmatch("hours?|hr", name):
            sheet.warn(
                f"the column '{name}' is read as hours and minutes, so that 13.25 is 13:25. If it "
                "holds decimal hours, write them as a time of day."
            )
    hinted = {
        name: period
        for name in sheet.unread()
        if (period := _period(name, sample[name])) or _fits(sample[name], _HALF, 0.5)
    }
    if hinted and not _is_counted(sheet, names, reading):
        time = _as_written(sheet, names, reading, time)
    micro = time[~np.isnat(time)].astype(np.int64)
    for name, period in hinted.items():
        lacks = micro % int(period) == 0 if period else micro % int(86_400e6) < 46_800e6
        if everywhere(lacks.all()):
            sheet.warn(
                f"the column '{name}' may hold a part of the time, but is not used. If it does, "
                "list all the time's columns in observations.columns.time, largest part first."
            )


def _period(name: str, column: Column) -> float:
    """The microseconds of which the column seems to give a fraction, or 0."""
    cells = [cell for cell in column.cells if not is_missing(cell)]
    if not any(re.search("[1-9]", cell) for cell in cells):
        return 0
    if _fits(column, r"\d\d?:\d\d(?::\d\d)?(?: ?[apAP][mM])?", 0.5):
        return _HINTS[0][1]
    words = re.sub(r"[\W_]+", " ", unbracketed(name))
    if re.search(r"\d|\bper\b|/|sun", name) or not _fits(column, r"[\d.,]+", 0.5):
        return 0  # an amount, such as rain_24_hour or hours of sunshine
    return next((size for own, size in _HINTS if re.search(rf"\b(?:{own})\b", words)), 0)


def _as_written(sheet: Sheet, names: list[str], reading: Reading, time: np.ndarray) -> np.ndarray:
    """The times with no zone applied. Which of day and month comes first does not matter here."""
    columns = sheet.text(names, own=True)
    for order in dict.fromkeys([reading.date_order, "dmy", "mdy"]):
        written = None
        with suppress(InputError):
            plain = reading.model_copy(update={"time_zone": None, "date_order": order})
            written = read_times([columns[name] for name in names], plain)
        if everywhere(written is not None) and written is not None:
            return written
    return time


def _is_counted(sheet: Sheet, names: list[str], reading: Reading) -> bool:
    is_since = stated_units("time", reading) or " since " in sheet.units[names[0]]
    return bool(is_since) and len(names) == 1


def _fits(column: Column, pattern: str, share: float = 1.0) -> bool:
    """Whether at least that `share` of the distinct entries match."""
    cells = [cell for cell in column.cells if not is_missing(cell)]
    return bool(cells) and sum(bool(re.fullmatch(pattern, c)) for c in cells) >= share * len(cells)


def _follows(sheet: Sheet, name: str, names: list[str]) -> bool:
    return sheet.names.index(name) - 1 in map(sheet.names.index, names)
