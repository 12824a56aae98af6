"""Move a global field from one latitude–longitude grid to another."""

import numpy as np
from scipy.interpolate import CubicSpline


def regrid(
    values: np.ndarray,
    latitude: np.ndarray,
    longitude: np.ndarray,
    new_latitude: np.ndarray,
    new_longitude: np.ndarray,
    sign: int,
) -> np.ndarray:
    """(latitudes, longitudes) `values` at new points. All axes increase, and are in radians.

    Each meridian is joined to the one opposite to make a circle, so the poles need no values of
    their own, and any that they have serve scalars only: producers disagree on a wind's direction
    there. `sign` is 1 for a scalar and −1 for a wind component, which flips over a pole.
    """
    width = new_longitude[1] - new_longitude[0]
    rows = _resample(values.T, longitude, new_longitude, width).T
    inner = np.abs(latitude) < np.pi / 2 - 1e-5
    near = inner if sign < 0 else np.full(len(latitude), True)
    far = sign * np.roll(rows[inner][::-1], len(new_longitude) // 2, axis=1)
    circle = np.concatenate([latitude[near], np.pi - latitude[inner][::-1]])
    return _resample(np.concatenate([rows[near], far]), circle, new_latitude.ravel(), width)


def _resample(values: np.ndarray, angles: np.ndarray, at: np.ndarray, width: float) -> np.ndarray:
    """A periodic spline along the first axis, averaged over `width` if the data are finer."""
    spline = CubicSpline(
        np.append(angles, angles[0] + 2 * np.pi),
        np.concatenate([values, values[:1]]),
        bc_type="periodic",
    )
    samples = max(1, int(np.ceil(width * len(angles) / (2 * np.pi) - 0.1)))
    offsets = width * ((np.arange(samples) + 0.5) / samples - 0.5)
    return np.mean([spline(at + offset) for offset in offsets], axis=0)
