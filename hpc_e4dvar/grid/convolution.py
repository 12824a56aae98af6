"""A root of the correlation exp(−d²/2L²) between any points, which stores no matrix.

White noise is put on knots, and each point sums it with the weights exp(−d²/L²) (Higdon 2002,
"Space and space-time modeling using process convolutions"). Each sum is scaled to unit variance.
"""

import itertools
import math

import numpy as np

from hpc_e4dvar.compiled import kernel

_REACH = 2.25  # in lengths: the weights end there
_LATTICE = 0.9  # the same: knots this far apart leave a ripple under 1% in the correlation
_THINNED = 0.3  # the same: the side of a box in which one point is kept as a knot
_BITS = 21  # for each axis of a box's key


class Convolution:
    """Between Cartesian `points`, (points, 2 or 3), which are given in units of the length.

    The knots are a lattice about the points, so that edges and uneven spacing have no effect.
    A square root has only one random number for each point, though. Where the lattice would need
    more, the knots are points themselves, thinned and weighted by the area that each stands for.
    """

    def __init__(self, points: np.ndarray) -> None:
        flat = points.shape[1] < 3
        points = np.pad(points - points.min(axis=0), ((0, 0), (0, 3 - points.shape[1])))
        finest = points.max() / 2 ** (_BITS - 1)
        self._side = max(_REACH, finest)
        self._order, self._points = self._sorted(points)
        knots = _lattice(points, flat) if finest < _LATTICE else None
        on_lattice = knots is not None
        if knots is None:
            knots = points[np.unique(_keys(points, max(_THINNED, finest)), return_index=True)[1]]
            knots = knots if finest < _THINNED else points
        self._knots = self._sorted(knots)[1]
        area = np.ones((len(knots), 1))
        if not on_lattice:
            area /= _sums(*self._knots, *self._knots, area, 2.0)
        self._area = np.sqrt(area)
        self._scale = _sums(*self._points, *self._knots, area, 2.0) ** -0.5

    def _sorted(self, points: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        keys = _keys(points, self._side)
        order = np.argsort(keys, kind="stable")
        return order, (points[order], keys[order])

    def __call__(self, fields: np.ndarray, transpose: bool) -> np.ndarray:
        """The root, or its transpose, times (points, fields)."""
        result, knots = np.zeros(fields.shape), len(self._area)
        if transpose:
            given = np.ascontiguousarray(fields[self._order] * self._scale)
            result[:knots] = self._area * _sums(*self._knots, *self._points, given, 1.0)
        else:
            given = np.ascontiguousarray(fields[:knots] * self._area)
            result[self._order] = self._scale * _sums(*self._points, *self._knots, given, 1.0)
        return result


def _keys(points: np.ndarray, side: float) -> np.ndarray:
    """A number for the box of that `side` in which each point lies."""
    x, y, z = np.floor(points.T / side + 8.5).astype(np.int64)
    return (z << _BITS | y) << _BITS | x


def _lattice(points: np.ndarray, flat: bool) -> np.ndarray | None:
    """The knots within two steps of any point's nearest, unless they outnumber the points."""
    keys = np.unique(_keys(points, _LATTICE))
    for axis in range(3 - flat):
        keys = np.unique(keys[:, None] + (np.arange(-2, 3) << axis * _BITS))
        if len(keys) > len(points):
            return None
    return _LATTICE * ((keys[:, None] >> _BITS * np.arange(3) & (1 << _BITS) - 1) - 8.0)


_ROWS = np.array(
    [(z << 2 * _BITS) + (y << _BITS) for z, y in itertools.product((-1, 0, 1), repeat=2)]
)


@kernel()
def _sums(
    targets: np.ndarray,
    target_keys: np.ndarray,
    sources: np.ndarray,
    source_keys: np.ndarray,
    values: np.ndarray,
    sharpness: float,
) -> np.ndarray:
    """Σ exp(−sharpness · d²) · values, over the sources within reach of each target."""
    sums, spans = np.zeros((len(targets), values.shape[1])), np.empty((len(_ROWS), 2), np.int64)
    for i in range(len(targets)):
        if i == 0 or target_keys[i] != target_keys[i - 1]:
            for row in range(len(_ROWS)):
                spans[row, 0] = np.searchsorted(source_keys, target_keys[i] + _ROWS[row] - 1)
                spans[row, 1] = np.searchsorted(source_keys, target_keys[i] + _ROWS[row] + 2)
        x, y, z = targets[i, 0], targets[i, 1], targets[i, 2]
        for row in range(len(_ROWS)):
            for j in range(spans[row, 0], spans[row, 1]):
                squared = (sources[j, 0] - x) ** 2 + (sources[j, 1] - y) ** 2
                squared += (sources[j, 2] - z) ** 2
                if squared < _REACH**2:
                    weight = math.exp(-sharpness * squared)
                    for k in range(values.shape[1]):
                        sums[i, k] += weight * values[j, k]
    return sums
