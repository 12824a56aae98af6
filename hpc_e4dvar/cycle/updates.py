"""Turning row blocks of the background into the analysis."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from hpc_e4dvar.analysis.basis import Basis
from hpc_e4dvar.analysis.frames import combine, on_frame, transform
from hpc_e4dvar.analysis.solve import Solution

#: The rows of a block, and whatever goes with them.
Block = TypeVar("Block", bound=tuple[Any, ...])


@dataclass
class ObservedBlock:
    """Observations that are summed together. How they are grouped never depends on the ranks.

    `predicted` is (runs, observations). `scale` is 1/error, or 0 for one that is not assimilated.
    `anchors` are the rows nearest to them, counted from the start of their row block. Under
    localisation, `coords` are their own places, and `rows` is that block.
    """

    predicted: np.ndarray
    value: np.ndarray
    scale: np.ndarray
    coords: np.ndarray | None = None
    anchors: np.ndarray | None = None
    original: np.ndarray | None = None
    rows: slice | None = None

    @property
    def simulated(self) -> np.ndarray:
        """The predictions in their own units: the `original`, if errors were decorrelated."""
        return self.predicted if self.original is None else self.original


class Update(ABC):
    """The outcome of one iteration on `count` observations, to be applied to each row block."""

    def __init__(self, basis: Basis, solution: Solution, count: int, iteration: int) -> None:
        self.basis = basis
        self.solution = solution
        self.count = count
        self.iteration = iteration
        #: J at the window's background.
        self.first_cost = solution.cost[0]
        self.converged = False
        #: Whether no iteration follows.
        self.last = True
        #: Whether the innovations may be larger than the spread and the errors explain.
        self.surprising = False

    @abstractmethod
    def apply(
        self,
        block: np.ndarray,
        rows: slice,
        observed: ObservedBlock | None = None,
        at: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Analyse (runs, levels, rows) in place, or else values that lie `at` some of the `rows`.

        Returns the analysis at the block's `observed`, and each inflation factor that was used.
        Ranks may help each other here, so the blocks must come from `in_turn`, or from a transpose
        that was given `idle`.
        """

    def idle(self, turns: range) -> None:  # noqa: B027
        """Help the ranks that are at these blocks of theirs, while this one has none."""

    def in_turn(self, blocks: Iterable[Block]) -> Iterable[Block]:
        """Some of this rank's `blocks` in order, with `idle` between. Every rank calls this."""
        return blocks


class GlobalUpdate(Update):
    """One matrix for every row."""

    def apply(
        self,
        block: np.ndarray,
        rows: slice,
        observed: ObservedBlock | None = None,
        at: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        matrix, centre = self.solution.matrix, self.basis.centre
        if matrix is not None:
            transform(block, matrix)
        inflation = np.array([self.solution.inflation])
        if observed is None:
            return np.empty(0), inflation
        weights = on_frame(centre, 1.0) if matrix is None else centre @ matrix
        return combine(observed.simulated, weights), inflation


class Bystander(GlobalUpdate):
    """The update on a rank with no rows, which needs to know only whether it is the `last`."""

    def __init__(self, iteration: int) -> None:
        nothing = np.empty(0)
        basis, solution = Basis(nothing, nothing, nothing, 0), Solution(nothing, (0.0, 0.0))
        super().__init__(basis, solution, 0, iteration)
