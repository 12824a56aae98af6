"""Fields that lie at one level, and the vertical places at which they can be observed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpc_e4dvar.grid.geometry import Geometry
from hpc_e4dvar.grid.names import direction, is_pressure
from hpc_e4dvar.grid.units import conversion
from hpc_e4dvar.grid.variables import Axis, Variable

#: The key among a table's coordinates for vertical places in the units of each row's `Level`.
OWN_LEVEL = "own level"
_SURFACE = 10.0  # m from the surface, as the usual wind and the foundation temperature are
_GROUND = 50e3, 95e3  # Pa: the least at any station, and the least that stands for the ground


@dataclass(frozen=True)
class Level:
    """An `axis` of one point, and the places from `low` to `high` on it that observe the field."""

    axis: Axis
    low: float
    high: float

    def compare(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which `places` are not at the level, and which are out of its reach. NaN is neither."""
        level = self.axis.points[0]
        off = np.abs(places - level) > 1e-5 * abs(level)
        return off, off & ((places < self.low) | (places > self.high))


def single_levels(
    variables: Mapping[str, Variable],
    geometries: Mapping[str, Geometry],
    stated: Mapping[str, Axis],
) -> dict[str, Level]:
    """The levels that are one number: a variable's `vertical`, or else `stated` by its file."""
    uprights = (own.upright for own in geometries.values() if own.upright)
    model = next((axis for axis in uprights if axis.size > 1), None)
    found = {}
    for name, variable in variables.items():
        own, axis = geometries[name].upright, stated.get(name)
        if any(other.kind == "vertical" for other in variable.axes):
            continue
        if axis is None and own and np.size(np.asarray(variable.vertical)) == 1:
            axis = own
            if model and not own.units:  # it is then in those of the other variables' levels
                positive = own.positive or direction(model)
                axis = replace(model, values=own.values, positive=positive)
        if axis and (level := _level(axis, is_nominal=bool(own and not own.units))):
            found[name] = level
    return found


def _level(axis: Axis, is_nominal: bool) -> Level | None:
    """None if observations have nothing to compare with `axis`."""
    place = float(axis.points[0])
    if is_pressure(axis.units):
        convert = conversion("Pa", axis.units)
        assert convert is not None
        least, ground = convert(np.array(_GROUND))
        reach = (least, np.inf) if is_nominal and place >= ground else (place, place)
        return Level(axis, *reach)
    from_metres = conversion("m", axis.units or "m")
    if not (place or direction(axis)):  # 0 is the surface, whichever way is up
        axis = Axis("depth", [0.0], axis.units, "vertical", positive="down")
    positive = direction(axis)
    if axis.index or not (from_metres and positive):
        return None
    axis = replace(axis, positive=positive, units=axis.units or "m")
    surface = float(from_metres(np.array([_SURFACE]))[0])
    if abs(place) > surface:
        return Level(axis, place, place)
    # A top cell ends at twice its depth. A height cannot be told from a station's elevation.
    depth = place if positive == "down" else -place
    bottom = 2 * depth if depth > 0 else surface
    return Level(axis, -np.inf, bottom) if positive == "down" else Level(axis, -bottom, np.inf)
