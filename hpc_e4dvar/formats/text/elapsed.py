"""Times that are counted from an origin, as in "hours since 2000-01-01"."""

import re
from datetime import UTC, tzinfo

import numpy as np
import pandas as pd

from hpc_e4dvar.config.sources import Reading, parse_zone
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.names import find
from hpc_e4dvar.grid.units import conversion

_SINCE = re.compile(
    r"\s*(?P<unit>\w+) +since +(?P<year>\d{1,4})-(?P<month>\d\d?)-(?P<day>\d\d?)"
    r"(?:[T ]+(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r" *(?P<zone>.*?)\s*",
    re.IGNORECASE,
)
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_MAX_SECONDS = 1e12  # about 30,000 years; anything larger is a fill value
_MICROSECOND = np.timedelta64(1, "us")


def time_units(reading: Reading) -> str | None:
    """The units that the configuration gives for times."""
    units = reading.units or {}
    return units.get(find("time", units) or "")


def to_utc(local: np.ndarray, zone: tzinfo) -> np.ndarray:
    """`local` times in UTC, and NaT for those that the zone's clocks skip or show twice."""
    if zone is UTC:
        return local
    aware = pd.DatetimeIndex(local).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    return aware.tz_convert(None).to_numpy().astype("datetime64[us]")


def elapsed_times(
    where: str, counts: np.ndarray, units: str, calendar: str = "standard", zone: str | None = None
) -> np.ndarray:
    """`counts` of CF `units` as datetime64[us] in UTC, with NaT for NaN.

    `zone` serves an origin that states none. A date of another `calendar` becomes the real
    date of the same name.
    """
    found = _SINCE.fullmatch(units)
    to_seconds = conversion(found["unit"].lower(), "s") if found else None
    if not found or not to_seconds:
        raise InputError(
            f"{where}: the units '{units}' do not say what the times count. Set "
            'observations.units.time to something like "hours since 2000-01-01 00:00".'
        )
    seconds = to_seconds(np.asarray(counts, dtype=float))
    seconds += sum(
        float(found[k] or 0) * n for k, n in (("hour", 3600), ("minute", 60), ("second", 1))
    )
    known = np.abs(seconds) < _MAX_SECONDS
    micro = np.rint(seconds[known] * 1e6).astype(np.int64)
    times = np.full(seconds.shape, np.datetime64("NaT"), dtype="datetime64[us]")
    origin = (int(found["year"]), int(found["month"]), int(found["day"]))
    try:
        stated = "UTC" if found["zone"] in ("0:00", "00:00") else found["zone"]
        shift = parse_zone(stated or zone or "UTC")
        start = (
            _dates(origin, np.zeros(1, dtype=np.int64), "standard") if shift is not UTC else None
        )
        days, rest = np.divmod(micro, 86_400_000_000)
        times[known] = _dates(origin, days, calendar.lower()) + rest * _MICROSECOND
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{where}: times in '{units}' on the {calendar} calendar have no real date ({error}). "
            "Correct observations.units.time, or give the file a variable 'step'."
        ) from None
    return times if start is None else times + (to_utc(start, shift) - start)[0]


def _dates(origin: tuple[int, int, int], days: np.ndarray, calendar: str) -> np.ndarray:
    """The dates `days` after `origin`."""
    start = "{:04}-{:02}-{:02}".format(*origin)
    if calendar in _REAL_CALENDARS and (origin[0] > 1582 or calendar.startswith("proleptic")):
        return (np.datetime64(start, "D") + days).astype("datetime64[us]")
    import cftime

    distinct, codes = np.unique(days, return_inverse=True)
    dates = cftime.num2date(distinct, f"days since {start}", calendar)
    names = [f"{date.year:04}-{date.month:02}-{date.day:02}" for date in dates]
    return np.array(names, dtype="datetime64[us]")[codes]
