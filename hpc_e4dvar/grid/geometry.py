"""Where a variable's values lie: what interpolation, localisation and perturbations ask.

A new kind of grid is a subclass of `Geometry`, and a case in `Grid` that chooses it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpc_e4dvar.grid.smoothers import Smoother
from hpc_e4dvar.grid.stencil import Stencil
from hpc_e4dvar.grid.variables import Axis


class Factor(NamedTuple):
    """One factor of a correlation's root, which `build` makes for the length called `name`.

    It acts on the variable's array from `dimension` on. Factors of one name are built once.
    """

    name: str
    dimension: int
    build: Callable[[float], Smoother]


class Geometry(ABC):
    """The places of one variable's values. Rows count from its first value, last index fastest."""

    #: The shape of the variable's array, which need not say anything about places.
    shape: tuple[int, ...]
    #: The coordinates by which an observation gives its place.
    coordinates: Sequence[Axis]
    #: The kind and period of each horizontal coordinate of `positions`. Empty if it has no place.
    horizontal: list[tuple[str, float | None]]
    #: Whether the values have vertical positions.
    vertical: bool

    @abstractmethod
    def stencil(self, places: Sequence[np.ndarray], count: int, first_row: int) -> Stencil:
        """How to interpolate to `count` places, given by an array for each of `coordinates`."""

    @abstractmethod
    def positions(self, rows: slice, horizontal: bool, vertical: bool) -> list[np.ndarray]:
        """The horizontal coordinates of `rows` and then the vertical, as far as asked and known."""

    @abstractmethod
    def factors(self) -> list[Factor]:
        """The factors whose product is a root of the correlation between the values."""
