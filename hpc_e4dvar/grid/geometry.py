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
    It correlates along the dimensions that it `spans`, if those are not just its own. One number
    for all axes is its length only `by_default`.
    """

    name: str
    dimension: int
    build: Callable[[float], Smoother]
    spans: Sequence[int] = ()
    by_default: bool = True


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
    #: The name of each of `horizontal`, and the axes among them that only count points.
    directions: Sequence[str] = ()
    counted: Sequence[str] = ()
    #: The units and direction of the vertical positions.
    upright: Axis | None = None
    #: Whether some horizontal positions are unknown, and so NaN.
    unplaced = False

    def given(self, has: Callable[[Axis], bool]) -> "Geometry":
        """The same, with the `coordinates` that suit a table which `has` only some columns."""
        return self

    def level_gap(self) -> float:
        """The least distance between two levels of a column. Infinite if it has not two."""
        points = self.upright.points if self.upright else np.zeros(0)
        return float(np.abs(np.diff(points)).min(initial=np.inf))

    @abstractmethod
    def stencil(self, places: Sequence[np.ndarray], count: int, first_row: int) -> Stencil:
        """How to interpolate to `count` places, given by an array for each of `coordinates`."""

    @abstractmethod
    def positions(self, rows: slice, horizontal: bool, vertical: bool) -> list[np.ndarray]:
        """The horizontal coordinates of `rows` and then the vertical, as far as asked and known."""

    @abstractmethod
    def factors(self) -> list[Factor]:
        """The factors whose product is a root of the correlation between the values."""

    @abstractmethod
    def distance_factors(self) -> list[Factor]:
        """The factors for a horizontal length by true distance, in place of those they span."""
