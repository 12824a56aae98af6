"""Simulating one window's observations on the ranks that own them."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.parallel.transpose import Transposer


class Terms(NamedTuple):
    """Each observation as Σ weights · state[rows] at the `steps`. All are (observations, terms)."""

    steps: np.ndarray
    rows: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, observations: Located) -> Self:
        """For observations that lie on steps."""
        steps = observations.step[:, None].repeat(observations.rows.shape[1], axis=1)
        return cls(steps, observations.rows, observations.weights)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """(runs, observations) from the (runs, observations · terms) `values` of the terms."""
        count = self.rows.shape[1]
        if count == 1:
            return values
        return sum(values[:, k::count] * self.weights[:, k] for k in range(count))  # type: ignore[return-value]


class Operator:
    """Sees each level go by, as members and then as row blocks, and ends with the predictions."""

    def see_members(self, states: np.ndarray, step: int) -> None:
        """Look at this rank's (runs, size) states."""

    def see_rows(self, block: np.ndarray, rows: slice, steps: list[int]) -> None:
        """Look at (all runs, steps, rows)."""

    def predictions(self) -> np.ndarray:
        """(all runs, this rank's observations). Every rank calls this."""
        raise NotImplementedError


class Interpolation(Operator):
    """Linear interpolation in row blocks. Only values on another rank's rows travel."""

    def __init__(self, transposer: Transposer, terms: Terms, straddles: bool) -> None:
        world, layout = transposer.world, transposer.rows
        self._world, self._block = world, layout.block
        self._terms, self._straddles = terms, straddles
        step, row = terms.steps.ravel(), terms.rows.ravel()
        if straddles:
            owner = layout.owner(row)
            self._asked = np.argsort(owner, kind="stable")
            outgoing: list[tuple[int, np.ndarray, np.ndarray] | None] = [None] * world.size
            for rank in np.unique(owner):
                outgoing[rank] = world.rank, step[owner == rank], row[owner == rank]
            self._requests = world.exchange(outgoing)
            step = np.concatenate([step[:0], *(request[1] for request in self._requests)])
            row = np.concatenate([row[:0], *(request[2] for request in self._requests)])
        self._order = None
        if terms.rows.shape[1] > 1 or straddles:
            self._order = np.lexsort((step, row // self._block))
            step, row = step[self._order], row[self._order]
        self._step, self._row, self._block_of = step, row, row // self._block
        self._values = np.empty((transposer.members.total, len(row)))

    def see_rows(self, block: np.ndarray, rows: slice, steps: list[int]) -> None:
        number = rows.start // self._block
        first, last = np.searchsorted(self._block_of, [number, number + 1])
        part = slice(*first + np.searchsorted(self._step[first:last], [steps[0], steps[-1] + 1]))
        level, row = np.searchsorted(steps, self._step[part]), self._row[part] - rows.start
        if len(steps) == 1:
            self._values[:, part] = block[:, 0].take(row, axis=1)
        else:
            self._values[:, part] = block[:, level, row]

    def predictions(self) -> np.ndarray:
        values = self._values if self._order is None else _unsorted(self._values, self._order)
        if self._straddles:
            outgoing: list[np.ndarray | None] = [None] * self._world.size
            first = 0
            for rank, _, row in self._requests:
                outgoing[rank], first = values[:, first : first + len(row)], first + len(row)
            replies = np.hstack([values[:, :0], *self._world.exchange(outgoing)])
            values = _unsorted(replies, self._asked)
        return self._terms.summed(values)


def _unsorted(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    result = np.empty(values.shape)
    result[:, order] = values
    return result


class UserOperator(Operator):
    """A user's `observe`. It needs whole members, so every rank learns every row."""

    def __init__(self, transposer: Transposer, terms: Terms, observe: Callable) -> None:
        self._world, self._terms, self._observe = transposer.world, terms, observe
        own = terms.steps.ravel(), terms.rows.ravel()
        steps, rows = zip(*self._world.allgather(own), strict=True)
        self._step, self._row = np.concatenate(steps), np.concatenate(rows)
        self._ends = np.cumsum([len(part) for part in rows])
        self._values = np.empty((len(transposer.members.own), len(self._row)))

    def see_members(self, states: np.ndarray, step: int) -> None:
        which = np.flatnonzero(self._step == step)
        if len(which) and len(states):
            index, inverse = np.unique(self._row[which], return_inverse=True)
            self._values[:, which] = self._observe(states, step, index)[:, inverse]

    def predictions(self) -> np.ndarray:
        shares = np.split(self._values, self._ends[:-1], axis=1)
        return self._terms.summed(np.vstack(self._world.exchange(shares)))


def choose_operator(
    transposer: Transposer, terms: Terms, straddles: bool, observe: Callable | None
) -> Operator:
    """The operator for this rank's `terms`, which may be on other ranks if any `straddles`."""
    if observe:
        return UserOperator(transposer, terms, observe)
    return Interpolation(transposer, terms, straddles)
