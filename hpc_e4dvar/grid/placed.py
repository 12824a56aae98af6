"""Values whose positions are given by arrays, and not by their axes alone."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from hpc_e4dvar.grid.geometry import Factor, Geometry
from hpc_e4dvar.grid.names import direction, is_pressure
from hpc_e4dvar.grid.product import Product
from hpc_e4dvar.grid.smoothers import by_distance
from hpc_e4dvar.grid.stencil import Stencil, along_axes
from hpc_e4dvar.grid.variables import Axis, Variable


class Placed(Product):
    """A `variable` with horizontal or vertical positions, or both. Its axes give what is left.

    Variables with the same positions find one search structure in `shared`.
    """

    def __init__(self, variable: Variable, shared: dict[Any, Any]) -> None:
        super().__init__(variable.axes)
        self._variable, self._shared = variable, shared
        self._spherical = variable.longitude is not None
        given = (variable.longitude, variable.latitude, variable.x, variable.y)
        self._given = given[:2] if self._spherical else given[2:]
        self._arrays = [self._fitted(array) for array in self._given if array is not None]
        #: The dimensions that horizontal positions replace, and the axes by which places are given.
        self._across: list[int] = []
        self._map: list[Axis] = []
        #: The dimension that vertical positions replace, if they have more than one level.
        self._level: int | None = None
        if self._arrays:
            self._place_horizontally()
        if variable.vertical is not None:
            self._place_vertically()
        self._choose(bool(self._arrays), self._level is not None)

    def _fitted(self, given: Any) -> np.ndarray:
        """`given` with all dimensions, and length 1 in those along which it does not vary."""
        array: np.ndarray = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
        array = array.reshape((1,) * (len(self.shape) - array.ndim) + array.shape)
        for dimension in range(array.ndim):
            first, last = array.take([0], dimension), array.take([-1], dimension)
            if (
                np.array_equal(first, last, equal_nan=True)
                and ((array == first) | (np.isnan(array) & np.isnan(first))).all()
            ):
                array = first
        return array

    def _place_horizontally(self) -> None:
        self._arrays = list(np.broadcast_arrays(*self._arrays))
        self._across = [i for i, length in enumerate(self._arrays[0].shape) if length > 1]
        kinds: Any = ("longitude", "latitude") if self._spherical else ("horizontal",) * 2
        self.directions = ["lon", "lat"] if self._spherical else ["x", "y"][: len(self._arrays)]
        units = [self._variable.horizontal_units] * 2
        if self._spherical:
            units = ["degrees_east", "degrees_north"]
            self._arrays[1] = np.where(np.abs(self._arrays[1]) < 90.0001, self._arrays[1], np.nan)
            self._arrays[0] = np.where(np.abs(self._arrays[0]) <= 720, self._arrays[0], np.nan)
        if (unknown := ~np.isfinite(sum(self._arrays))).any():
            self._arrays = [np.where(unknown, np.nan, array) for array in self._arrays]
        self.unplaced = bool(unknown.any())
        described = zip(self.directions, self._arrays, units, kinds, strict=False)
        self._map = [Axis(name, _ends(own), unit, kind) for name, own, unit, kind in described]
        self.horizontal, self.counted = [(axis.kind, None) for axis in self._map], []
        self._flat = []

    def _place_vertically(self) -> None:
        variable = self._variable
        self._heights = heights = self._fitted(variable.vertical)
        free = [i for i, n in enumerate(heights.shape) if n > 1 and i not in self._across]
        upright = [i for i in free if i in self._upright]
        if not (upright or self._arrays):  # levels are what the positions differ most along
            free = [i for i in free if self.axes[i].kind not in ("longitude", "latitude")]
            free = [i for i in free if not self._across_only(i)]
        if free:
            self._level = max(upright or free, key=lambda i: np.nansum(np.ptp(heights, axis=i)))
        own = self.axes[self._level] if self._level is not None else Axis("", [0])
        positive = variable.positive or (own.positive if own.index else None)
        name = {"down": "depth", "up": "height", None: "z"}[positive]
        name = "pressure" if is_pressure(variable.vertical_units) else name
        axis = Axis(name, _ends(heights), variable.vertical_units, "vertical", positive=positive)
        self.upright = replace(axis, positive=direction(axis))
        self._upright, self.vertical = [], True
        if self._level in self._flat:
            self._lay_flat([i for i in self._flat if i != self._level])

    def _across_only(self, dimension: int) -> bool:
        """Whether `dimension` is horizontal: one of the last two, or ordered unlike levels."""
        steps = np.diff(self._heights, axis=dimension)
        ordered = not ((steps > 0).any() and (steps < 0).any())
        axis = self.axes[dimension]
        return not ordered or axis.name.lower() in ("x", "y") or len(self._flat) == 1

    def _choose(self, by_map: bool, by_height: bool) -> None:
        """Settle whether observations give positions, or the axes that those replace."""
        self._by_map, self._by_height = by_map, by_height
        replaced = self._across * by_map + [self._level] * by_height
        if by_map:  # an axis of one point beside them only counts that point
            lone = (i for i, axis in enumerate(self.axes) if axis.kind != "vertical")
            replaced += [i for i in lone if self.shape[i] == 1]
        self._rest = [i for i in range(len(self.shape)) if i not in replaced]
        upright = [self.upright] if by_height and self.upright else []
        self.coordinates = [*self._map * by_map, *(self.axes[i] for i in self._rest), *upright]

    def given(self, has: Callable[[Axis], bool]) -> Geometry:
        def prefers(positions: list[Axis], dimensions: list[int]) -> bool:
            axes = [self.axes[i] for i in dimensions]
            return all(map(has, positions)) or not (axes and all(map(has, axes)))

        level, other = self._level, copy(self)
        other._choose(
            bool(self._map) and prefers(self._map, self._across),
            level is not None and self.upright is not None and prefers([self.upright], [level]),
        )
        return other

    def level_gap(self) -> float:
        if self._variable.vertical is None:
            return super().level_gap()
        gaps = np.zeros(0) if self._level is None else np.diff(self._heights, axis=self._level)
        return float(np.abs(gaps).min(initial=np.inf, where=np.abs(gaps) > 0))

    @property
    def _key(self) -> tuple[Any, ...]:
        own = self._variable
        sources = (*self._given, own.cells, own.outline)
        return *map(id, sources), tuple(self.shape[i] for i in self._across)

    def _surface(self) -> Any:
        # Only these grids pay for loading the kernels.
        from hpc_e4dvar.grid.surfaces import Curvilinear, Mesh, Scattered

        if self._key not in self._shared:
            own, arrays = self._variable, [array.squeeze() for array in self._arrays]
            points: Any = arrays[0], arrays[-1] * (len(arrays) > 1), self._spherical
            if own.cells is not None:
                surface: Any = Mesh(*points, np.asarray(own.cells))  # type: ignore[call-arg]
            elif len(self._across) > 1 and len(arrays) > 1:
                surface = Curvilinear(*points)
            else:
                rim: Any = own.outline
                outline = rim and Mesh(rim[0], rim[1], self._spherical, rim[2])
                surface = Scattered(*points, outline)  # type: ignore[call-arg]
            self._shared[self._key] = surface
        return self._shared[self._key]

    @cached_property
    def _row_heights(self) -> np.ndarray:
        """Each row's vertical position. A column of land has none, whatever it says."""
        mask = self._variable.mask
        sea = np.broadcast_to(True if mask is None else np.not_equal(mask, 0), self.shape)
        wet = sea.any(axis=self._level, keepdims=True)
        return np.where(wet, np.broadcast_to(self._heights, self.shape), np.nan).ravel()

    def stencil(self, places: Sequence[np.ndarray], count: int, first_row: int) -> Stencil:
        strides = [math.prod(self.shape[i + 1 :]) for i in range(len(self.shape))]
        first = len(self._map) * self._by_map
        rows, weights, off = along_axes(
            [self.axes[i] for i in self._rest],
            [strides[i] for i in self._rest],
            places[first : first + len(self._rest)],
            count,
        )
        own = dict(zip(self._rest, off, strict=True))
        place = [own.get(i) for i in (self._upright[0] if self._upright else -1, *self._flat)]
        if self._by_map:
            points, shares = self._surface().weigh(places[0], (*places[:first], np.zeros(count))[1])
            if self._across != list(range(len(self.shape) - len(self._across), len(self.shape))):
                corner = tuple(slice(None) if i in self._across else 0 for i in range(len(strides)))
                points = (
                    np.arange(math.prod(self.shape)).reshape(self.shape)[corner].ravel()[points]
                )
            if self._rest:
                points = (rows[:, :, None] + points[:, None]).reshape(count, 4 * rows.shape[1])
                shares = (weights[:, :, None] * shares[:, None]).reshape(points.shape)
            rows, weights = points, shares
            with np.errstate(invalid="ignore"):
                place += [places[0] % 360, places[1]] if self._spherical else places[:first]
        if self._by_height and self._level is not None:
            from hpc_e4dvar.grid.columns import between_levels

            place[0] = np.array(places[-1], float)
            levels = self._row_heights, strides[self._level], self.shape[self._level]
            rows, weights = between_levels(rows, weights, place[0], *levels)
        return Stencil.of(rows + first_row, weights, place)

    def positions(self, rows: slice, horizontal: bool, vertical: bool) -> list[np.ndarray]:
        def at_rows(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, self.shape).flat[rows]

        found = [at_rows(array) for array in self._arrays * horizontal]
        found += super().positions(rows, horizontal, vertical)
        if vertical and self._variable.vertical is not None:
            found.append(at_rows(self._heights))
        return found

    def factors(self) -> list[Factor]:
        own = super().factors()
        return [factor._replace(by_default=False) for factor in own] if self._arrays else own

    def distance_factors(self) -> list[Factor]:
        if not self._arrays:
            return super().distance_factors()
        build = partial(by_distance, self._arrays, self._spherical)
        return [Factor(repr((self._key, self._across)), 0, build, spans=self._across)]


def _ends(array: np.ndarray) -> np.ndarray:
    """The least and the greatest of `array`."""
    known = array[np.isfinite(array)]
    return np.unique([known.min(), known.max()]) if len(known) else np.array([0.0, 1.0])
