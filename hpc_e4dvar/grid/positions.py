"""The coordinates of a state's rows, for localisation."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.geometry import Geometry
from hpc_e4dvar.grid.names import direction
from hpc_e4dvar.grid.remarks import common_units, radius_warnings
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.taper import Taper
from hpc_e4dvar.grid.units import conversion
from hpc_e4dvar.grid.variables import Axis


class Positions:
    """Where each row lies. Without a vertical radius, a whole column has one position."""

    def __init__(self, grid: Grid, radius: float | None, vertical_radius: float | None) -> None:
        if not grid.placed:
            raise InputError(
                "localization: the model has no coordinates. Give it `variables` with axes, "
                "or `coordinates`, or remove [localization]."
            )
        self._grid = grid
        self._horizontal, self._vertical = bool(radius), vertical_radius is not None
        placed = {name: g for name, g in grid.geometries.items() if radius and g.horizontal}
        self._order = {name: _order(g, next(iter(placed.values()))) for name, g in placed.items()}
        kinds_of = {n: [g.horizontal[k] for k in self._order[n]] for n, g in placed.items()}
        shared = next(iter(kinds_of.values()), [])
        why = " The model's `coordinates` replace any axes." * (grid.coordinates is not None)
        if radius and not shared:
            raise InputError(
                f"localization.radius: no variable has horizontal axes, so none has a place.{why}"
            )
        for name, horizontal in kinds_of.items():
            if horizontal != shared:
                raise InputError(
                    f"localization.radius: '{name}' has other horizontal axes than the rest, so it "
                    f"has no place among them.{why} Give it theirs, or do not localise."
                )
        #: Whether some variable, such as a single parameter, has no place, and so NaN for one.
        self.placeless = bool(radius) and (
            len(placed) < len(grid.geometries) or any(g.unplaced for g in placed.values())
        )
        if self._vertical and not any(geometry.vertical for geometry in grid.geometries.values()):
            raise InputError(f"localization.vertical_radius: the model has no vertical axis.{why}")
        kinds = [kind for kind, _ in shared]
        spherical = "longitude" in kinds or "latitude" in kinds
        if spherical and kinds != ["longitude", "latitude"]:
            raise InputError("localization.radius: great circles need longitude and latitude.")
        period = None if spherical else tuple(period for _, period in shared)
        self.taper = Taper(radius or 1.0, period or None, spherical, vertical_radius)
        self._width = len(shared) + self._vertical
        upright = {n: g.upright for n, g in grid.geometries.items() if g.upright and self._vertical}
        self._to_common = {name: _to_common(name, upright) for name in upright}

    @cached_property
    def warnings(self) -> list[str]:
        """Why the radii may not do what the user expects."""
        return radius_warnings(self._grid, self.taper, self._horizontal, self)

    def __call__(self, rows: slice) -> np.ndarray:
        """The (rows, dimensions) coordinates. A row with no height has NaN in the last column."""
        coords = np.full((rows.stop - rows.start, self._width), np.nan)
        for name, inside, own in self._grid.overlaps(rows):
            geometry = self._grid.geometries[name]
            if geometry.horizontal or not self._horizontal:
                columns = geometry.positions(own, self._horizontal, self._vertical)
                for number, column in enumerate(self._aligned(name, columns)):
                    coords[inside, number] = column
        return coords

    def of(self, place: np.ndarray, index: np.ndarray, homes: np.ndarray) -> np.ndarray:
        """Observations' coordinates, from a stencil's `place` and `index`, or else `homes`."""
        if not place.size:
            return homes
        coords = np.full(homes.shape, np.nan)
        place = np.pad(place, ((0, 0), (0, self._width)), constant_values=np.nan)
        for name, _, _ in self._grid.overlaps(slice(index.min(), index.max() + 1)):
            rows = self._grid.rows[name]
            which = (rows.start <= index) & (index < rows.stop)
            if name in self._order or not self._horizontal:
                height, *flat = place[which].T
                for number, column in enumerate(self._aligned(name, [*flat, height])):
                    coords[which, number] = column
        return np.where(np.isnan(coords), homes, coords)

    def _aligned(self, name: str, columns: Sequence[np.ndarray]) -> list[np.ndarray]:
        """A variable's own coordinates in the order, units and direction that all share."""
        found = [columns[k] for k in self._order.get(name, ())]
        return [*found, self._to_common[name](columns[-1])] if name in self._to_common else found


def _order(geometry: Geometry, leader: Geometry) -> list[int]:
    """The order of its horizontal coordinates that matches the `leader`'s."""
    own, first = list(geometry.directions), list(leader.directions)
    order = list(range(len(geometry.horizontal)))
    if own and sorted(own) == sorted(first):
        return [own.index(name) for name in first]
    letters = [[name[0].lower() for name in names] for names in (own, first)]
    if letters in ([["x", "y"], ["y", "x"]], [["y", "x"], ["x", "y"]]):
        return order[::-1]
    return order


def _to_common(name: str, axes: dict[str, Axis]) -> Callable[[np.ndarray], np.ndarray]:
    """What takes the vertical positions of `name` to the first units and direction in `axes`.

    Variables with several levels go first, since the radius is meant for them.
    """
    own, ranked = axes[name], sorted(axes.values(), key=lambda axis: axis.size == 1)
    units = common_units(ranked)
    common = next(filter(None, map(direction, ranked)), None)
    convert = conversion(own.units, units) if own.units not in ("", units) else np.asarray
    if convert is None:
        raise InputError(
            f"localization.vertical_radius: the levels of '{name}' are in '{own.units}', and "
            f"others in '{units}'. Give them vertical positions of one kind."
        )
    sign = -1 if direction(own) not in (None, common) else 1
    return lambda values: sign * convert(values)
