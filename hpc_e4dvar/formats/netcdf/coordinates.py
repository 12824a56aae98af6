"""Which variables of a netCDF file are times, longitudes, latitudes and levels."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.dataset import attribute, is_numeric
from hpc_e4dvar.formats.netcdf.packing import read_values
from hpc_e4dvar.formats.stated import ANGLES, Turned
from hpc_e4dvar.formats.text.zones import zone_of
from hpc_e4dvar.formats.times import MODEL_CALENDARS, Times, TimeScale, has_zone, named_date
from hpc_e4dvar.grid.units import conversion
from hpc_e4dvar.grid.variables import Axis

_BEARINGS = {"longitude": r"degrees?[_ ]?e(ast)?", "latitude": r"degrees?[_ ]?n(orth)?"}
_DURATION = r"[shd]|(sec|second|min|minute|hr|hour|day|month|yr|year)s?"
_UNIVERSAL = r"(?i)(utc|gmt|zulu|coordinated universal time|greenwich mean time)( *\(\D*\))?"
_NAMES = {
    "longitude": r"lon(g|gitude)?s?(_?\d+)?",
    "latitude": r"lat(itude)?s?(_?\d+)?",
    "time": r"times?|t|(valid|ocean)_time|time_counter|step",
    "vertical": r"z|[mnp]?lev(el)?s?|layers?|depth\w?|height|altitude|pressure|s_(rho|w)"
    r"|(bottom_top|soil_layers)(_stag)?|nz1?|nvertlevels(p1)?|sig(ma|lay|lev)|nav_lev",
}
_STAGGER = r"(_?(rho|psi|[tuvmc]|cell|edge|vertex))?"
#: What the usual models call positions that they do not mark, in lower case.
_POSITIONS = {
    "longitude": rf"(nav_|geo|[xtuvc])?lon(g|gitude)?s?{_STAGGER}|glam[tuvf]",
    "latitude": rf"(nav_|geo|[xtuvc])?lat(itude)?s?{_STAGGER}|gphi[tuvf]",
    "x": r"xc?|rlon|easting|x_(rho|psi|[uv])|\w*(node|face|edge)_x",
    "y": r"yc?|rlat|northing|y_(rho|psi|[uv])|\w*(node|face|edge)_y",
}
_MAPPED = {
    "grid_longitude": "x",
    "grid_latitude": "y",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "projection_x_angular_coordinate": "x",
    "projection_y_angular_coordinate": "y",
}


def is_dated(variable: Any) -> bool:
    """Whether `variable` counts from a date."""
    return " since " in attribute(variable, "units").lower()


def kind_of(variable: Any, name: str = "") -> str:
    """What `variable` measures: "longitude", "latitude", "time", "vertical", or else "".

    Its attributes decide, and where they are silent so does `name`, its own or its dimension's.
    `variable` is None for a dimension that has none.
    """
    units, standard, axis = (attribute(variable, key) for key in ("units", "standard_name", "axis"))
    name = name.lower()
    named = next((kind for kind, usual in _NAMES.items() if re.fullmatch(usual, name)), "")
    for kind in ANGLES if variable is not None else ():
        is_called = kind in (standard, named) or (units and name.startswith(kind[:3]))
        is_angle = is_called and conversion(units or "deg", "deg")
        if is_angle or re.fullmatch(_BEARINGS[kind], units.lower()):
            return kind
    if is_dated(variable) or axis == "T" or standard == "time":
        return "time"
    if axis == "Z" or attribute(variable, "positive") or conversion(units, "Pa"):
        return "vertical"
    return "" if named in ANGLES else named


def position_kind(variable: Any) -> str:
    """Which horizontal position `variable` is: "longitude", "latitude", "x", "y", or else ""."""
    if mapped := _MAPPED.get(attribute(variable, "standard_name")):
        return mapped
    if (kind := kind_of(variable)) in ANGLES:
        return kind
    axis = attribute(variable, "axis").lower()
    return named_position(variable.name) or (axis if axis in ("x", "y") else "")


def named_position(name: str) -> str:
    """As `position_kind`, by the `name` alone."""
    return next((kind for kind, own in _POSITIONS.items() if re.fullmatch(own, name.lower())), "")


def direction(variable: Any) -> Any:
    """Whether a vertical coordinate grows "up" or "down", or None if nothing says."""
    if (stated := attribute(variable, "positive").lower()) in ("up", "down"):
        return stated
    name = attribute(variable, "standard_name") or variable.name.lower()
    if re.fullmatch(r"g?dep(th|t|w)\w*|(air_)?pressure", name):
        return "down"
    return "up" if re.fullmatch(r"(geopotential_)?height|altitude|z_(rho|w)", name) else None


def along(dataset: Any, dimension: str) -> list[Any]:
    """The numeric variables on `dimension` alone, with the one that is named after it first."""
    found = [v for v in dataset.variables.values() if v.dimensions == (dimension,)]
    return sorted(filter(is_numeric, found), key=lambda own: own.name != dimension)


def _coordinate(dataset: Any, dimension: str) -> tuple[Any, Any]:
    """The variable named after `dimension`, or else its one longitude or latitude, and its kind."""
    found = along(dataset, dimension)
    if not found or found[0].name != dimension:
        found = [own for own in found if kind_of(own, own.name) in ANGLES]
        if len(found) != 1:
            return None, kind_of(None, dimension) or "horizontal"
    if attribute(found[0], "standard_name") in _MAPPED:
        return found[0], "horizontal"
    return found[0], kind_of(found[0], found[0].name) or "horizontal"


def is_time(dataset: Any, dimension: str) -> bool:
    """Whether `dimension` counts levels in time. If it is unlimited, a hint of that is enough."""
    own, kind = _coordinate(dataset, dimension)
    hint = re.search(r"time|^n_?t$|^n?_?rec(ord)?s?$|step", dimension.lower())
    hint = hint or re.fullmatch(_DURATION, attribute(own, "units").lower())
    records = kind == "horizontal" and dataset.dimensions[dimension].isunlimited()
    return "time" in (kind, kind_of(None, dimension)) or bool(records and hint)


def read_degrees(variable: Any) -> np.ndarray:
    """A longitude or latitude in degrees."""
    values, to_degrees = read_values(variable), conversion(attribute(variable, "units"), "deg")
    return to_degrees(values) if to_degrees else values


def _is_ordered(values: np.ndarray) -> bool:
    gaps = np.diff(values)
    return not np.isnan(values).any() and bool((gaps > 0).all() or (gaps < 0).all())


def read_axis(where: str, dataset: Any, dimension: str) -> Axis:
    """`dimension` with its coordinates. One that has none counts from 0. It may be `Turned`."""
    own, kind = _coordinate(dataset, dimension)
    units = attribute(own, "units")
    counter = Axis(dimension, np.arange(len(dataset.dimensions[dimension])), kind=kind, index=True)
    if own is None:
        return counter
    values = read_degrees(own) if kind in ANGLES else read_values(own)
    if kind in ANGLES and units:
        units = "degrees_east" if kind == "longitude" else "degrees_north"
    shift = 0
    if kind == "longitude":  # a region may run through 360 or 180 and start again
        stored, values = values, np.unwrap(values, period=360)
        if _is_ordered(stored) and not _is_ordered(values):  # or be cut in two there, and sorted
            shift = len(values) - 1 - int(np.abs(np.diff(stored)).argmax())
            values = np.roll(values, shift)
    if not _is_ordered(values):
        kinds = {position_kind(other) for other in along(dataset, dimension)}
        if kinds >= set(ANGLES) or kinds >= {"x", "y"}:  # a list of points has no order
            return replace(counter, kind="horizontal")
        raise InputError(
            f"{where}: the coordinate '{own.name}' has missing values, or does not strictly "
            "increase or decrease. Sort the file along it."
        )
    period = None
    if kind == "horizontal" and re.fullmatch(r"\d+\.?\d*", attribute(own, "modulo")):
        period = float(own.modulo) or None
    # Single precision is kept, since it says how close to a grid point counts as on it.
    values = values.astype(np.float32) if own.dtype == np.float32 else values
    if shift:
        return Turned(dimension, values, units, kind, shift=shift)
    positive = direction(own) if kind == "vertical" else None
    return Axis(dimension, values, units, kind, period, positive=positive)


def valid_time(variables: Iterable[Any]) -> Any:
    """The one of `variables` that dates the values, or None.

    A forecast has its reference time as well, often under the name "time".
    """

    def doubts(own: Any) -> tuple[bool, ...]:
        is_time = attribute(own, "standard_name") == "time"
        return own.name != "valid_time", not is_time, own.dimensions != (own.name,)

    return min((v for v in variables if is_dated(v) and is_numeric(v)), key=doubts, default=None)


def time_scale(where: str, variable: Any) -> TimeScale:
    """What `variable`, of the file `where`, counts by its own account."""
    calendar = attribute(variable, "calendar").lower() or "standard"
    where, units = f"{where}, variable '{variable.name}'", attribute(variable, "units")
    return TimeScale(where, units, calendar, stated_zone(variable)[1])


def stated_zone(variable: Any) -> tuple[str, str | None]:
    """The zone that an attribute of the times, or of their file, gives: as written, and as known.

    The first is "" if there is none, or if the times' origin has a zone of its own.
    """
    text, owner = attribute(variable, "time_zone"), getattr(variable, "group", None)
    group = owner() if callable(owner) else None
    while group is not None and not text:
        text, group = attribute(group, "time_zone"), group.parent
    if not text or has_zone(attribute(variable, "units")):
        return "", None
    zone = zone_of("UTC" if re.fullmatch(_UNIVERSAL, text) else text)
    return text, None if zone is None else str(zone)


def date_text(dataset: Any, dimension: str | None) -> tuple[Any, list[str]]:
    """The variable that gives the dates along `dimension` as text, as WRF's does, and its texts."""
    for name, own in dataset.variables.items():
        letters = own.dtype == "S1"
        dimensions = own.dimensions[:-1] if letters else own.dimensions
        is_text = (letters or own.dtype is str) and own.size
        is_named = re.fullmatch(r"x?times?|date(time)?s?", name.lower())
        if is_text and is_named and dimensions == ((dimension,) if dimension else ()):
            own.set_auto_chartostring(False)
            rows = np.reshape(own[...], (-1, own.shape[-1] if letters and own.ndim else 1))
            texts = [row.tobytes().decode("latin-1") if letters else str(row[0]) for row in rows]
            return own, [text.strip("\0 ") for text in texts]
    return None, []


def _text_dates(where: str, dataset: Any, dimension: str | None) -> Times | None:
    own, texts = date_text(dataset, dimension)
    stated = attribute(own, "calendar") or attribute(dataset, "config_calendar_type")
    calendar = stated.lower().removeprefix("gregorian_")
    calendar = calendar if calendar in MODEL_CALENDARS else "proleptic_gregorian"
    dates = [named_date(text, calendar) for text in texts]
    if not any(dates):
        return None
    if not all(dates) or any(first >= second for first, second in pairwise(dates)):
        raise InputError(
            f"{where}: the times in '{own.name}' are not all dates, or do not strictly increase. "
            "Sort the file in time, and remove repeated or unwritten records."
        )
    return Times(own.name, dates)


def read_dates(where: str, dataset: Any, dimension: str | None) -> Times | None:
    """The dates along the time `dimension`, or with none the file's one date, if it has them."""
    if dimension:
        own = valid_time(along(dataset, dimension))
    else:
        named = [v for name, v in dataset.variables.items() if "time" in name.lower()]
        own = valid_time(v for shape in ((), (1,)) for v in named if v.shape == shape)
    if own is None:
        return _text_dates(where, dataset, dimension)
    counts = read_values(own).ravel()
    if not (np.isfinite(counts).all() and (np.diff(counts) > 0).all()):
        raise InputError(
            f"{where}: the times in '{own.name}' have missing values, or do not strictly "
            "increase. Sort the file in time, and remove repeated or unwritten records."
        )
    return Times(own.name, time_scale(where, own).dates(counts))
