"""Python models whose members span ranks: the rows that they hold, and their shared failures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from hpc_e4dvar.coupling.observer import Observer
from hpc_e4dvar.coupling.roster import Run
from hpc_e4dvar.coupling.runs import Batch, failure
from hpc_e4dvar.errors import Hung, InputError, RunError
from hpc_e4dvar.parallel.layout import Holding, Rows, compact
from hpc_e4dvar.parallel.spanning import RULE
from hpc_e4dvar.parallel.world import World

T = TypeVar("T")


class Order:
    """A model's `rows`, which the driver holds in ascending order whatever the model's is."""

    def __init__(self, given: Any, size: int, ranks: int) -> None:
        #: For each ascending row, its place among the model's, unless those ascend too.
        self.places: np.ndarray | None = None
        numbers = _numbers(given, size)
        if isinstance(numbers, np.ndarray):
            if (numbers[1:] <= numbers[:-1]).any():
                self.places = np.argsort(numbers, kind="stable")
                numbers = numbers[self.places]
            for row in numbers[1:][numbers[1:] == numbers[:-1]][:1]:
                raise InputError(f"model: `rows` overlap: row {row} is listed twice. {RULE}")
            numbers = compact(numbers)
        self.rows: Rows = numbers
        if ranks == 1 and not (isinstance(numbers, slice) and numbers == slice(0, size)):
            held = np.zeros(size, bool)
            held[numbers] = True
            raise InputError(
                f"model: `rows` leave a gap: no rank holds row {held.argmin()}. {RULE}"
            )

    def ascending(self, values: np.ndarray) -> np.ndarray:
        """The model's (..., rows) `values` as the driver holds them."""
        return values if self.places is None else np.take(values, self.places, axis=-1)

    def declared(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `ascending`."""
        if self.places is None:
            return values
        result = np.empty(values.shape)
        result[..., self.places] = values
        return result

    def wrapped(self, function: Callable | None) -> Callable | None:
        """The model's `function` from states to states, for those that the driver holds."""
        if function is None or self.places is None:
            return function
        return lambda values: self.ascending(function(self.declared(values)))


def _numbers(given: Any, size: int) -> Rows:
    ends = (given.start, given.stop, given.step) if isinstance(given, slice) else ("",)
    if all(end is None or isinstance(end, Integral) for end in ends) and given.step != 0:
        if max(-(given.start or 0), abs(given.stop or 0)) > size:
            raise InputError(f"model: `rows` is {given}, out of the range 0 to {size - 1}.")
        first, stop, step = given.indices(size)
        if step == 1:
            return slice(first, stop) if stop > first else slice(0, 0)
        return np.arange(first, stop, step)
    try:
        numbers = np.asarray(given)
    except (TypeError, ValueError):
        numbers = np.array(None)
    if numbers.ndim != 1 or (len(numbers) and numbers.dtype.kind not in "iu"):
        raise InputError(
            "model: `rows` must be a slice, or a one-dimensional array of whole numbers: the rows "
            "of the state that this rank holds."
        )
    for row in numbers[(numbers < 0) | (numbers >= size)][:1]:
        raise InputError(f"model: `rows` has {row}, which is out of the range 0 to {size - 1}.")
    return numbers.astype(np.int64)


def alike(team: World, action: Callable[[], T]) -> T | RunError:
    """The result of a collective `action`, or its RunError if that has one cause on all ranks.

    Any other failure is raised on all of them, since the model's messages may then be astray. If
    some ranks are left waiting for those messages, the failing rank ends the job.
    """
    own = None
    try:
        with team.together():
            try:
                return action()
            except RunError as error:
                own = None if isinstance(error, Hung) else error
                raise
    except RunError:
        causes = team.allgather(own and own.__cause__ and repr(own.__cause__))
        if own is None or None in causes or len(set(causes)) > 1:
            raise
        return own


class SharedBatch(Batch):
    """A batch of which each rank of the `team` holds some rows. They all fail together."""

    def __init__(
        self,
        runs: Sequence[Run],
        values: np.ndarray,
        step_rows: Callable[[np.ndarray, int, int], None],
        team: World,
    ) -> None:
        super().__init__(runs, values, step_rows)
        self._team = team

    def _attempt(self, states: np.ndarray, step: int, stop: int) -> BaseException | None:
        def attempt() -> None:
            if cause := Batch._attempt(self, states, step, stop):
                first, last = self.runs[0].label, self.runs[-1].label
                who = first if first == last else f"the batch from {first} to {last}"
                raise failure(f"{who}, on rank {self._team.rank} of its `comm`", step, stop, cause)

        error = alike(self._team, attempt)
        return error and error.__cause__


@dataclass(frozen=True, kw_only=True)
class SharedObserver(Observer):
    """A model's `observe`, which gets places among its own rows, on all the ranks of a team."""

    holding: Holding
    order: Order

    def values(
        self, states: np.ndarray, step: int, index: np.ndarray, copy: bool = True
    ) -> np.ndarray:
        places = self.holding.places(index)
        places = places if self.order.places is None else self.order.places[places]
        return super().values(self.order.declared(states), step, places, copy)

    def _attempt(self, states: np.ndarray, step: int, index: np.ndarray) -> np.ndarray | RunError:
        return alike(self.holding.team, lambda: self.values(states, step, index, copy=False))

    def _unsound(self, values: np.ndarray, index: np.ndarray) -> list[tuple[int, int]]:
        shares = self.holding.team.allgather(super()._unsound(values, index))
        return sorted(pair for share in shares for pair in share)
