"""Simulating one window's observations on the ranks that own them."""

from collections.abc import Callable

import numpy as np

from hpc_e4dvar.boundary.calls import Inside
from hpc_e4dvar.errors import Error, InputError, RunError, locate_cause
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.parallel.layout import MemberLayout, RowLayout
from hpc_e4dvar.parallel.world import World


def _interpolated(observations: Located, terms: np.ndarray) -> np.ndarray:
    """(runs, observations) from the (runs, observations · terms) values at their stencils' rows."""
    count = observations.rows.shape[1]
    if count == 1:
        return terms
    return sum(terms[:, k::count] * observations.weights[:, k] for k in range(count))  # type: ignore[return-value]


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

    def __init__(
        self, world: World, layout: RowLayout, runs: int, observations: Located, straddles: bool
    ) -> None:
        self._world, self._block, self._observations = world, layout.block, observations
        self._straddles = straddles
        step, row = observations.step.repeat(observations.rows.shape[1]), observations.rows.ravel()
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
        if observations.rows.shape[1] > 1 or straddles:
            self._order = np.lexsort((step, row // self._block))
            step, row = step[self._order], row[self._order]
        self._step, self._row, self._block_of = step, row, row // self._block
        self._values = np.empty((runs, len(row)))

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
        return _interpolated(self._observations, values)


def _unsorted(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    result = np.empty(values.shape)
    result[:, order] = values
    return result


class ModelOperator(Operator):
    """The model's own `observe`. It needs whole members, so every rank learns every row."""

    def __init__(
        self, world: World, members: MemberLayout, observations: Located, observe: Callable
    ) -> None:
        self._world, self._observations, self._observe = world, observations, observe
        self._own = members.own
        terms = observations.step.repeat(observations.rows.shape[1]), observations.rows.ravel()
        steps, rows = zip(*world.allgather(terms), strict=True)
        self._step, self._row = np.concatenate(steps), np.concatenate(rows)
        self._ends = np.cumsum([len(part) for part in rows])
        self._values = np.empty((len(members.own), len(self._row)))

    def see_members(self, states: np.ndarray, step: int) -> None:
        which = np.flatnonzero(self._step == step)
        if not len(which) or not len(states):
            return
        index, inverse = np.unique(self._row[which], return_inverse=True)
        try:
            with Inside("the observation operator", step):
                values = np.asarray(self._observe(states, step, index), dtype=float)
        except Error:
            raise
        except Exception as error:
            raise RunError(
                f"the model's observe() failed at step {step}: {locate_cause(error)}"
            ) from error
        if values.shape != (len(states), len(index)):
            raise InputError(
                f"model: observe() returned shape {values.shape}, not {(len(states), len(index))}."
            )
        if not (good := np.isfinite(values).all(axis=1)).all():
            member = self._own[good.argmin()]
            raise RunError(
                f"the model's observe() is not finite for member {member} at step {step}."
            )
        self._values[:, which] = values[:, inverse]

    def predictions(self) -> np.ndarray:
        shares = np.split(self._values, self._ends[:-1], axis=1)
        return _interpolated(self._observations, np.vstack(self._world.exchange(shares)))
