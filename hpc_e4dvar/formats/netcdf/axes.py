"""What the dimensions of a member file mean: axes in space, and the times of its levels."""

import re
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Literal

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.packing import Packing
from hpc_e4dvar.grid.units import conversion
from hpc_e4dvar.grid.variables import Axis

_TIME_NAMES = ("time", "times", "t", "valid_time", "time_counter", "step")
_VERTICAL = re.compile(r"z|[mnp]?lev(el)?s?|layers?|depth\w?|height|altitude|pressure|bottom_top")
_Kind = Literal["horizontal", "vertical", "longitude", "latitude"]
_ANGLES: tuple[tuple[_Kind, str, str], ...] = (
    ("longitude", r"degrees?[_ ]?e(ast)?", r"lon(g|gitude)?"),
    ("latitude", r"degrees?[_ ]?n(orth)?", r"lat(itude)?"),
)


def text(variable: Any, name: str) -> str:
    """An attribute as text, or nothing."""
    return str(getattr(variable, name, "")).strip()


def is_numeric(variable: Any) -> bool:
    """Whether `variable` holds plain numbers."""
    return isinstance(variable.datatype, np.dtype) and variable.datatype.kind in "iuf"


def _along(dataset: Any, dimensions: tuple[str, ...]) -> list[Any]:
    return [v for v in dataset.variables.values() if v.dimensions == dimensions and is_numeric(v)]


def _is_dated(variable: Any) -> bool:
    return " since " in text(variable, "units").lower()


def _coordinate(dataset: Any, dimension: str) -> Any:
    """The variable that is named after `dimension`, or else a longitude or latitude along it."""
    along = _along(dataset, (dimension,))
    angles = [variable for variable in along if _angle(variable)]
    named = [variable for variable in along if variable.name == dimension]
    return named[0] if named else angles[0] if len(angles) == 1 else None


def _angle(variable: Any) -> _Kind | None:
    units = text(variable, "units").lower()
    for kind, own_units, own_name in _ANGLES:
        named = text(variable, "standard_name") == kind or re.fullmatch(
            own_name, variable.name.lower()
        )
        if re.fullmatch(own_units, units) or (named and conversion(units or "deg", "deg")):
            return kind
    return None


def is_time(dataset: Any, dimension: str) -> bool:
    """Whether `dimension` counts levels in time."""
    own = _coordinate(dataset, dimension)
    marked = _is_dated(own) or text(own, "axis") == "T" or text(own, "standard_name") == "time"
    return marked or dimension.lower() in _TIME_NAMES


def read_axis(where: str, dataset: Any, dimension: str) -> Axis:
    """`dimension` with its coordinates. One that has none counts from 0."""
    own = _coordinate(dataset, dimension)
    units = text(own, "units")
    vertical = (
        text(own, "axis") == "Z"
        or text(own, "positive")
        or conversion(units, "Pa")
        or _VERTICAL.fullmatch(dimension.lower())
    )
    kind: _Kind = (own is not None and _angle(own)) or ("vertical" if vertical else "horizontal")
    if own is None:
        return Axis(dimension, np.arange(len(dataset.dimensions[dimension])), kind=kind)
    values = Packing(own).unpack(own[...])
    if kind in ("longitude", "latitude") and (to_degrees := conversion(units, "deg")):
        values, units = to_degrees(values), f"degrees_{'east' if kind == 'longitude' else 'north'}"
    if kind == "longitude":  # a region may run through 360 or 180 and start again
        values = np.unwrap(values, period=360)
    gaps = np.diff(values)
    if np.isnan(values).any() or not ((gaps > 0).all() or (gaps < 0).all()):
        raise InputError(
            f"{where}: the coordinate '{own.name}' has missing values, or does not strictly "
            "increase or decrease. Sort the file along it."
        )
    period = None
    if kind == "horizontal" and re.fullmatch(r"\d+\.?\d*", text(own, "modulo")):
        period = float(own.modulo) or None
    # Single precision is kept, since it says how close to a grid point counts as on it.
    values = values.astype(np.float32) if own.dtype == np.float32 else values
    return Axis(dimension, values, units, kind, period)


def matching_order(own: Axis, wanted: Axis) -> np.ndarray | None:
    """The position on `own` of each point of `wanted`, or None if their points differ."""
    first, second = own.points, wanted.points
    if len(first) != len(second):
        return None
    tolerance = 1e-3 * np.abs(np.diff(second)).min() if len(second) > 1 else 1e-6 * abs(second[0])
    if wanted.kind == "longitude" and np.abs(np.sort(first) - np.sort(second)).max() > tolerance:
        first, second = ((points + tolerance) % 360 for points in (first, second))
    order = np.empty(len(first), np.int64)
    order[np.argsort(second)] = np.argsort(first)
    return order if np.abs(first[order] - second).max() <= tolerance else None


def seconds_between(first: Any, second: Any) -> float:
    """From the cftime date `first` to the date on its calendar that has the name of `second`."""
    parts = ("year", "month", "day", "hour", "minute", "second", "microsecond")
    try:
        return (first.replace(**{p: getattr(second, p) for p in parts}) - first).total_seconds()
    except ValueError:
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
        midnight = first.replace(hour=0, minute=0, second=0, microsecond=0)
        starts = np.full(len(distinct), np.inf)
        for position, day in enumerate(distinct.tolist()):
            try:
                date = midnight.replace(year=day.year, month=day.month, day=day.day)
            except (ValueError, AttributeError):  # NumPy gives a number for a year beyond 9999
                continue
            starts[position] = (date - first) / timedelta(seconds=1)
        seconds = np.full(len(times), np.nan)
        seconds[known] = starts[codes] + (times[known] - days) / np.timedelta64(1, "s")
        return seconds


def read_dates(where: str, dataset: Any, dimension: str | None) -> Times | None:
    """The dates along the time `dimension`, or with none the file's one date, if it has them."""
    import cftime

    along = _along(dataset, (dimension,)) if dimension else _along(dataset, ())
    if dimension is None:
        along += [v for v in dataset.variables.values() if v.shape == (1,) and is_numeric(v)]
    dated = [v for v in along if _is_dated(v) and (dimension or "time" in v.name.lower())]
    if not dated:
        return None
    # A forecast has its reference time as well, often under the name "time".
    own = min(dated, key=lambda v: (text(v, "standard_name") != "time", v.name != dimension))
    counts = Packing(own).unpack(own[...]).ravel()
    if not (np.isfinite(counts).all() and (np.diff(counts) > 0).all()):
        raise InputError(
            f"{where}: the times in '{own.name}' have missing values, or do not strictly "
            "increase. Sort the file in time, and remove repeated or unwritten records."
        )
    units, calendar = text(own, "units"), text(own, "calendar").lower() or "standard"
    try:
        return Times(own.name, list(cftime.num2date(counts, units, calendar)))
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(
            f"{where}: the times in '{own.name}' cannot be read as '{units}' on the {calendar} "
            f'calendar ({error}). Give it CF units such as "hours since 2000-01-01".'
        ) from None
