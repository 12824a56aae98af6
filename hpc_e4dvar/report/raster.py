"""Points on any grid as an image, each of whose pixels shows the point nearest to it.

The search is among unit vectors, so that seams and poles are no special case, and an image of a
million points is no larger than one of a hundred.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

#: Pixels along the longer side of an image.
PIXELS = 480
#: A cell reaches half a step from its point, and a little more where two faces meet at an angle.
_HALF = 0.56


@dataclass(frozen=True)
class Projection:
    """A plane, or longitudes from `west` on, or an equidistant view of the `pole` 1 or -1."""

    spherical: bool = False
    west: float = 0.0
    pole: int = 0

    @classmethod
    def fitting(cls, longitude: np.ndarray, latitude: np.ndarray) -> "Projection":
        """From above a pole if the points surround it, and else cut where they leave most room."""
        around = np.unique(np.round(longitude % 360, 3))
        gaps = np.diff(around, append=around[0] + 360)
        for pole in (1, -1):
            if gaps.max() < 150 and (pole * latitude).min() > -20 < 45 < (pole * latitude).max():
                return cls(True, pole=pole)
        if gaps.max() < 30:
            return cls(True, 0.0 if longitude.max() > 181 else -180.0)
        first = around[(gaps.argmax() + 1) % len(around)]
        return cls(True, (first + 180) % 360 - 180 - gaps.max() / 2)

    def forward(self, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Places on the map."""
        if self.pole:
            radius, angle = 90 - self.pole * north, np.radians(east)
            return radius * np.sin(angle), -self.pole * radius * np.cos(angle)
        return ((east - self.west) % 360 + self.west if self.spherical else east), north

    def vectors(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(..., dimensions): where places on the map lie in space."""
        if not self.spherical:
            return np.stack([x, y], axis=-1)
        if self.pole:
            x, y = np.degrees(np.arctan2(x, -self.pole * y)), self.pole * (90 - np.hypot(x, y))
        east, north = np.radians(x), np.radians(y)
        ring = np.cos(north)
        return np.stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)], axis=-1)


class Raster:
    """An image of the points at `east` and `north`, which have one shape.

    Their last two dimensions are those of a face. With only one, `cells` may join the points.
    Points that are not `wanted` are land, whose positions some models leave at a code.
    """

    def __init__(
        self,
        east: np.ndarray,
        north: np.ndarray,
        spherical: bool,
        wanted: np.ndarray,
        cells: np.ndarray | None = None,
    ) -> None:
        known = (
            np.isfinite(east) & np.isfinite(north) & ((np.abs(north) <= 90.001) | (not spherical))
        )
        if east.ndim > 1:  # land that repeats its neighbour's position has none
            known[..., 1:] &= wanted[..., 1:] | (np.diff(east) != 0) | (np.diff(north) != 0)
            known[..., :-1] &= wanted[..., :-1] | (np.diff(east) != 0) | (np.diff(north) != 0)
        self.projection = (
            Projection.fitting(east[known], north[known]) if spherical else Projection()
        )
        x, y = self.projection.forward(np.where(known, east, np.nan), north)
        self._shape, self._points = east.shape, self.projection.vectors(x, y).reshape(east.size, -1)
        #: The left, right, lower and upper edge, and how much taller than wide a unit is drawn.
        self.extent, self.aspect, pixels = self._frame(x[known], y[known])
        rows = np.flatnonzero(known)
        tree = cKDTree(self._points[rows], balanced_tree=False, compact_nodes=False)
        places = pixels.reshape(-1, pixels.shape[-1])
        distance, nearest = tree.query(places)
        nearest = rows[nearest]
        if east.ndim > 1:
            inside = self._in_cell(places, nearest)
            # The nearest point of a skewed face may lie beyond the seam.
            doubt = np.flatnonzero(~inside)
            for other in tree.query(places[doubt], [2, 3])[1].T.clip(0, len(rows) - 1):
                inside[doubt] |= self._in_cell(places[doubt], rows[other])
        elif cells is not None:
            inside = distance <= 0.6 * self._longest_edges(cells)[nearest]
        else:
            hit, which = np.unique(nearest, return_inverse=True)
            spacing = tree.query(self._points[hit], [min(6, len(rows))])[0][which, 0]
            pixel = np.linalg.norm(np.diff(pixels, axis=0), axis=-1).max(initial=0)
            inside = distance <= np.where(spacing > 0, 0.7 * spacing + pixel, np.inf)
        self._nearest = np.where(inside, nearest, -1).reshape(pixels.shape[:2])

    def image(self, values: np.ndarray) -> np.ndarray:
        """(rows from the bottom, columns) of `values`, with NaN beyond the grid."""
        return np.where(self._nearest < 0, np.nan, values.ravel()[self._nearest])

    def _frame(self, x: np.ndarray, y: np.ndarray) -> tuple[list[float], float, np.ndarray]:
        projection, aspect = self.projection, 1.0
        margin = (max(np.ptp(x), np.ptp(y)) or 1.0) * min(0.02 + 0.6 / np.sqrt(len(x)), 0.2)
        left, right, low, high = (
            x.min() - margin,
            x.max() + margin,
            y.min() - margin,
            y.max() + margin,
        )
        if projection.spherical and not projection.pole:
            left, right = max(left, projection.west), min(right, projection.west + 360)
            low, high = max(low, -90), min(high, 90)
            if right - left < 180:
                aspect = 1 / max(np.cos(np.radians((low + high) / 2)), 0.1)
        sides = np.array([right - left, aspect * (high - low)])
        across, down = np.ceil(PIXELS * sides / sides.max()).astype(int)
        centres = np.meshgrid(
            left + (right - left) * (np.arange(across) + 0.5) / across,
            low + (high - low) * (np.arange(down) + 0.5) / down,
        )
        return [left, right, low, high], aspect, projection.vectors(*centres)

    def _in_cell(self, places: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Whether `places` lie on the faces of the points `rows`, by the steps between points."""
        centre, indices = self._points[rows], np.unravel_index(rows, self._shape)[-2:]
        steps, limits = [], []
        for index, length, stride in zip(
            indices, self._shape[-2:], (self._shape[-1], 1), strict=True
        ):
            after = self._points[rows + stride * (index < length - 1)] - centre
            before = centre - self._points[rows - stride * (index > 0)]
            sides = [after, before]
            has = [np.nansum(side**2, axis=1) > 0 for side in sides]
            steps.append(np.where(has[0][:, None], after, before))
            limits.append([np.where(found, 1 + _HALF, _HALF) for found in has])
        (u, v), offset = steps, places - centre
        uu, uv, vv, du, dv = (
            np.einsum("ij,ij->i", *pair)
            for pair in ((u, u), (u, v), (v, v), (offset, u), (offset, v))
        )
        with np.errstate(all="ignore"):
            shares = np.array([du * vv - dv * uv, dv * uu - du * uv]) / (uu * vv - uv**2)
        inside = np.square(offset).sum(axis=1) <= uu + vv
        for share, (ahead, behind) in zip(shares, limits, strict=True):
            inside &= ~((share > ahead) | (share < -behind))
        return inside

    def _longest_edges(self, cells: np.ndarray) -> np.ndarray:
        """For each point, the distance to the furthest corner of its cells."""
        cells, longest = np.where(cells < 0, cells[:, :1], cells), np.zeros(len(self._points))
        for shift in range(1, cells.shape[1] // 2 + 1):
            for one, other in zip(cells.T, np.roll(cells, shift, axis=1).T, strict=True):
                length = np.linalg.norm(self._points[one] - self._points[other], axis=1)
                np.fmax.at(longest, one, length)
                np.fmax.at(longest, other, length)
        return longest
