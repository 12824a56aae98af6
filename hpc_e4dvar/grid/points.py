"""Values at scattered points, between which distance is a straight line."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from hpc_e4dvar.grid.geometry import Factor
from hpc_e4dvar.grid.product import Product
from hpc_e4dvar.grid.smoothers import dense
from hpc_e4dvar.grid.variables import Axis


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
