"""Roots of the correlation exp(−d²/2L²), which turn white noise into fields of unit variance."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.taper import Taper
from hpc_e4dvar.grid.variables import Axis

#: Longer axes must be evenly spaced, so that no dense matrix is needed.
DENSE_POINTS = 2048
#: Evenly spaced axes longer than this are filtered, which is then the faster way.
FILTERED_POINTS = 512
#: Up to this many positions, a correlation by true distance is exact.
EXACT_POINTS = 1024

#: Multiplies (members, *shape) fields along one dimension by a root, or by its transpose.
Smoother = Callable[[np.ndarray, int, bool], np.ndarray]


def along_axis(axis: Axis, length: float) -> Smoother:
    """The root along one axis, with `length` in its units."""
    points, gaps = axis.points, np.abs(np.diff(axis.points))
    period = 360.0 if axis.kind == "longitude" else axis.period
    if len(points) > FILTERED_POINTS and np.allclose(gaps, gaps[0], rtol=1e-4):
        wraps = period is not None and math.isclose(period, gaps[0] * len(points), rel_tol=1e-4)
        return _filter(len(points), length / gaps[0], wraps)
    if period is None:
        return dense(axis.name, points[:, None], length)
    # Chords of a circle keep the matrix positive for any length.
    angle = 2 * np.pi / period * points
    return dense(axis.name, period / 2 / np.pi * np.c_[np.cos(angle), np.sin(angle)], length)


def dense(name: str, coords: np.ndarray, length: float) -> Smoother:
    """The symmetric root between (points, dimensions) Cartesian `coords`."""
    if len(coords) > DENSE_POINTS:
        raise InputError(
            f"ensemble.correlation: '{name}' has {len(coords)} unevenly spaced points, and the "
            f"limit is {DENSE_POINTS}. Give the model a correlate() method instead."
        )
    squares = sum((column[:, None] - column) ** 2 for column in coords.T)
    values, vectors = np.linalg.eigh(np.exp(-squares / (2 * length**2)))
    return partial(_multiply, vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)


def by_distance(arrays: Sequence[np.ndarray], spherical: bool, length: float) -> Smoother:
    """The root between the positions `arrays`, along all the dimensions in which they vary.

    If `spherical` they are longitude and latitude, and `length` is in km, along chords.
    Values with no position stay independent.
    """
    arrays = np.broadcast_arrays(*arrays)
    across = [i for i, size in enumerate(arrays[0].shape) if size > 1]
    coords = np.column_stack([array.ravel() for array in arrays])
    known = np.flatnonzero(np.isfinite(coords).all(axis=1))
    points = Taper(length, great_circle=spherical).embed(coords[known]).T
    if len(known) <= EXACT_POINTS or points.shape[1] > 3:
        exact = dense("coordinates", points, length)

        def root(fields: np.ndarray, transpose: bool) -> np.ndarray:
            return exact(np.ascontiguousarray(fields.T), 1, transpose).T if len(known) else fields
    else:
        from hpc_e4dvar.grid.convolution import Convolution  # which loads a kernel

        root = Convolution(points / length)

    def smooth(field: np.ndarray, position: int, transpose: bool) -> np.ndarray:
        moved = [position + i for i in across], range(len(across))
        result = np.moveaxis(field, *moved).copy()
        flat = result.reshape(len(coords), -1)
        flat[known] = root(flat[known], transpose)
        return np.moveaxis(result, *moved[::-1])

    return smooth


def _multiply(root: np.ndarray, field: np.ndarray, position: int, transpose: bool) -> np.ndarray:
    if position == field.ndim - 1:
        return (field.reshape(-1, len(root)) @ root).reshape(field.shape)
    return (root @ field.reshape(-1, len(root), math.prod(field.shape[position + 1 :]))).reshape(
        field.shape
    )


def _filter(count: int, length: float, wraps: bool) -> Smoother:
    """The root by FFT. An axis with ends is padded, and its variance is restored near them."""
    total = count if wraps else 1 << int(count + min(6 * length, count)).bit_length()
    distance = np.minimum(np.arange(total), total - np.arange(total))
    gain = np.sqrt(np.maximum(np.fft.rfft(np.exp(-0.5 * (distance / length) ** 2)).real, 0))
    squared = np.fft.rfft(np.fft.irfft(gain, total) ** 2)
    scale = np.fft.irfft(squared * np.fft.rfft(np.ones(count), total), total)[:count] ** -0.5

    def smooth(field: np.ndarray, position: int, transpose: bool) -> np.ndarray:
        field = np.moveaxis(field, position, -1)
        spectrum = np.fft.rfft(field * scale if transpose else field, total)
        field = np.fft.irfft(spectrum * gain, total)[..., :count]
        return np.moveaxis(field if transpose else field * scale, -1, position)

    return smooth
