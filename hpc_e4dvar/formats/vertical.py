"""Vertical positions: which way they point, and depths that are given as pressures."""

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.shares import anywhere
from hpc_e4dvar.grid.units import Conversion, conversion, sea_depth
from hpc_e4dvar.grid.variables import Axis

#: The columns that may stand in for a depth, best first.
SEA_PRESSURES = ("sea_water_pressure", "pres", "pressure")
# Where the latitude is unknown, this one is wrong by at most 0.27 % of the depth.
_MIDDLE_LATITUDE = 45.0


def direction(axis: Axis) -> str:
    """Which way `axis` grows, "up" or "down", by its own account or its name. Else ""."""
    if axis.positive:
        return axis.positive
    if "depth" in (name := axis.name.lower()):
        return "up" if axis.points.max() <= 0 and axis.points.min() < 0 else "down"
    return "up" if name.startswith(("height", "altitude", "elevation")) else ""


def is_depth(axis: Axis) -> bool:
    """Whether `axis` is a length below the surface, whichever sign it gives to that."""
    way = direction(axis)
    is_below = way == "down" or (way == "up" and axis.points.max() <= 0)
    return is_below and conversion(axis.units, "m") is not None


def may_be_air(column: str, units: str) -> bool:
    """Whether `column` is a pressure that neither its name nor dbar shows to be the sea's."""
    return column.lower() in SEA_PRESSURES[1:] and conversion(units, "dbar") != Conversion()


def depths_at(
    column: str, pressure: np.ndarray, units: str, latitude: np.ndarray | None, axis: Axis
) -> np.ndarray | None:
    """The places on `axis` at the sea `pressure`, or None if it is not one or `axis` no depth."""
    to_dbar, from_metres = conversion(units, "dbar"), conversion("m", axis.units)
    is_of_sea = to_dbar == Conversion() or column == SEA_PRESSURES[0]
    if not (to_dbar and from_metres and is_of_sea and is_depth(axis)):
        return None
    known = _MIDDLE_LATITUDE if latitude is None else np.nan_to_num(latitude, nan=_MIDDLE_LATITUDE)
    depth = from_metres(sea_depth(to_dbar(pressure), known))
    return depth if direction(axis) == "down" else -depth


def oriented(where: str, places: np.ndarray, positive: str, axis: Axis) -> np.ndarray:
    """`places`, which grow in the direction `positive` if that is stated, as `axis` counts them."""
    if positive not in ("up", "down") or conversion(axis.units, "Pa"):
        return places
    if way := direction(axis):
        return places if way == positive else 0.0 - places
    low, high, off_zero = axis.points.min(), axis.points.max(), places[places != 0]
    inside, mirrored = (
        anywhere(((low <= own) & (own <= high)).any()) for own in (off_zero, -off_zero)
    )
    if mirrored and not inside:
        raise InputError(
            f"{where} has positive = \"{positive}\", and fits the model's '{axis.name}' only with "
            "its sign changed. Say which way that axis points, with `positive`."
        )
    return places
