"""The observations within reach of a point, and their Gaspari–Cohn weights.

Observations are sorted into cells at least as wide as the taper's reach, so a point looks into
three cells along each axis. The cells depend on the taper alone and the sort is stable.
Neighbours therefore come in the same order whichever distant observations the index holds.
Only occupied cells take memory: an axis without a period wraps after 2¹⁵ or more cells, which
adds candidates at worst.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba import types

from hpc_e4dvar.analysis.local.lanes import (
    WIDTH,
    absolute,
    floats,
    fma,
    if_less,
    inner,
    read,
    splat,
    sqrt,
    stamped,
    write,
)
from hpc_e4dvar.compiled import kernel
from hpc_e4dvar.grid.taper import EARTH_RADIUS, Taper

_INDEXED = 3  # horizontal axes that have cells; further ones count only in the distance
_RUNS = 2 * 3**_INDEXED


class Index(NamedTuple):
    """Observations sorted by cell."""

    keys: np.ndarray  # (p,) each one's cell, ascending
    order: np.ndarray  # (p,) its place in the caller's arrays
    positions: np.ndarray  # (axes, p + WIDTH), padded for whole reads
    periods: np.ndarray  # (axes,)
    axes: np.ndarray  # (indexed,) the axes that have cells
    widths: np.ndarray  # (indexed,) of a cell
    cells: np.ndarray  # (indexed,) how many; one more holds the points with no position
    reach: float  # horizontal, along a straight line
    radius: float
    vertical_radius: float  # 0 for none
    great_circle: bool


_INTS, _FLOATS = types.int64[::1], types.float64[::1]
INDEX = types.NamedTuple(
    [_INTS, _INTS, types.float64[:, ::1], _FLOATS, _INTS, _FLOATS, _INTS]
    + [types.float64] * 3
    + [types.boolean],
    Index,
)


class Neighbours(NamedTuple):
    """The result of the latest search, and what the next one can reuse."""

    found: np.ndarray  # observations
    roots: np.ndarray  # square roots of their weights
    gaps: np.ndarray  # scratch
    cell: np.ndarray  # (indexed + 1,) the point's cell along each axis, then the count of runs
    runs: np.ndarray  # start and stop of each run of candidates


@lru_cache(maxsize=16)
def _cells(taper: Taper, count: int) -> tuple[Any, ...]:
    """The part of an `Index` that needs no observations, for `count` axes."""
    reaches, periods = taper.axes(count)
    horizontal = count - (taper.vertical_radius is not None)
    axes = [*range(min(horizontal, _INDEXED)), *range(horizontal, count)]
    most = 2 ** min(60 // len(axes), 30)
    cells = np.array([max(int(min(periods[axis] / reaches[axis], most)), 1) for axis in axes])
    widths = np.where(periods[axes] < np.inf, periods[axes] / cells, reaches[axes])
    lengths = float(reaches[0]), float(taper.radius), float(taper.vertical_radius or 0)
    return periods, np.array(axes), widths, cells, *lengths, bool(taper.great_circle)


def build_index(taper: Taper, coords: np.ndarray) -> Index:
    """Index observations at (p, dimensions) coordinates."""
    positions = taper.embed(coords)
    cells = _cells(taper, len(positions))
    keys = _keys(positions, *cells[1:4])
    order = keys.argsort(kind="stable")
    padded = np.zeros((len(positions), len(order) + WIDTH))
    padded[:, : len(order)] = positions.take(order, axis=1)
    return Index(keys[order], order, padded, *cells)


@inner
def _cell(position: float, width: float, cells: int) -> int:
    if math.isnan(position):
        return cells
    return math.floor(min(max(position / width, -1e18), 1e18)) % cells


@kernel("int64[::1](float64[:, ::1], int64[::1], float64[::1], int64[::1])")
def _keys(
    positions: np.ndarray, axes: np.ndarray, widths: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    keys = np.empty(positions.shape[1], np.int64)
    for point in range(len(keys)):
        key = 0
        for k in range(len(axes)):
            key = key * (cells[k] + 1) + _cell(positions[axes[k], point], widths[k], cells[k])
        keys[point] = key
    return keys


@inner
def new_neighbours(index: Index, count: int) -> Neighbours:
    """Room for `count` observations. Pages that no search reaches are never touched."""
    cell = np.empty(len(index.axes) + 1, np.int64)
    cell[0] = -1
    found, runs = np.empty(count + 1, np.int64), np.empty(2 * _RUNS, np.int64)
    return Neighbours(found, floats(count), floats(count), cell, runs)


@inner
def _first_from(keys: np.ndarray, key: int) -> int:
    low, high = 0, len(keys)
    while low < high:
        middle = (low + high) >> 1
        if keys[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def _list_runs(keys: np.ndarray, cells: np.ndarray, cell: np.ndarray, runs: np.ndarray) -> int:
    """List the observations in and around `cell`. Along the last axis they are consecutive."""
    last = len(cells) - 1
    size, centre = cells[last], cell[last]
    if size <= 3 or centre == size:
        spans = ((0, size + 1), (0, 0))
    elif centre == 0:
        spans = ((0, 2), (size - 1, size + 1))
    elif centre == size - 1:
        spans = ((0, 1), (size - 2, size + 1))
    else:
        spans = ((centre - 1, centre + 2), (size, size + 1))
    lines = 1
    for k in range(last):
        lines *= min(cells[k], 3)
    count = 0
    for line in range(lines):
        key, digits = 0, line
        for k in range(last):
            choices = min(cells[k], 3)
            key = (key + (cell[k] - 1 + digits % choices) % cells[k]) * (cells[k + 1] + 1)
            digits //= choices
        for start, stop in spans:
            if start < stop:
                runs[2 * count] = _first_from(keys, key + start)
                runs[2 * count + 1] = _first_from(keys, key + stop)
                count += 1
    return count


@inner
def _taper(distances: np.ndarray, count: int, radius: float) -> None:
    """Replace distances by the square root of the Gaspari–Cohn function.

    The outer piece is factored, (2 − z)⁴(z² + 2z − ½)/12z, to stay positive up to its zero.
    """
    for start in range(0, count, WIDTH):
        z = read(distances, start) / radius * 2.0
        near = fma(z * z, fma(z, fma(z, fma(z, -0.25, 0.5), 0.625), -5 / 3), 1.0)
        square = (2.0 - z) * (2.0 - z)
        far = square * square * fma(z, z + 2.0, -0.5) / (12.0 * z)
        write(distances, start, sqrt(if_less(z, 1.0, near, if_less(z, 2.0, far, 0.0))))


@inner
def _enter(index: Index, points: np.ndarray, point: int, neighbours: Neighbours) -> bool:
    """List the candidates for a column of `points`. Returns whether they are new."""
    cell, moved = neighbours.cell, False
    for k in range(len(index.axes)):
        here = _cell(points[index.axes[k], point], index.widths[k], index.cells[k])
        moved |= here != cell[k]
        cell[k] = here
    if moved:
        cell[-1] = _list_runs(index.keys, index.cells, cell, neighbours.runs)
    return moved


@inner
def search(index: Index, points: np.ndarray, point: int, neighbours: Neighbours) -> int:
    """Fill `neighbours` for a column of `points`, (axes, count), and return how many there are."""
    found, roots, gaps, cell, runs = neighbours
    positions, periods = index.positions, index.periods
    _enter(index, points, point, neighbours)
    horizontal = len(positions) - (index.vertical_radius > 0)
    limit = index.reach * index.reach
    count = 0
    for run in range(cell[-1]):
        first, length = runs[2 * run], runs[2 * run + 1] - runs[2 * run]
        for start in range(0, length, WIDTH):
            squares = splat(0.0)
            for axis in range(horizontal):
                others = read(positions, axis * positions.shape[1] + first + start)
                gap = absolute(others - points[axis, point])
                around = periods[axis] - gap
                gap = if_less(around, gap, around, gap)
                squares = fma(gap, gap, squares)
            write(gaps, start, squares)
        for k in range(length):
            square, slot = gaps[k], np.uint64(count)
            found[slot], roots[slot] = first + k, square
            count += square <= limit

    for start in range(0, count, WIDTH):
        write(roots, start, sqrt(read(roots, start)))
    if index.great_circle:
        for k in range(count):
            roots[k] = 2 * EARTH_RADIUS * math.asin(min(roots[k] / (2 * EARTH_RADIUS), 1.0))
    _taper(roots, count, index.radius)
    if index.vertical_radius > 0:
        for k in range(count):
            height = abs(positions[horizontal, found[k]] - points[horizontal, point])
            gaps[k] = 0.0 if math.isnan(height) else height
        _taper(gaps, count, index.vertical_radius)
        for k in range(count):
            roots[k] *= gaps[k]

    order, kept = index.order, 0
    for k in range(count):
        root, slot = roots[k], np.uint64(kept)
        found[slot], roots[slot] = order[np.uint64(found[k])], root
        kept += root > 0
    return kept


_POINTS = types.Array(types.float64, 2, "C", readonly=True)
_COUNTING: Any = _INTS(INDEX, _POINTS)


@kernel(_COUNTING)
@stamped
def count_neighbours(index: Index, points: np.ndarray) -> np.ndarray:
    """How many observations reach each column of `points`."""
    counts, neighbours = np.empty(points.shape[1], np.int64), new_neighbours(index, len(index.keys))
    for point in range(len(counts)):
        counts[point] = search(index, points, point, neighbours)
    return counts


@kernel(_COUNTING)
@stamped
def candidates(index: Index, points: np.ndarray) -> np.ndarray:
    """The observations in and around the cells of `points`, each once, and each cell's in order."""
    count, neighbours = 0, new_neighbours(index, np.intp(0))
    seen, found = np.zeros(len(index.keys), np.bool_), np.empty(len(index.keys), np.int64)
    for point in range(points.shape[1]):
        if _enter(index, points, point, neighbours):
            for run in range(neighbours.cell[-1]):
                for k in range(neighbours.runs[2 * run], neighbours.runs[2 * run + 1]):
                    if not seen[k]:
                        seen[k], found[count] = True, index.order[k]
                        count += 1
    return found[:count]
