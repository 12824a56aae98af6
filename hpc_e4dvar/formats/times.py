"""Times that are counted from an origin, as in "hours since 2000-01-01", on any CF calendar."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from hpc_e4dvar.config.sources import parse_zone
from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.grid.units import Conversion, conversion
from hpc_e4dvar.grid.variables import Clock

_SINCE = re.compile(
    r"\s*(?P<unit>\w+) +since +(?P<year>-?\d{1,6})-(?P<month>\d\d?)-(?P<day>\d\d?)"
    r"(?:[T_ ]+(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r" *(?P<zone>.*?)\s*",
    re.IGNORECASE,
)
_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T_ ](\d\d)[:_](\d\d)(?:[:_](\d\d(?:\.\d+)?))?)?Z?")
REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
MODEL_CALENDARS = ("noleap", "365_day", "all_leap", "366_day", "360_day", "julian")
#: The days in those units that have a fixed length on some calendars only.
_DAYS = {("month", "360_day"): 30, ("common_year", "365_day"): 365, ("common_year", "noleap"): 365}
_MAX_SECONDS = 1e12  # about 30,000 years; anything larger is a fill value


@dataclass(frozen=True)
class TimeScale:
    """Counts on `calendar` in CF `units`. `zone` serves an origin that states none.

    Errors begin with `where`, and end with `fix`.
    """

    where: str
    units: str
    calendar: str = "standard"
    zone: str | None = None
    fix: str = 'Give them CF units such as "hours since 2000-01-01".'

    def dates(self, counts: np.ndarray) -> list[Any]:
        """Finite `counts` as cftime dates on the calendar, in UTC."""
        import cftime

        with self._parsed() as (to_seconds, day):
            seconds = to_seconds(counts.astype(np.longdouble))
            return list(cftime.num2date(seconds, f"seconds since {day}", self.calendar))

    def count(self, date: Any) -> float:
        """The count for the cftime `date`."""
        (origin,) = self.dates(np.zeros(1))
        with self._parsed() as (to_seconds, _):
            return float((date - origin).total_seconds() * to_seconds.over / to_seconds.times)

    def real_times(self, counts: np.ndarray) -> np.ndarray:
        """`counts` as datetime64[us] in UTC, with NaT for NaN.

        A date of another calendar becomes the real date of the same name.
        """
        with self._parsed() as (to_seconds, day):
            seconds = to_seconds(counts)
            known = np.abs(seconds) < _MAX_SECONDS
            days, micro = np.divmod(np.rint(seconds[known] * 1e6).astype(np.int64), 86_400_000_000)
            times = np.full(counts.shape, np.datetime64("NaT"), dtype="datetime64[us]")
            times[known] = _real_days(day, days, self.calendar) + micro.astype("timedelta64[us]")
            return times

    @contextmanager
    def _parsed(self) -> Iterator[tuple[Conversion, str]]:
        """From counts to seconds after the start of a day in UTC, and that day's date."""
        try:
            yield _parse(self.units, self.calendar, self.zone)
        except (ValueError, OverflowError, TypeError) as error:
            raise InputError(
                f"{self.where}: the times cannot be read as '{self.units}' on the "
                f"{self.calendar} calendar ({error}). {self.fix}"
            ) from None


def has_zone(units: str) -> bool:
    """Whether the origin in CF `units` states its time zone."""
    return bool((found := _SINCE.fullmatch(units)) and found["zone"])


def _parse(units: str, calendar: str, default_zone: str | None) -> tuple[Conversion, str]:
    found = _SINCE.fullmatch(units)
    unit = found["unit"].lower() if found else ""
    days = _DAYS.get((unit.removesuffix("s"), calendar))
    length = Conversion(86400.0 * days) if days else conversion(unit, "s")
    if not found or not length:
        raise ValueError("the units do not say what the times count")
    year, month, day = (int(found[part]) for part in ("year", "month", "day"))
    clock = timedelta(**{f"{p}s": float(found[p] or 0) for p in ("hour", "minute", "second")})
    stated = "UTC" if re.fullmatch("0+(:0+)?", found["zone"]) else found["zone"]
    if (zone := parse_zone(stated or default_zone or "UTC")) is not UTC:
        clock -= zone.utcoffset(datetime(max(year, 1), month, day) + clock) or timedelta()
    to_seconds = Conversion(length.times, length.over, clock.total_seconds())
    return to_seconds, f"{year:04}-{month:02}-{day:02}"


def _real_days(start: str, days: np.ndarray, calendar: str) -> np.ndarray:
    """The real dates with the names of those `days` after `start`."""
    if calendar in REAL_CALENDARS and (start >= "1583" or calendar.startswith("proleptic")):
        return np.datetime64(start, "D") + days
    import cftime

    distinct, codes = np.unique(days, return_inverse=True)
    dates = cftime.num2date(distinct, f"days since {start}", calendar)
    names = [f"{date.year:04}-{date.month:02}-{date.day:02}" for date in dates]
    try:
        return np.array(names, dtype="datetime64[D]")[codes]
    except ValueError as error:
        raise ValueError(f"some have no real date: {error}") from None


def seconds_between(first: Any, second: Any) -> float:
    """From the cftime date `first` to the date on its calendar that has the name of `second`."""
    parts = ("year", "month", "day", "hour", "minute", "second", "microsecond")
    try:
        return (first.replace(**{p: getattr(second, p) for p in parts}) - first).total_seconds()
    except (ValueError, AttributeError):
        return np.inf


@dataclass(frozen=True)
class Times:
    """The `dates` of a file's levels, as cftime objects, and the `variable` that gives them."""

    variable: str
    dates: list[Any]

    @property
    def calendar(self) -> str:
        """The calendar's CF name."""
        return str(self.dates[0].calendar)

    @property
    def seconds(self) -> np.ndarray:
        """Each level's time after the first."""
        return np.array([(date - self.dates[0]).total_seconds() for date in self.dates])

    def seconds_at(self, times: np.ndarray) -> np.ndarray:
        """Real `times` in seconds after the first level, by their names on this calendar.

        NaT becomes NaN, and a date that the calendar lacks becomes infinite.
        """
        known, first = ~np.isnat(times), self.dates[0]
        days = times[known].astype("datetime64[D]")
        distinct, codes = np.unique(days, return_inverse=True)
        midnights = distinct.astype("datetime64[s]").tolist()  # numbers, for years beyond 9999
        starts = np.array([seconds_between(first, midnight) for midnight in midnights])
        seconds = np.full(len(times), np.nan)
        seconds[known] = starts[codes] + (times[known] - days) / np.timedelta64(1, "s")
        return seconds


def named_date(text: str, calendar: str) -> Any:
    """The cftime date for text such as "2005-08-28_12:00:00", or None if `calendar` has none."""
    import cftime

    if not (found := _DATE.fullmatch(text)):
        return None
    year, month, day, hour, minute = (int(part or 0) for part in found.groups()[:5])
    try:
        date = cftime.datetime(year, month, day, hour, minute, calendar=calendar)
    except ValueError:
        return None
    return date + timedelta(seconds=float(found[6] or 0))


def on_calendar(clock: Clock, calendar: str, warnings: list[str]) -> Clock:
    """`clock` for a model that keeps the CF `calendar`. Any other adds to the `warnings`."""
    if (calendar := calendar.strip().lower()) in REAL_CALENDARS:
        return clock
    if calendar not in MODEL_CALENDARS:
        known = suggest(calendar, REAL_CALENDARS + MODEL_CALENDARS)
        warnings.append(f"The model's calendar, '{calendar}', is unknown, and not used. {known}")
        return clock
    if named_date(str(clock.start), calendar) is None:
        day = clock.start.astype("datetime64[D]")
        raise InputError(f"model.start_time: the {calendar} calendar has no {day}. Choose another.")
    return replace(clock, calendar=calendar)


def elapsed_seconds(clock: Clock, times: np.ndarray) -> np.ndarray:
    """Real `times` in seconds after step 0, as `Times.seconds_at` has them on a model calendar."""
    start, times = clock.start.astype("datetime64[us]"), times.astype("datetime64[us]")
    if clock.calendar in REAL_CALENDARS:
        return (times - start) / np.timedelta64(1, "s")
    return Times("", [named_date(str(start), clock.calendar)]).seconds_at(times)
