"""A user's observation operator: the model's `observe`, or a function that is configured."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hpc_e4dvar.coupling.calls import called
from hpc_e4dvar.coupling.registry import find_class
from hpc_e4dvar.coupling.roster import Run
from hpc_e4dvar.errors import Error, Hung, InputError, RunError


@dataclass(frozen=True)
class Observer:
    """`function(states, step, index)` stands for `states[:, index]`. It may have an `adjoint`."""

    name: str
    function: Callable
    adjoint: Callable | None = None

    def values(
        self, states: np.ndarray, step: int, index: np.ndarray, copy: bool = True
    ) -> np.ndarray:
        """(runs, len(index)) values for (runs, size) `states`."""
        shape = len(states), len(index)
        return called(
            self.name, self.function, shape, states, step, index, steps=(step,), copy=copy
        )

    def each(
        self,
        runs: Sequence[Run],
        drop: Callable[[Run, Error], None],
        states: np.ndarray,
        step: int,
        index: np.ndarray,
    ) -> np.ndarray:
        """`values` for `runs`. Those for which it fails are handed to `drop`, and get zeros."""
        if isinstance(values := self._attempt(states, step, index), RunError):
            if len(runs) > 1:
                halves = slice(len(runs) // 2), slice(len(runs) // 2, None)
                return np.vstack([self.each(runs[h], drop, states[h], step, index) for h in halves])
            when = f" failed at step {step} for {runs[0].label}: "
            drop(runs[0], RunError(str(values).replace(" failed: ", when, 1)))
            return np.zeros((1, len(index)))
        for bad, row in self._unsound(values, index):
            where = f"for {runs[bad].label} at step {step}, in row {row}"
            drop(runs[bad], RunError(f"{self.name}() is not finite {where}."))
            values[bad] = 0
        return values

    def _attempt(self, states: np.ndarray, step: int, index: np.ndarray) -> np.ndarray | RunError:
        try:
            return self.values(states, step, index, copy=False)
        except Hung:
            raise
        except RunError as error:
            return error

    def _unsound(self, values: np.ndarray, index: np.ndarray) -> list[tuple[int, int]]:
        """The place of each run with values that are not finite, and the first such row."""
        good = np.isfinite(values)
        bad = np.flatnonzero(~good.all(axis=1)).tolist()
        return [(place, int(index[good[place].argmin()])) for place in bad]


def configured_observer(name: str | None) -> Observer | None:
    """`observations.operator`. Its adjoint is the function beside it that ends in `_adjoint`."""
    if name is None:
        return None
    function, adjoint = find_class(name, "observations.operator"), None
    with suppress(InputError):
        adjoint = find_class(f"{name}_adjoint", "observations.operator")
    return Observer(name.rpartition(":")[2], function, adjoint)
