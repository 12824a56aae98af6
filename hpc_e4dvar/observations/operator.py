"""Simulating one window's observations on the ranks that own them."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple, Self

import numpy as np

from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.parallel.transpose import CHUNK_VALUES, Transposer

#: More than a run has steps.
_STEPS = np.int64(1 << 40)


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

    def watching(self, steps: list[int]) -> AbstractContextManager[None]:
        """A block in which `see_members` is called for the ascending `steps`.

        Every rank enters it. Ranks talk only at its ends, so `World.together` goes inside it.
        """
        return nullcontext()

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
        # In order of row block and step. Terms on single rows come so.
        keys, self._order = row // self._block * _STEPS + step, None
        if terms.rows.shape[1] > 1 or straddles:
            self._order = keys.argsort(kind="stable")
            keys, step, row = keys[self._order], step[self._order], row[self._order]
        self._keys, self._step, self._row = keys, step, row
        self._values = np.empty((transposer.members.total, len(row)))
        self._runs = np.arange(len(self._values))[:, None]

    def see_rows(self, block: np.ndarray, rows: slice, steps: list[int]) -> None:
        key = rows.start // self._block * _STEPS
        first, last = self._keys.searchsorted((key + steps[0], key + steps[-1] + 1)).tolist()
        if first < last:
            level = np.array(steps).searchsorted(self._step[first:last]) if len(steps) > 1 else 0
            # Run by run, as they lie in memory. `take` would first copy the whole block.
            places = self._runs, level, self._row[first:last] - rows.start
            self._values[:, first:last] = block[places]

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
    """A user's `observe`, which needs whole members, and so is called on the ranks with runs.

    Those learn the distinct rows that are observed at the steps in hand, and hold no more values
    than their states have there. `observe` gets all of a step's rows at once, in ascending order,
    whatever the ranks. Where runs span ranks, each answers for the rows that it holds.
    """

    def __init__(self, transposer: Transposer, terms: Terms, observe: Callable) -> None:
        self._world, self._members = transposer.world, transposer.members
        self._holding = transposer.holding
        self._terms, self._observe, self._size = terms, observe, transposer.rows.size
        # A key is step · size + row. Sorted terms `_firsts[k]` up to `_firsts[k + 1]` have key k.
        keys = (terms.steps.astype(np.int64) * self._size + terms.rows).ravel()
        self._order = keys.argsort(kind="stable")
        self._firsts = np.append(np.flatnonzero(_fresh(keys := keys[self._order])), len(keys))
        self._keys = keys[self._firsts[:-1]]
        self._values = np.empty((self._members.total, len(keys)))

    @contextmanager
    def watching(self, steps: list[int]) -> Iterator[None]:
        world, size = self._world, self._size
        first, last = self._keys.searchsorted([steps[0] * size, (steps[-1] + 1) * size]).tolist()
        own = (world.rank, self._keys[first:last]) if first < last else None
        members = self._members
        asked = world.exchange([own if n else None for n in members.counts.repeat(members.span)])
        self._steps = {step for _, keys in asked for step in np.unique(keys // size).tolist()}
        requests = [(rank, len(keys), *self._held(keys)) for rank, keys in asked]
        del asked
        keys = np.sort(np.concatenate([self._keys[:0], *(r[3] for r in requests)]), kind="stable")
        self._asked = keys[_fresh(keys)]
        self._seen: np.ndarray | None = None
        most = max(len(keys) * len(self._members.own), (last - first) * self._members.total)
        yield
        values, self._seen = self._seen, None
        pieces = int(world.max(np.array([-(-most // CHUNK_VALUES)], np.int64))[0])
        for piece in range(pieces):
            outgoing: list[tuple[int, np.ndarray, np.ndarray] | None] = [None] * world.size
            for rank, count, places, wanted in requests:
                assert values is not None
                low, high = (count * k // pieces for k in (piece, piece + 1))
                part = slice(*places.searchsorted([low, high]))
                answer = values.take(self._asked.searchsorted(wanted[part]), axis=1)
                outgoing[rank] = world.rank, places[part] - low, answer
            if replies := world.exchange(outgoing):
                low, high = (first + (last - first) * k // pieces for k in (piece, piece + 1))
                found = np.empty((members.total, high - low))
                for rank, places, answer in replies:
                    found[members.of(rank), places if members.span > 1 else slice(None)] = answer
                edges = self._firsts[low : high + 1]
                terms = self._order[edges[0] : edges[-1]]
                self._values[:, terms] = found.repeat(np.diff(edges), axis=1)

    def _held(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of `keys` whose rows this rank holds, after their places among them."""
        if not self._holding.spans:
            return np.arange(len(keys)), keys
        places = np.flatnonzero(self._holding.places(keys % self._size) >= 0)
        return places, keys[places]

    def see_members(self, states: np.ndarray, step: int) -> None:
        if step in self._steps:  # even with none of its rows here, since the call is collective
            first, last = self._asked.searchsorted([step * self._size, (step + 1) * self._size])
            index = self._asked[first:last] - step * self._size
            values = self._observe(states, step, index)
            if last - first == len(self._asked):
                self._seen = np.ascontiguousarray(values)
                return
            if self._seen is None:
                self._seen = np.zeros((len(states), len(self._asked)))
            self._seen[:, first:last] = values

    def predictions(self) -> np.ndarray:
        return self._terms.summed(self._values)


def _fresh(keys: np.ndarray) -> np.ndarray:
    """Which of the sorted `keys` differ from the one before."""
    fresh = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=fresh[1:])
    return fresh


def choose_operator(
    transposer: Transposer, terms: Terms, straddles: bool, observe: Callable | None
) -> Operator:
    """The operator for this rank's `terms`, which may be on other ranks if any `straddles`."""
    if observe:
        return UserOperator(transposer, terms, observe)
    return Interpolation(transposer, terms, straddles)
