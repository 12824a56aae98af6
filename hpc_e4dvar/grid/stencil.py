"""Places as weighted sums of rows, and the multilinear weights on a product of axes."""

from collections.abc import Sequence
from dataclasses import dataclass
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
    """

    index: np.ndarray
    rows: np.ndarray
    weights: np.ndarray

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
        for which, part in parts:
            terms = part.rows.shape[1]
            rows[which, :terms], weights[which, :terms] = part.rows, part.weights
        return cls(index, rows, weights)


def multilinear(
    axes: Sequence[Axis], coords: Sequence[np.ndarray], count: int, first_row: int
) -> Stencil:
    """The stencil of `count` places, given by one array of `coords` for each of the `axes`."""
    rows, weights = np.zeros((count, 1), dtype=np.int64), np.ones((count, 1))
    inside = np.ones(count, dtype=bool)
    for axis, places in zip(axes, coords, strict=True):
        below, above, fraction, within = _bracket(axis, places)
        inside &= within
        rows *= len(axis.points)
        if fraction.any():
            rows = np.hstack([rows + below[:, None], rows + above[:, None]])
            weights = np.hstack([weights * (1 - fraction[:, None]), weights * fraction[:, None]])
        else:
            rows += below[:, None]
    rows += first_row
    weights[~inside] = 0.0
    index = np.where(inside, rows[np.arange(count), weights.argmax(axis=1)], -1)

    # With its unused terms last, a place's stencil does not depend on the other places.
    unused = weights == 0
    sparse = np.flatnonzero(unused.any(axis=1))
    order = np.argsort(unused[sparse], axis=1, kind="stable")
    np.copyto(rows, index[:, None], where=unused)
    rows[sparse] = np.take_along_axis(rows[sparse], order, axis=1)
    weights[sparse] = np.take_along_axis(weights[sparse], order, axis=1)
    width = max(1, int(weights.any(axis=0).sum()))
    return Stencil(index, rows[:, :width], weights[:, :width])


def _bracket(
    axis: Axis, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The points on either side of each place, the weight of the second, and if it is in range."""
    position = np.argsort(axis.points)
    points = axis.points[position]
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
    if period:
        tolerance = max(tolerance, float(np.spacing(period)))
        gap = points[0] + period - points[-1]
        is_global = len(points) > 1 and gap < 1.01 * np.diff(points).max()
        if gap > tolerance and (axis.period or is_global):
            points = np.append(points, points[0] + period)
            position = np.append(position, position[0])
            margin = tolerance
        places = places - period * np.floor((places - points[0] + margin) / period)

    within = (places >= points[0] - margin) & (places <= points[-1] + margin)
    places = np.where(within, places, points[0])
    below = np.maximum(np.searchsorted(points, places + tolerance, side="right") - 1, 0)
    above = np.minimum(below + 1, len(points) - 1)
    offset = places - points[below]
    between = (offset > tolerance) & (above > below)
    fraction = np.divide(
        offset, points[above] - points[below], out=np.zeros(len(places)), where=between
    )
    return position[below], position[above], fraction, within
