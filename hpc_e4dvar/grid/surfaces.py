"""Horizontal interpolation on curvilinear grids, meshes and bare lists of points."""

from abc import ABC, abstractmethod

import numpy as np

from hpc_e4dvar.grid.cells import SNAP, Cells
from hpc_e4dvar.grid.charts import nearby_order, sites
from hpc_e4dvar.grid.triangles import Triangles

#: Points and their weights, (places, 4) each. A place outside has only weights of 0.
Weights = tuple[np.ndarray, np.ndarray]

# Rounding may put a place this far outside a mesh, as a fraction of a cell.
_ROUNDING = 1e-2
# A step this many times those on either side of it leads to another part of the grid.
_JUMP = 6.0


class Surface(ABC):
    """Points at longitudes and latitudes in degrees if `spherical`, or else at x and y."""

    def __init__(self, first: np.ndarray, second: np.ndarray, spherical: bool) -> None:
        self._points, self._spherical = sites(first, second, spherical), spherical
        self._known = np.isfinite(self._points[:, 0])

    def weigh(self, first: np.ndarray, second: np.ndarray) -> Weights:
        """How to interpolate to some places. No place's answer depends on the others."""
        places = sites(first, second, self._spherical)
        order = nearby_order(places)
        order = order[np.isfinite(places[:, 0])[order] & self._known.any()]
        found, weights = np.zeros((len(places), 4), np.int64), np.zeros((len(places), 4))
        for start in range(0, len(order), 1 << 16):
            which = order[start : start + (1 << 16)]
            found[which], shares = self._weigh(places.take(which, axis=0))
            shares[shares < SNAP] = 0
            weights[which] = shares / (_total(shares)[:, None] + 1e-300)
        return found, weights

    @abstractmethod
    def _weigh(self, places: np.ndarray) -> Weights:
        """`weigh` for sites, with weights that need not add up to 1."""


def _total(weights: np.ndarray) -> np.ndarray:
    return weights[:, 0] + weights[:, 1] + weights[:, 2] + weights[:, 3]


def _outside(weights: np.ndarray) -> np.ndarray:
    return np.flatnonzero(_total(weights) == 0)


class Mesh(Surface):
    """Nodes that `cells`, (cells, corners) and padded with -1, join. It ends where they do."""

    def __init__(
        self, first: np.ndarray, second: np.ndarray, spherical: bool, cells: np.ndarray
    ) -> None:
        super().__init__(first, second, spherical)
        cells = np.asarray(cells, np.int64)
        if not self._known.all():
            cells = cells[(self._known[cells] | (cells < 0)).all(axis=1)]
        # A cell with more than four corners is cut into a fan about its first one.
        fans = range(1, cells.shape[1] - 1, 2)
        corners = np.full((len(fans), len(cells), 4), -1)
        for piece, k in zip(corners, fans, strict=True):
            piece[:, 0], piece[:, 1 : 1 + cells[:, k : k + 3].shape[1]] = (
                cells[:, 0],
                cells[:, k : k + 3],
            )
        flat = corners.reshape(-1, 4)
        flat = flat if (real := flat[:, 2] >= 0).all() else flat[real]
        self._cells = Cells(self._points, flat, spherical, _ROUNDING)

    def _weigh(self, places: np.ndarray) -> Weights:
        return self._cells.weigh(places)


class Curvilinear(Surface):
    """Arrays of two dimensions, or with more that count faces.

    Four neighbours make a cell. Where two edges of the grid face each other, as at a periodic
    seam, a fold, a face's edge or a pole, triangles between their points close the gap.
    """

    def __init__(self, first: np.ndarray, second: np.ndarray, spherical: bool) -> None:
        super().__init__(first, second, spherical)
        number: np.ndarray = np.arange(first.size).reshape(first.shape)
        if number.ndim > 2:
            space = self._points[:, :3].reshape(*first.shape, 3)
            steps = [_typical(_steps(space, axis)) for axis in range(number.ndim)]
            number = np.moveaxis(number, np.sort(np.argsort(steps)[:2]).tolist(), [-2, -1])
        number = number.reshape(-1, *number.shape[-2:])
        space = self._points[:, :3][number] if first.ndim > 2 else self._points[:, :3]
        space = space.reshape(*number.shape, 3)
        down, along = _joined(_steps(space, 1), 1), _joined(_steps(space, 2), 2)
        whole = down[:, :, 1:] & down[:, :, :-1] & along[:, 1:] & along[:, :-1]
        corners = np.stack(_corners(number), axis=-1)
        self._cells = Cells(self._points, corners[whole], spherical, SNAP)

        on_rim = ~np.logical_and.reduce(_corners(np.pad(whole, ((0, 0), (1, 1), (1, 1)))))
        edge = corners[whole & np.logical_or.reduce(_corners(on_rim))]
        self._edge = Cells(self._points, edge, spherical, 0.5 + 1e-3)
        self._rim = Triangles(self._points, number[on_rim & self._known[number]], spherical)
        ends = self._points[edge, :3]
        diagonals = np.linalg.norm(ends[:, :2] - ends[:, 2:], axis=2).max(axis=1)
        self._limit = np.zeros(first.size)
        np.maximum.at(self._limit, edge, diagonals[:, None])
        # The last row may stop a whole step short of a pole.
        self._limit *= np.where(np.abs(self._points[:, 2]) > np.cos(1.1 * self._limit), 1.1, 0.75)

    def _weigh(self, places: np.ndarray) -> Weights:
        found, weights = self._cells.weigh(places)
        if len(rest := _outside(weights)):
            seams = self._rim.weigh(places[rest], self._limit.take, trusting=False)
            found[rest], weights[rest] = seams
            rest = _outside(weights)
            found[rest], weights[rest] = self._edge.weigh(places[rest])
        return found, weights


def _corners(array: np.ndarray) -> list[np.ndarray]:
    return [array[:, :-1, :-1], array[:, :-1, 1:], array[:, 1:, 1:], array[:, 1:, :-1]]


def _steps(space: np.ndarray, axis: int) -> np.ndarray:
    """The squared distances between neighbours along `axis`."""
    return sum(np.diff(space[..., k], axis=axis) ** 2 for k in range(3))  # type: ignore[return-value]


def _typical(steps: np.ndarray) -> float:
    known = steps[np.isfinite(steps)]
    return float(known.mean()) if len(known) else np.inf


def _joined(steps: np.ndarray, axis: int) -> np.ndarray:
    """Which squared `steps` are known, and are no jump as between faces that share one array."""
    steps, joined = np.moveaxis(steps, axis, 0), np.isfinite(steps)
    beside = np.maximum(steps[:-2], steps[2:])
    np.moveaxis(joined, axis, 0)[1:-1] &= ~(steps[1:-1] > _JUMP**2 * beside)
    for end, inner in ((0, 1), (-1, -2)) if len(steps) > 1 else ():
        jumps = (steps[end] > (4 * _JUMP) ** 2 * steps[inner]) & (steps[inner] > 1e-20)
        np.moveaxis(joined, axis, 0)[end] &= ~jumps
    return joined


class Scattered(Surface):
    """A bare list of points, such as the centres of a mesh's faces.

    With no `outline`, they end at gaps much wider than their spacing, and half a spacing beyond
    the outermost.
    """

    def __init__(
        self, first: np.ndarray, second: np.ndarray, spherical: bool, outline: Mesh | None
    ) -> None:
        super().__init__(first, second, spherical)
        known, self._outline = np.flatnonzero(self._known), outline
        self._triangles = Triangles(self._points, known, spherical)
        sample = self._points[known[:: len(known) // 1000 + 1]]
        self._usual = np.median(self._triangles.spacing(sample, 6)) if len(known) else 0.0

    def _limit(self, points: np.ndarray) -> np.ndarray:
        distinct, each = np.unique(points, return_inverse=True)
        spacing = self._triangles.spacing(self._points[distinct], 6)
        return 1.5 * np.maximum(spacing, self._usual)[each]

    def _weigh(self, places: np.ndarray) -> Weights:
        found, weights = self._triangles.weigh(places, self._limit, trusting=True)
        rest = _outside(weights)
        found[rest], weights[rest], gap = self._triangles.beside(places[rest])
        if self._outline:
            weights[_outside(self._outline._weigh(places)[1])] = 0
        else:
            nearest = self._points[found[rest, 0]]
            rounding = 4 * np.finfo(np.float32).eps * np.abs(nearest[:, :3]).max(axis=1)
            weights[rest[gap > self._triangles.spacing(nearest, 2) / 2 + rounding]] = 0
        return found, weights
