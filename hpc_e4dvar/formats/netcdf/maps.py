"""The true places of observations whose coordinates belong to a CF `grid_mapping`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import axes_of, stated_units
from hpc_e4dvar.formats.netcdf.coordinates import position_kind
from hpc_e4dvar.formats.netcdf.dataset import attribute, is_numeric
from hpc_e4dvar.formats.netcdf.projections import mapping_of, unproject
from hpc_e4dvar.formats.stated import ANGLES, Stated
from hpc_e4dvar.grid.names import find_axis
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis

_Variables = Mapping[str, Any]
_FLAT = (*ANGLES, "x", "y")


@dataclass(frozen=True)
class Projected:
    """The variables `x` and `y`, in `units`, of the projection or rotated globe `mapping`."""

    mapping: Any
    x: Any
    y: Any
    units: tuple[str, ...]

    def angles(self, read: Callable[[Any], np.ndarray]) -> dict[str, np.ndarray]:
        """The longitudes and latitudes of the flat arrays that `read` makes of `x` and `y`."""
        pairs = [(own.name, read(own)) for own in (self.x, self.y)]
        axes = [Axis("observation", np.arange(len(pairs[0][1])), index=True)]
        x, y = (Stated(*own, axes, units) for own, units in zip(pairs, self.units, strict=True))
        return {kind: own.values for kind, own in unproject(self.mapping, x, y).items()}


def mapped_places(
    where: str, value: Any, places: _Variables, variables: _Variables, reading: Reading, grid: Grid
) -> tuple[dict[str, Any], Projected | None, list[str]]:
    """The `places` of `value` that its mapping leaves, what replaces the rest, and any warning.

    The file's own longitudes and latitudes come first, and the user's keys before all.
    """
    known = {own.name: own for own in variables.values()} | dict(value.group().variables)
    mapping, flat = mapping_of(known, value), [a for a in axes_of(grid) if a.kind != "vertical"]
    angles = [axis for axis in flat if axis.kind in ANGLES]
    chosen = [*(reading.columns or {}), *(reading.coordinates or {})]
    if mapping is None or any(find_axis(axis, chosen) for axis in angles):
        return dict(places), None, []
    name, found = getattr(mapping, "name", mapping), _positions(value, mapping, known)
    plane = [found[kind] for kind in "xy" if kind in found]
    is_chosen = any(find_axis(axis, chosen) for axis in flat if axis.kind == "horizontal")
    rest = {key: own for key, own in places.items() if not any(own is p for p in found.values())}
    if is_chosen or (len(plane) < 2 and not set(ANGLES) <= set(found)):
        return dict(places), None, []
    if angles and set(ANGLES) <= set(found):
        return rest | {kind: found[kind] for kind in ANGLES}, None, []
    cause = "the model has no longitudes and latitudes"
    if angles:
        try:
            if isinstance(mapping, str):
                raise InputError(f"its grid_mapping '{name}' is not in the file")
            units = (stated_units(own.name, reading) or attribute(own, "units") for own in plane)
            projected = Projected(mapping, plane[0], plane[1], tuple(units))
            projected.angles(lambda _: np.zeros(1))
        except InputError as error:
            cause = str(error)
        else:
            return rest, projected, []
    if len(places) - len(rest) > 1 and all(position_kind(own) not in ANGLES for own in plane):
        warning = (
            f"{where}: the x and y of '{value.name}' are taken to be the model's own, whatever the "
            f"projection '{name}' is, because {cause}."
        )
        return dict(places), None, [warning]
    if angles:
        raise InputError(
            f"{where}: '{value.name}' has no places, because {cause}. Mend that, or name its "
            "longitudes and latitudes in observations.columns."
        )
    return dict(places), None, []


def _positions(value: Any, mapping: Any, variables: _Variables) -> dict[str, Any]:
    """By kind, the horizontal positions that `value` names, or else those on its dimensions."""
    named = f"{attribute(value, 'grid_mapping')} {attribute(value, 'coordinates')}".split()
    is_rotated = attribute(mapping, "grid_mapping_name").startswith("rotated")
    shared = [
        name
        for name, own in variables.items()
        if own.dimensions and set(own.dimensions) <= set(value.dimensions)
    ]
    found: dict[str, Any] = {}
    for name in (*value.dimensions, *named, *shared):
        own = variables.get(name)
        if own is None or own is value or not is_numeric(own):
            continue
        kind = position_kind(own)
        if is_rotated and name in value.dimensions:  # rotated axes may be called lon and lat
            kind = {"longitude": "x", "latitude": "y"}.get(kind, kind)
        if kind in _FLAT:
            found.setdefault(kind, own)
    return found
