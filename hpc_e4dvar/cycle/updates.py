"""Turning row blocks of the background into the analysis."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hpc_e4dvar.analysis.basis import Basis, Moments
from hpc_e4dvar.analysis.frames import (
    combine,
    estimate,
    on_frame,
    transform,
    transform_and_measure,
    with_means,
)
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


class Passage(NamedTuple):
    """How a window's levels go through an update.

    The first runs are `members`, which get a `rotation`, on their frame, afterwards. If the first
    level is only `scored`, its analysed estimate is all that is needed, and its runs may stay.
    """

    members: int
    rotation: np.ndarray | None
    scored: int
    #: Whether the members' spread before the update will be needed.
    relaxes: bool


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
        #: What it was solved from, on the ranks that took part.
        self.moments: Moments | None = None

    @property
    def surprising(self) -> bool:
        """Whether the innovations may be larger than the spread and the errors explain."""
        return self.moments is not None and self.moments.surprising(2 * self.solution.cost[0])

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

    def analyse(
        self,
        parts: Sequence[np.ndarray],
        rows: slice,
        observed: ObservedBlock | None,
        passage: Passage,
        found: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`apply` to (runs, some levels, rows) `parts`, in which the scored levels lie apart.

        `found`, (4, all levels, rows), takes the estimate and spread before, and then those after.
        """
        runs, members = np.concatenate(parts, axis=1), passage.members
        found[0], found[1] = estimate(runs, members)
        outcome = self.apply(runs, rows, observed)
        if passage.rotation is not None:
            transform(runs[:members], passage.rotation)
        found[2], found[3] = estimate(runs, members)
        for levels, part in by_level(parts):
            part[...] = runs[:, levels]
        return outcome

    def idle(self, turns: range) -> None:  # noqa: B027
        """Help the ranks that are at these blocks of theirs, while this one has none."""

    def in_turn(self, blocks: Iterable[Block]) -> Iterable[Block]:
        """Some of this rank's `blocks` in order, with `idle` between. Every rank calls this."""
        return blocks


class GlobalUpdate(Update):
    """One matrix for every row."""

    _weights: tuple[np.ndarray, ...] | None = None

    def apply(
        self,
        block: np.ndarray,
        rows: slice,
        observed: ObservedBlock | None = None,
        at: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.solution.matrix is not None:
            transform(block, self.solution.matrix)
        return self._outcome(observed, self._estimator())

    def analyse(
        self,
        parts: Sequence[np.ndarray],
        rows: slice,
        observed: ObservedBlock | None,
        passage: Passage,
        found: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """As for any update, but in one pass over each level."""
        if (matrix := self.solution.matrix) is None:
            return super().analyse(parts, rows, observed, passage, found)
        if self._weights is None:
            estimator = self._estimator()
            direct = on_frame(estimator, estimator[-1] - np.add.reduce(estimator[:-1]))
            self._weights = with_means(matrix, passage.members, passage.rotation), estimator, direct
        weights, estimator, direct = self._weights
        for levels, part in by_level(parts):
            if levels.stop <= passage.scored:  # a score does not need a frame's last digits
                found[:, 0] = 0.0
                np.matmul(direct, part[:, 0], out=found[2, 0])
            else:
                transform_and_measure(
                    part, weights, passage.members, found[:, levels], passage.relaxes
                )
        return self._outcome(observed, estimator)

    def _estimator(self) -> np.ndarray:
        """The weights on the runs' frame that give the analysed estimate."""
        matrix, centre = self.solution.matrix, self.basis.centre
        return on_frame(centre, 1.0) if matrix is None else centre.dot(matrix)

    def _outcome(
        self, observed: ObservedBlock | None, estimator: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        fitted = np.empty(0) if observed is None else combine(observed.simulated, estimator)
        return fitted, np.array([self.solution.inflation])


def by_level(parts: Sequence[np.ndarray]) -> list[tuple[slice, np.ndarray]]:
    """Each of (runs, some levels, rows) `parts`, after its place among all their levels."""
    placed, first = [], 0
    for part in parts:
        placed.append((slice(first, first := first + part.shape[1]), part))
    return placed


class Bystander(GlobalUpdate):
    """The update on a rank with no rows, which needs to know only whether it is the `last`."""

    def __init__(self, iteration: int) -> None:
        nothing = np.empty(0)
        basis, solution = Basis(nothing, nothing, nothing, 0), Solution(nothing, (0.0, 0.0))
        super().__init__(basis, solution, 0, iteration)
