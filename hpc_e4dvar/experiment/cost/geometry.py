"""What a grid takes on each rank, since every rank holds its geometry whole."""

import math
from typing import NamedTuple

import numpy as np

from hpc_e4dvar.grid.state import Grid

_ARRAYS = ("lower", "upper", "weight", "mask", "longitude", "latitude", "x", "y", "vertical")


class Extent(NamedTuple):
    """A grid has `arrays` bytes of arrays, and so many horizontal `points` that no axes give.

    Its `largest` variable has so many values.
    """

    arrays: int
    points: int
    largest: int


def extent_of(grid: Grid) -> Extent:
    """An array that variables share is counted once."""
    given: list[object] = [grid.coordinates]
    surfaces = {}
    for variable in grid.variables.values():
        given += [getattr(variable, name) for name in _ARRAYS]
        given += [variable.cells, *(variable.outline or ())]
        given += [axis.values for axis in variable.axes]
        for first in (variable.longitude, variable.x):
            if first is not None:
                surfaces[id(first)] = _distinct(np.asarray(first))
    arrays = {id(own): own for own in given if isinstance(own, np.ndarray)}.values()
    return Extent(
        sum(_distinct(own) * own.itemsize for own in arrays),
        sum(surfaces.values()),
        max(variable.size for variable in grid.variables.values()),
    )


def _distinct(array: np.ndarray) -> int:
    """Its values, without the repeats of a broadcast."""
    return math.prod(n for n, stride in zip(array.shape, array.strides, strict=True) if stride)
