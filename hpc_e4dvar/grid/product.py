"""Values on a product of axes, where every job is done one axis at a time, or at points."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from hpc_e4dvar.grid.geometry import Factor, Geometry
from hpc_e4dvar.grid.smoothers import along_axis, by_distance, dense
from hpc_e4dvar.grid.stencil import Stencil, along_axes
from hpc_e4dvar.grid.variables import Axis

_ORDER = {"longitude": 0, "latitude": 1, "horizontal": 2}


class Product(Geometry):
    """Every combination of the points of `axes`."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.coordinates = self.axes = axes
        self.shape = tuple(axis.size for axis in axes)
        flat = [i for i, axis in enumerate(axes) if axis.kind not in ("vertical", "other")]
        angles = [i for i in flat if axes[i].kind in ("longitude", "latitude")]
        measured = [i for i in flat if not axes[i].index]
        # Beside two axes that are space for certain, the others share their column.
        flat = next((own for own in (angles, measured) if len(own) > 1), flat)
        self._lay_flat(sorted(flat, key=lambda i: _ORDER.get(axes[i].kind, len(_ORDER))))
        self._upright = [i for i, axis in enumerate(axes) if axis.kind == "vertical"]
        self.vertical = bool(self._upright)
        self.upright = axes[self._upright[0]] if self._upright else None

    def _lay_flat(self, dimensions: list[int]) -> None:
        self._flat, axes = dimensions, [self.axes[i] for i in dimensions]
        self.horizontal = [(a.kind, None if a.kind == "longitude" else a.period) for a in axes]
        self.directions = [axis.name for axis in axes]
        self.counted = [axis.name for axis in axes if axis.index and axis.size > 1]

    def stencil(self, places: Sequence[np.ndarray], count: int, first_row: int) -> Stencil:
        strides = [math.prod(self.shape[i + 1 :]) for i in range(len(self.shape))]
        rows, weights, off = along_axes(self.axes, strides, places, count)
        rows += first_row
        height = off[self._upright[0]] if self._upright else None
        return Stencil.of(rows, weights, [height, *(off[i] for i in self._flat)])

    def positions(self, rows: slice, horizontal: bool, vertical: bool) -> list[np.ndarray]:
        wanted = self._flat * horizontal + self._upright[:1] * vertical
        indices = np.unravel_index(np.arange(rows.start, rows.stop), self.shape) if wanted else ()
        return [self.axes[i].at(indices[i]) for i in wanted]

    def factors(self) -> list[Factor]:
        return [Factor(a.name, i, partial(along_axis, a)) for i, a in enumerate(self.axes)]

    def distance_factors(self) -> list[Factor]:
        kinds = [kind for kind, _ in self.horizontal]
        if kinds == ["longitude", "latitude"]:
            mesh = np.meshgrid(*(axis.points for axis in self.axes), indexing="ij", sparse=True)
            build = partial(by_distance, [mesh[i] for i in self._flat], True)
            name = repr((self.directions, self._flat, self.shape))
            return [Factor(name, 0, build, spans=self._flat)]
        if "longitude" in kinds or "latitude" in kinds:
            return []
        return [factor for factor in self.factors() if factor.dimension in self._flat]


class Points(Product):
    """An array on `axes` whose values lie at Cartesian `points`, (points, dimensions).

    The points are counted by the axis `counter`, and are then correlated by their distances.
    Without one there is a point for each value. Observations and maps go by the axes.
    """

    def __init__(self, axes: Sequence[Axis], points: np.ndarray, counter: int | None) -> None:
        super().__init__(axes)
        self._points, self._counter = points, counter
        self.horizontal, self.vertical = [("scattered", None)] * points.shape[1], False
        self._flat, self._upright, self.upright = [], [], None
        self.directions = self.counted = ()

    def distance_factors(self) -> list[Factor]:
        if self._counter is not None:
            return [self.factors()[self._counter]]
        build = partial(by_distance, [own.reshape(self.shape) for own in self._points.T], False)
        return [Factor(repr(id(self)), 0, build, spans=range(len(self.shape)))]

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
