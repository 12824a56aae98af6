"""A few directions in the state's space, of which each rank holds its rows."""

from collections.abc import Callable

import numpy as np

from hpc_e4dvar.parallel.exact import ExactSum, allreduce
from hpc_e4dvar.parallel.transpose import sharing
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.variational.covariance import Root


class Subspace(Root):
    """Ψ, whose columns are `size` directions of `length` rows. Every rank calls each method.

    `blocks` has a (size, rows) array for each of this rank's row blocks.
    """

    def __init__(self, world: World, size: int, length: int, blocks: list[np.ndarray]) -> None:
        self.size, self._world, self._transposer = size, world, sharing(world, size, length)
        self.blocks = [np.ascontiguousarray(block) for block in blocks]
        self._rows = self._transposer.rows

    def apply(self, control: np.ndarray) -> np.ndarray:
        own = np.concatenate([np.empty(0), *(control @ block for block in self.blocks)])
        return np.concatenate(self._world.allgather(own))

    def transpose(self, sensitivity: np.ndarray) -> np.ndarray:
        total = ExactSum((self.size,))
        for rows, block in zip(self._rows.blocks(), self.blocks, strict=True):
            total.add(block @ sensitivity[rows])
        return allreduce(self._world, [total])[0]

    def combined(self, matrix: np.ndarray) -> "Subspace":
        """Ψ matrix."""
        blocks = [matrix.T @ block for block in self.blocks]
        return Subspace(self._world, matrix.shape[1], self._rows.size, blocks)

    def weighted(self, weights: np.ndarray | None) -> "Subspace":
        """diag(weights) Ψ, for the `weights` of this rank's rows."""
        if weights is None:
            return self
        parts = (weights[self._rows.local(rows)] for rows in self._rows.blocks())
        blocks = [block * part for block, part in zip(self.blocks, parts, strict=True)]
        return Subspace(self._world, self.size, self._rows.size, blocks)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Subspace":
        """The directions after `function`, which each rank applies to its (count, length) share."""
        transposer = self._transposer
        held = np.empty((len(transposer.members.own), 1, self._rows.size))
        slots = transposer.blocks(held, read=False, write=True)
        for (_, slot), block in zip(slots, self.blocks, strict=True):
            slot[:, 0] = block
        with self._world.together():
            if len(held):
                held[:, 0] = function(held[:, 0])
        blocks = [block[:, 0].copy() for _, block in transposer.blocks(held)]
        return Subspace(self._world, self.size, self._rows.size, blocks)

    def inner(self, other: "Subspace") -> np.ndarray:
        """Ψᵀ other."""
        total = ExactSum((self.size, other.size))
        for own, theirs in zip(self.blocks, other.blocks, strict=True):
            total.add(own @ theirs.T)
        return allreduce(self._world, [total])[0]
