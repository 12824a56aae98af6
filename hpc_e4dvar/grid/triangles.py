"""Interpolation between points that no cells join, in the Delaunay triangle about each place.

That triangle minimises Σ wᵢ|pᵢ − q|² among the weights wᵢ ≥ 0 that give the place q (Rajan 1994,
Discrete Comput. Geom. 12, 189). So a few steps of the simplex method find it among q's nearest
points, and the whole set is never triangulated.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from hpc_e4dvar.compiled import kernel
from hpc_e4dvar.grid.charts import ANGLES, GNOMONIC, PLANE, POLAR, nearby_order, offset

_NEIGHBOURS = (7, 24, 96, 512, 4096)
_BATCH = 1 << 18  # neighbours that are held at once


class Triangles:
    """The sites `points` that are numbered in `chosen`."""

    def __init__(self, points: np.ndarray, chosen: np.ndarray, spherical: bool) -> None:
        self._numbers = chosen[nearby_order(points[chosen, :3])]
        self._points, self._spherical = points.take(self._numbers, axis=0), spherical
        self._space = slice(2 + spherical)
        self._tree = cKDTree(self._points[:, self._space], balanced_tree=False)

    def spacing(self, sites: np.ndarray, neighbour: int) -> np.ndarray:
        """How far each of `sites`, which are among the points, is from that `neighbour` in turn."""
        rank = min(neighbour + 1, len(self._points))
        return self._tree.query(sites[:, self._space], [rank])[0][:, 0]

    def weigh(
        self, places: np.ndarray, limit: Callable[[np.ndarray], np.ndarray], *, trusting: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points and weights, (places, 4), of sites. Weights are all 0 where no triangle is.

        `limit` gives the largest circumradius of a triangle at some points. If `trusting`, it is
        not asked where a place is much nearer to one point than to the last of its few nearest.
        """
        found, weights = np.zeros((len(places), 4), np.int64), np.zeros((len(places), 4))
        pending = np.arange(len(places) if len(self._points) > 2 else 0)
        for wanted in _NEIGHBOURS:
            count, again = min(wanted, len(self._points)), [pending[:0]]
            for first in range(0, len(pending), _BATCH // count):
                which = pending[first : first + _BATCH // count]
                own = places.take(which, axis=0)
                distance, near = self._tree.query(own[:, self._space], count)
                corners, shares, radius = _simplex(
                    self._points, near, distance, own, self._spherical
                )
                corners = self._numbers[corners]
                good = trusting & (radius < distance[:, -1] * 2)
                good &= (distance[:, 0] < 0.5 * distance[:, -1]) & (wanted == _NEIGHBOURS[0])
                doubt = np.flatnonzero(~good)
                allowed = limit(corners[doubt, :3].ravel()).reshape(-1, 3).max(axis=1)
                good[doubt] = radius[doubt] <= allowed
                found[which], weights[which] = corners, shares * good[:, None]
                hope = (distance[doubt, -1] <= 2 * allowed) & (distance[doubt, 0] <= 1.2 * allowed)
                again.append(which[doubt[hope & ~good[doubt]]])
            pending = np.concatenate(again[: None if count < len(self._points) else 1])
        return found, weights

    def beside(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points and weights of the nearest spot on a line between near points, and how far."""
        ranks = np.arange(min(_NEIGHBOURS[0], len(self._points))) + 1
        near = self._tree.query(places[:, self._space], ranks)[1]
        start = self._points[near[:, :1], :3]
        lines, way = self._points[near, :3] - start, places[:, None, :3] - start
        share = ((lines * way).sum(axis=2) / ((lines**2).sum(axis=2) + 1e-300)).clip(0, 1)
        each, best = np.arange(len(places)), (share > 1e-9).argmax(axis=1)
        share = share[each, best]
        gap = np.linalg.norm(way[:, 0] - share[:, None] * lines[each, best], axis=1)
        found, weights = np.zeros((len(places), 4), np.int64), np.zeros((len(places), 4))
        found[:, 0], found[:, 1] = self._numbers[near[:, 0]], self._numbers[near[each, best]]
        weights[:, 0], weights[:, 1] = 1 - share, share
        return found, weights, gap


@kernel()
def _simplex(
    points: np.ndarray, near: np.ndarray, distance: np.ndarray, places: np.ndarray, spherical: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each place's triangle among its `near` points, the weights, and the circumradius.

    The search starts from three made-up points far away. If one of them is left, the place is
    outside, the radius is infinite, and the corners are its three nearest points.
    """
    total, count = near.shape
    found, weights = np.zeros((total, 4), np.int64), np.zeros((total, 4))
    radius, x, y = np.full(total, np.inf), np.empty(count + 3), np.empty(count + 3)
    x[count], x[count + 1], x[count + 2] = 913.0, -809.0, -104.0
    y[count], y[count + 1], y[count + 2] = 407.0, 587.0, -994.0
    for j in range(total):
        scale, latitude = distance[j, -1] + 1e-300, abs(places[j, 4])
        flat = latitude < POLAR and latitude + 2 * scale < math.pi / 2
        chart = (ANGLES if flat else GNOMONIC) if spherical else PLANE
        for k in range(count):
            east, north = offset(points, near[j, k], places, j, chart)
            x[k], y[k] = east / scale, north / scale
        for k in range(3):
            found[j, k] = near[j, k]
        if x[0] ** 2 + y[0] ** 2 < 1e-20:
            weights[j, 0], radius[j] = 1.0, 0.0
            continue
        a, b, c = count, count + 1, count + 2
        for _ in range(64):
            bx, by, cx, cy = x[b] - x[a], y[b] - y[a], x[c] - x[a], y[c] - y[a]
            area, bb, cc = bx * cy - by * cx, bx * bx + by * by, cx * cx + cy * cy
            ox, oy = (cy * bb - by * cc) / (2 * area), (bx * cc - cx * bb) / (2 * area)
            v, w = (y[a] * cx - x[a] * cy) / area, (x[a] * by - y[a] * bx) / area
            u, entering, deepest = 1 - v - w, -1, -1e-9 * (1 + abs(ox) + abs(oy))
            for k in range(count):
                dx, dy = x[k] - x[a], y[k] - y[a]
                power = dx * (dx - 2 * ox) + dy * (dy - 2 * oy)
                if power < deepest:
                    entering, deepest = k, power
            if entering < 0:
                u, v, w = u * (u > 1e-12), v * (v > 1e-12), w * (w > 1e-12)
                if max(a, b, c) < count:
                    found[j, 0], found[j, 1], found[j, 2] = near[j, a], near[j, b], near[j, c]
                    weights[j, 0], weights[j, 1], weights[j, 2] = u, v, w
                    radius[j] = scale * math.sqrt(ox * ox + oy * oy)
                break
            dx, dy = x[entering] - x[a], y[entering] - y[a]
            dv, dw = (dx * cy - dy * cx) / area, (bx * dy - by * dx) / area
            first = u / (1 - dv - dw) if 1 - dv - dw > 1e-12 else np.inf
            second, third = v / dv if dv > 1e-12 else np.inf, w / dw if dw > 1e-12 else np.inf
            if first <= min(second, third):
                a = entering
            elif second <= third:
                b = entering
            else:
                c = entering
    return found, weights, radius
