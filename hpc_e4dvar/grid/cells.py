"""Finding the triangle or quadrilateral that holds a place, through a tree of bounding boxes."""

import math

import numpy as np

from hpc_e4dvar.compiled import kernel
from hpc_e4dvar.grid.charts import ANGLES, GNOMONIC, PLANE, POLAR, nearby_order, offset

#: Round-off, as a fraction of a cell.
SNAP = 1e-9
_BRANCHES = 4


class Cells:
    """`corners`, (cells, 4), count the sites `points` in turn. A triangle's fourth is -1.

    A cell also takes the places that no other holds, up to `margin` of its width outside it.
    """

    def __init__(
        self, points: np.ndarray, corners: np.ndarray, spherical: bool, margin: float
    ) -> None:
        self._points, self._spherical, self._margin = points, spherical, margin
        self._corners = corners.take(nearby_order(points[corners[:, 0], :3]), axis=0)
        self._boxes, self._starts, self._polar = _tree(points, self._corners, spherical, margin)

    def weigh(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points and weights, (places, 4), of sites. Weights are all 0 outside the cells."""
        tree = self._boxes, self._starts, self._polar
        return _search(self._points, self._corners, *tree, self._spherical, self._margin, places)


@kernel()
def _tree(
    points: np.ndarray, corners: np.ndarray, spherical: bool, margin: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Boxes about the cells and then about groups of boxes, and where each such level starts.

    Last comes the latitude up to which no cell is too near a pole for longitudes to be of use.
    """
    starts, count, polar = np.zeros(34, np.int64), len(corners), POLAR
    starts[1], levels = count, 1
    while count > 1:
        count = -(-count // _BRANCHES)
        starts[levels + 1] = starts[levels] + count
        levels += 1
    boxes = np.empty((starts[levels], 6))
    for cell in range(len(corners)):
        first, size, squared = corners[cell, 0], 3 + (corners[cell, 3] >= 0), 0.0
        for k in range(3):
            low = high = points[first, k]
            for corner in range(1, size):
                value = points[corners[cell, corner], k]
                low, high = min(low, value), max(high, value)
            boxes[cell, k], boxes[cell, 3 + k] = low, high
            squared += (high - low) ** 2
        # On the sphere a cell bulges out of the box about its corners.
        pad = 2 * margin * math.sqrt(squared) + spherical * squared * (1 + 2 * margin) ** 2
        for k in range(3):
            boxes[cell, k] -= pad
            boxes[cell, 3 + k] += pad
        lowest, wide = POLAR, False
        for corner in range(size if spherical else 0):
            point = corners[cell, corner]
            lowest = min(lowest, abs(points[point, 4]))
            turn = abs(points[point, 3] - points[first, 3])
            wide |= 1 < turn < 2 * math.pi - 1 or abs(points[point, 2]) > 1 - 1e-9
        if wide:
            polar = min(polar, lowest)
    for level in range(1, levels):
        for box in range(starts[level], starts[level + 1]):
            first = starts[level - 1] + (box - starts[level]) * _BRANCHES
            for k in range(3):
                low, high = np.inf, -np.inf
                for child in range(first, min(first + _BRANCHES, starts[level])):
                    low, high = min(low, boxes[child, k]), max(high, boxes[child, 3 + k])
                boxes[box, k], boxes[box, 3 + k] = low, high
    return boxes, starts[: levels + 1], polar


@kernel()
def _search(
    points: np.ndarray,
    corners: np.ndarray,
    boxes: np.ndarray,
    starts: np.ndarray,
    polar: float,
    spherical: bool,
    margin: float,
    places: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    found, weights = np.zeros((len(places), 4), np.int64), np.zeros((len(places), 4))
    pending = np.empty((_BRANCHES * len(starts), 2), np.int64)
    for j in range(len(places) if len(corners) else 0):
        x, y, z = places[j, 0], places[j, 1], places[j, 2]
        chart = (ANGLES if abs(places[j, 4]) < polar else GNOMONIC) if spherical else PLANE
        pending[0, 0], pending[0, 1], waiting, least = len(starts) - 2, 0, 1, margin
        while waiting:
            waiting -= 1
            level, first = pending[waiting, 0], pending[waiting, 1]
            for own in range(first, min(first + _BRANCHES, starts[level + 1] - starts[level])):
                box = starts[level] + own
                inside = (boxes[box, 0] <= x) & (x <= boxes[box, 3]) & (boxes[box, 1] <= y)
                if not inside & (y <= boxes[box, 4]) & (boxes[box, 2] <= z) & (z <= boxes[box, 5]):
                    continue
                if level:
                    pending[waiting, 0], pending[waiting, 1] = level - 1, own * _BRANCHES
                    waiting += 1
                    continue
                a = offset(points, corners[own, 0], places, j, chart)
                b = offset(points, corners[own, 1], places, j, chart)
                c = offset(points, corners[own, 2], places, j, chart)
                if corners[own, 3] < 0:
                    beyond, shares = _barycentric(a, b, c)
                else:
                    d = offset(points, corners[own, 3], places, j, chart)
                    beyond, shares = _bilinear(a, b, c, d)
                if beyond <= least:
                    least = beyond
                    for k in range(4):
                        found[j, k], weights[j, k] = max(corners[own, k], 0), shares[k]
                    if beyond <= 0:
                        waiting = 0
                        break
    return found, weights


Pair = tuple[float, float]


@kernel()
def _barycentric(a: Pair, b: Pair, c: Pair) -> tuple[float, tuple[float, ...]]:
    """How far the origin is outside a triangle, and the weights of the corners."""
    u, v, w = b[0] * c[1] - b[1] * c[0], c[0] * a[1] - c[1] * a[0], a[0] * b[1] - a[1] * b[0]
    area = u + v + w
    if not abs(area) > 1e-12 * (a[0] ** 2 + a[1] ** 2 + b[0] ** 2 + b[1] ** 2):
        return np.inf, (0.0, 0.0, 0.0, 0.0)
    u, v, w = u / area, v / area, w / area
    return -min(u, v, w), (max(u, 0.0), max(v, 0.0), max(w, 0.0), 0.0)


@kernel()
def _bilinear(a: Pair, b: Pair, c: Pair, d: Pair) -> tuple[float, tuple[float, ...]]:
    """The same for a quadrilateral. a + se + tf + stg = 0 gives a quadratic equation for t."""
    ex, ey, fx, fy = b[0] - a[0], b[1] - a[1], d[0] - a[0], d[1] - a[1]
    gx, gy = c[0] - d[0] - ex, c[1] - d[1] - ey
    square, constant = fx * gy - fy * gx, a[0] * ey - a[1] * ex
    linear = fx * ey - fy * ex + a[0] * gy - a[1] * gx
    half = -(linear + math.copysign(np.sqrt(linear**2 - 4 * square * constant), linear)) / 2
    least, along, across = np.inf, 0.0, 0.0
    for t in (constant / half, half / square):
        x, y, dx, dy = a[0] + t * fx, a[1] + t * fy, ex + t * gx, ey + t * gy
        s = -(x * dx + y * dy) / (dx * dx + dy * dy + 1e-300)
        beyond = max(abs(s - 0.5), abs(t - 0.5)) - 0.5
        missed = (x + s * dx) ** 2 + (y + s * dy) ** 2
        if beyond < least and missed <= 1e-12 * (ex * ex + ey * ey + fx * fx + fy * fy):
            least, along, across = beyond, s, t
    s, t = min(max(along, 0.0), 1.0), min(max(across, 0.0), 1.0)
    return least, ((1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t)
