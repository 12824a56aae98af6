"""Values on a product of axes, where every job is done one axis at a time, or at points."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from hpc_e4dvar.grid.geometry import Factor, Geometry
from hpc_e4dvar.grid.smoothers import along_axis, dense
from hpc_e4dvar.grid.stencil import Stencil, multilinear
from hpc_e4dvar.grid.variables import Axis

_ORDER = {"longitude": 0, "latitude": 1, "horizontal": 2}


class Product(Geometry):
    """Every combination of the points of `axes`."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.coordinates = axes
        self._values: list[Any] = [axis.values for axis in axes]
        self.shape = tuple(map(len, self._values))
        flat = (i for i, axis in enumerate(axes) if axis.kind != "vertical")
        self._flat = sorted(flat, key=lambda i: _ORDER.get(axes[i].kind, len(_ORDER)))
        self._upright = [i for i, axis in enumerate(axes) if axis.kind == "vertical"]
        self.horizontal = [(axes[i].kind, axes[i].period) for i in self._flat]
        self.vertical = bool(self._upright)

    def stencil(self, places: Sequence[np.ndarray], count: int, first_row: int) -> Stencil:
        return multilinear(self.coordinates, places, count, first_row)

    def positions(self, rows: slice, horizontal: bool, vertical: bool) -> list[np.ndarray]:
        wanted = self._flat * horizontal + self._upright[:1] * vertical
        indices = np.unravel_index(np.arange(rows.start, rows.stop), self.shape) if wanted else ()
        return [self.coordinates[i].points[indices[i]] for i in wanted]

    def factors(self) -> list[Factor]:
        return [Factor(a.name, i, partial(along_axis, a)) for i, a in enumerate(self.coordinates)]


class Points(Product):
    """An array on `axes` whose values lie at Cartesian `points`, (points, dimensions).

    The points are counted by the axis `counter`, and are then correlated by their distances.
    Without one there is a point for each value. Observations and maps go by the axes.
    """

    def __init__(self, axes: Sequence[Axis], points: np.ndarray, counter: int | None) -> None:
        super().__init__(axes)
        self._points, self._counter = points, counter
        self.horizontal, self.vertical = [("scattered", None)] * points.shape[1], False

    def positions(self, rows: slice, horizontal: bool, vertical: bool) -> list[np.ndarray]:
        if self._counter is None or len(self.shape) == 1:
            return list(self._points[rows].T) * horizontal
        indices = np.unravel_index(np.arange(rows.start, rows.stop), self.shape)
        return list(self._points[indices[self._counter]].T) * horizontal

    def factors(self) -> list[Factor]:
        factors = super().factors()
        if self._counter is not None:
            name = factors[self._counter].name
            factors[self._counter] = Factor(name, self._counter, partial(dense, name, self._points))
        return factors
