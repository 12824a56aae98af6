"""Places as weighted sums of rows, and the multilinear weights on a product of axes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from hpc_e4dvar.grid.variables import Axis

# A place this close to a grid point, as a fraction of the spacing, is on it.
_SNAP = 1e-9
# A place is never taken to be on the axis from further beyond its end than this fraction.
_MARGIN = 1e-2


@dataclass
class Stencil:
    """Each place as Σ weights · state[rows], both (places, terms), with `index` its heaviest row.

    Terms of weight 0 come last and point at `index`. A place off the grid has index -1.
    `place`, (places, coordinates), has the vertical position and then the horizontal ones. Where
    one is NaN or left out, it is that of the row `index`.
    """

    index: np.ndarray
    rows: np.ndarray
    weights: np.ndarray
    place: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    def __post_init__(self) -> None:
        if not self.place.shape[1]:
            self.place = np.empty((len(self.index), 0))

    @classmethod
    def of(cls, rows: np.ndarray, weights: np.ndarray, place: Sequence[np.ndarray | None]) -> Self:
        """From terms in any order, which it takes over, and the columns of `place`."""
        heaviest = weights.argmax(axis=1) + np.arange(len(rows)) * rows.shape[1]
        index = np.where(weights.take(heaviest) > 0, rows.take(heaviest), -1)

        # With its unused terms last, a place's stencil does not depend on the other places.
        unused = weights == 0
        sparse = np.empty(0, np.int64)
        if unused.any():
            np.copyto(rows, index[:, None], where=unused)
            sparse = np.flatnonzero((unused[:, :-1] > unused[:, 1:]).any(axis=1))
        order = np.argsort(unused[sparse], axis=1, kind="stable")
        rows[sparse] = np.take_along_axis(rows[sparse], order, axis=1)
        weights[sparse] = np.take_along_axis(weights[sparse], order, axis=1)
        width = next((k + 1 for k in range(len(rows.T) - 1, 0, -1) if weights[:, k].any()), 1)
        known = [k for k, column in enumerate(place) if column is not None]
        columns = np.full((len(rows), max(known, default=-1) + 1), np.nan)
        for k in known:
            columns[:, k] = place[k]
        return cls(index, rows[:, :width], weights[:, :width], columns)

    def drop(self, which: np.ndarray) -> None:
        """Put the places `which` off the grid."""
        self.index[which], self.rows[which], self.weights[which] = -1, -1, 0.0

    @classmethod
    def at(cls, index: np.ndarray) -> Self:
        """The stencil that picks out the rows `index`."""
        return cls(index, index[:, None], (index >= 0).astype(float)[:, None])

    @classmethod
    def gather(cls, count: int, parts: Sequence[tuple[np.ndarray | slice, Self]]) -> Self:
        """`count` places from `parts`, each with its positions; any others are off the grid."""
        width = max((part.rows.shape[1] for _, part in parts), default=1)
        index = np.full(count, -1, dtype=np.int64)
        for which, part in parts:
            index[which] = part.index
        rows, weights = np.repeat(index[:, None], width, axis=1), np.zeros((count, width))
        place = np.full((count, max((len(part.place.T) for _, part in parts), default=0)), np.nan)
        for which, part in parts:
            place[which, : len(part.place.T)] = part.place
            terms = part.rows.shape[1]
            rows[which, :terms], weights[which, :terms] = part.rows, part.weights
        return cls(index, rows, weights, place)


def along_axes(
    axes: Sequence[Axis], strides: Sequence[int], coords: Sequence[np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray | None]]:
    """Multilinear rows and weights for `count` places, given by `coords` on each of the `axes`.

    Last come the places on each axis, with NaN for those on its points, or None if all are.
    """
    rows, weights = np.zeros((count, 1), dtype=np.int64), np.ones((count, 1))
    inside, off = np.ones(count, dtype=bool), []
    for axis, stride, places in zip(axes, strides, coords, strict=True):
        below, above, fraction, within, own = _bracket(axis, places)
        inside &= within
        off.append(own)
        if fraction.any():
            rows = np.hstack([rows + stride * below[:, None], rows + stride * above[:, None]])
            weights = np.hstack([weights * (1 - fraction[:, None]), weights * fraction[:, None]])
        else:
            rows += stride * below[:, None]
    weights[~inside] = 0.0
    return rows, weights, off


def _outer_halves(axis: Axis, points: np.ndarray) -> tuple[float, float]:
    """How far the cells of the first and last of the sorted `points` reach beyond them."""
    if len(points) < 2 or axis.index or axis.kind == "other":
        return 0.0, 0.0
    halves = np.array([points[1] - points[0], points[-1] - points[-2]]) / 2
    if axis.kind == "latitude":  # Gaussian grids stop three quarters of a step short of the poles
        to_pole = np.maximum([90 + points[0], 90 - points[-1]], 0)
        halves = np.where(to_pole < 1.6 * halves, to_pole, halves)
    elif axis.kind == "vertical":  # levels on one side of the surface do not reach through it
        to_surface = np.array([points[0], -points[-1]])
        halves = np.where(to_surface >= 0, np.minimum(halves, to_surface), halves)
    return halves[0], halves[1]


def _region_start(points: np.ndarray) -> int:
    """Where sorted longitudes begin that meet across the seam and have one wide gap. Else 0."""
    gaps = np.diff(points)
    if len(gaps) < 2:
        return 0
    usual, seam = np.partition(gaps, -2)[-2], points[0] + 360 - points[-1]
    return int(gaps.argmax()) + 1 if 0 < seam < 1.5 * usual and gaps.max() > 3 * usual else 0


def _bracket(
    axis: Axis, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    """The points on either side of each place, the weight of the second, and if it is in range.

    Last come the places that are not on a point, as `along_axes` returns them.
    """
    position = np.argsort(axis.points)
    points = axis.points[position]
    if axis.kind == "longitude" and (first := _region_start(points)):
        position, points = np.roll(position, -first), np.r_[points[first:] - 360, points[:first]]
    precision = np.float32 if np.asarray(axis.values).dtype == np.float32 else np.float64
    tolerance = float(np.finfo(precision).eps) * np.abs(points).max()
    if len(points) > 1:
        tolerance = max(tolerance, _SNAP * np.diff(points).min())
    places = np.where(np.isfinite(places), places, np.nan)

    period = axis.period or (360.0 if axis.kind == "longitude" else None)
    if axis.kind == "longitude":
        # Wrapping would put a missing-value code such as -999 somewhere on the globe.
        places[np.abs(places) > 720] = np.nan
    # Places that were once single precision may have been rounded off the ends of the axis.
    margin = float(np.finfo(np.float32).eps) * max(np.abs(points).max(), period or 0)
    margin = max(tolerance, min(margin, _MARGIN * np.diff(points).min(initial=np.inf)))
    before, after = _outer_halves(axis, points)
    if period:
        tolerance = max(tolerance, float(np.spacing(period)))
        gap = points[0] + period - points[-1]
        is_global = len(points) > 1 and gap < 1.01 * np.diff(points).max()
        if gap > tolerance and (axis.period or is_global):
            points = np.append(points, points[0] + period)
            position = np.append(position, position[0])
            margin = tolerance
        if period - (points[-1] - points[0]) < before + after:
            before = after = max(period - (points[-1] - points[0]), 0) / 2
        places = places - period * np.floor((places - points[0] + before + margin) / period)

    within = (places >= points[0] - before - margin) & (places <= points[-1] + after + margin)
    places = np.where(within, places, points[0])
    below = np.maximum(np.searchsorted(points, places + tolerance, side="right") - 1, 0)
    above = np.minimum(below + 1, len(points) - 1)
    offset = places - points[below]
    between = (offset > tolerance) & (above > below)
    fraction = np.divide(
        offset, points[above] - points[below], out=np.zeros(len(places)), where=between
    )
    off = between | (np.abs(offset) > margin)
    own = np.where(off, places, np.nan) if off.any() else None
    return position[below], position[above], fraction, within, own
