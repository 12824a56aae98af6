"""How distance is measured, and which points are within reach of each other."""

import math
from dataclasses import dataclass

import numpy as np

EARTH_RADIUS = 6371.0  # km
_BOXES = 64  # in a region
_MARGIN = 1 + 1e-6  # keeps round-off from excluding a point at the very edge of the taper


@dataclass(frozen=True, eq=False)
class Region:
    """Boxes that cover a set of points: their corners, (boxes, axes), in `Taper.embed` space."""

    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Taper:
    """How distance is measured, and where the taper ends. `Localization` explains the fields."""

    radius: float
    period: tuple[float | None, ...] | None = None
    great_circle: bool = False
    vertical_radius: float | None = None

    def embed(self, coords: np.ndarray) -> np.ndarray:
        """Positions, (axes, points), between which horizontal distance is a straight line.

        Periodic coordinates are wrapped into one period, and longitude and latitude become
        three Cartesian axes in km. A vertical coordinate stays last.
        """
        positions = np.array(coords.T, dtype=float, order="C")
        if self.great_circle:
            longitude, latitude = np.radians(positions[0] % 360), np.radians(positions[1])
            ring, height = EARTH_RADIUS * np.cos(latitude), EARTH_RADIUS * np.sin(latitude)
            x, y = ring * np.cos(longitude), ring * np.sin(longitude)
            return np.array([x, y, height, *positions[2:]])
        for axis, period in enumerate(self.period or ()):
            if period is not None:
                positions[axis] %= period
        return positions

    def axes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The reach, slightly widened, and the period (or infinity) of `count` embedded axes."""
        reaches = np.full(count, float(self.radius))
        if self.great_circle:
            angle = min(self.radius / EARTH_RADIUS, math.pi)
            reaches[:] = 2 * EARTH_RADIUS * math.sin(angle / 2)
        if self.vertical_radius is not None:
            reaches[-1] = self.vertical_radius
        periods = np.full(count, np.inf)
        for axis, period in enumerate(self.period or ()):
            periods[axis] = period or np.inf
        return reaches * _MARGIN, periods

    def placeless(self, coords: np.ndarray) -> np.ndarray:
        """Which of (points, dimensions) have NaN for a horizontal place, and so are near all."""
        horizontal = coords.shape[1] > (self.vertical_radius is not None)
        return np.isnan(coords[:, 0]) if horizontal else np.zeros(len(coords), bool)

    def region(self, coords: np.ndarray) -> Region:
        """A summary of (points, dimensions) coordinates: a box around each of a few runs."""
        positions = self.embed(coords[~self.placeless(coords)]).T
        if not len(positions):
            return Region(positions, positions)
        starts = np.arange(0, len(positions), -(-len(positions) // _BOXES))
        lower = np.minimum.reduceat(positions, starts)
        upper = np.maximum.reduceat(positions, starts)
        lower[np.isnan(lower)], upper[np.isnan(upper)] = -np.inf, np.inf
        return Region(lower, upper)

    def variation(self, regions: list[Region]) -> float:
        """At most how far the taper falls below 1 between two points of the `regions`."""
        corners = np.vstack([side for region in regions for side in (region.lower, region.upper)])
        radii = np.full(corners.shape[1], self.radius)
        radii[-1:] = self.vertical_radius or self.radius
        # Near 0 it is 1 − (20/3)(d/radius)², and an arc is at most π/2 times its chord.
        return min(17 * float(np.sum(np.square(np.ptp(corners, axis=0) / radii))), 1.0)

    def near(self, region: Region, coords: np.ndarray) -> np.ndarray:
        """A mask, (points,), that holds every point within reach of `region`, and few others.

        The list of boxes is halved recursively, and a point is followed only into the halves
        whose common box it is near.
        """
        mask = self.placeless(coords)
        if not len(region.lower) or not len(coords):
            return mask & bool(len(region.lower))
        positions = self.embed(coords)
        pending = [(region.lower, region.upper, np.arange(len(coords)))]
        while pending:
            lower, upper, points = pending.pop()
            points = points[~mask[points]]
            chosen = positions.take(points, axis=1)
            points = points[self._near_box(lower.min(axis=0), upper.max(axis=0), chosen)]
            if len(lower) == 1:
                mask[points] = True
            elif len(points):
                half = len(lower) // 2
                pending.append((lower[:half], upper[:half], points))
                pending.append((lower[half:], upper[half:], points))
        return mask

    def touched(self, region: Region, coords: np.ndarray) -> np.ndarray:
        """A mask, (boxes,), that holds every box of `region` within reach of any of `coords`."""
        if self.placeless(coords).any():
            return np.ones(len(region.lower), bool)
        positions = self.embed(coords)
        low, high = positions.min(axis=1, keepdims=True), positions.max(axis=1, keepdims=True)
        # Two boxes are as near as the origin is to the box of their differences.
        lower, upper = region.lower.T - high, region.upper.T - low
        return self._near_box(lower, upper, np.zeros(lower.shape))

    def _near_box(self, lower: np.ndarray, upper: np.ndarray, positions: np.ndarray) -> np.ndarray:
        reaches, periods = self.axes(len(positions))
        horizontal = len(positions) - (self.vertical_radius is not None)
        squares = np.zeros(positions.shape[1])
        for axis in range(horizontal):
            below, above = lower[axis] - positions[axis], positions[axis] - upper[axis]
            gap = np.maximum(below, above)
            if periods[axis] < np.inf:
                gap = np.minimum(gap, periods[axis] + np.minimum(below, above))
            squares += (np.maximum(gap, 0) / reaches[axis]) ** 2
        if self.vertical_radius is None:
            return squares <= 1
        gap = np.maximum(lower[-1] - positions[-1], positions[-1] - upper[-1])
        return (squares <= 1) & ~(gap > reaches[-1])  # NaN is near every height


def domains(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of (rows, dimensions) coordinates, and each row's index among them.

    They come in order of first appearance, so neighbours stay together. NaN equals NaN.
    """
    keys = np.where(np.isnan(coords), np.inf, coords).T
    order = np.lexsort(keys)
    fresh = np.arange(len(order)) == 0
    for key in keys:
        ordered = key[order]
        fresh[1:] |= ordered[1:] != ordered[:-1]
    if fresh.all():
        return coords, np.arange(len(order))
    leader = np.empty_like(order)
    leader[order] = order[fresh][np.cumsum(fresh) - 1]
    first = leader == np.arange(len(order))
    return coords[first], (np.cumsum(first) - 1)[leader]
