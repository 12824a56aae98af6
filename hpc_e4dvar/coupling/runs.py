"""The one interface between the cycle and any model: some runs, each with a memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.roster import Run
from hpc_e4dvar.errors import Error, InputError, RunError, locate_cause
from hpc_e4dvar.grid.variables import Variable

#: Each run that failed, with the error that would end the experiment.
Failures = Iterator[tuple[Run, Error]]


@dataclass(frozen=True)
class Needs:
    """What an experiment will ask of its runs. Each is the key that asks for it, or else empty.

    The cycle `returns` to earlier steps, `saves` and restores runs for checkpoints, `replaces`
    dropped members by copies of others, and `interrupts` a window to change values within it.
    It `continues` from one window's analysis into another, which `overlaps` it or not, up to the
    `last_step`, and `varies` the `varied` parameters in time. A window has `window_steps`.
    """

    returns: str = ""
    saves: str = ""
    replaces: str = ""
    interrupts: str = ""
    continues: str = ""
    overlaps: str = ""
    varies: str = ""
    varied: tuple[str, ...] = ()
    last_step: int = 0
    window_steps: int = 0


#: The estimated parameters, as (runs, *shape) arrays in the model's units, of (runs, rows) values.
Decoder = Callable[[np.ndarray], dict[str, np.ndarray]]


class Runs(ABC):
    """This rank's `runs` of one model, which have consecutive numbers.

    `values`, (runs, rows), shows their analysed variables, diagnostics and parameters. The cycle
    gives them new values by writing there. Whatever else a run remembers is its hidden state, and
    runs that have none need only `advance`.
    """

    def __init__(self, runs: Sequence[Run], values: np.ndarray) -> None:
        self.runs, self.values = runs, values

    @abstractmethod
    def advance(self, part: slice, step: int, stop: int, may_drop: bool) -> Failures:
        """Take a `part` of the runs from `step` to `stop`, and yield those that fail.

        Unless the caller `may_drop` them, it stops at the first, and the rest no longer matter.
        """

    def expect(self, stops: Sequence[int], returns: Collection[int]) -> None:  # noqa: B027
        """Learn the steps at which the coming forecast stops, from the one that it starts at.

        The hidden state matters only at the last, and at those to which the cycle `returns`.
        """

    def remember(self, step: int) -> None:  # noqa: B027
        """Keep the hidden state, which is at `step`. Only the latest two steps are recalled."""

    def recall(self, step: int) -> None:  # noqa: B027
        """Go back to the hidden state that was last remembered at `step`."""

    def hidden_bytes(self) -> int:
        """About how much `save` would store for all the runs, where that is known beforehand."""
        return 0

    def save(self, place: int, folder: Path) -> None:  # noqa: B027
        """Store the hidden state of `runs[place]` in `folder`, which is yet to be made."""

    def restore(self, place: int, folder: Path, step: int) -> None:  # noqa: B027
        """Give `runs[place]` the hidden state that `save` left at `step`.

        That may have been on another rank, or, for a member that was dropped, by another member.
        """


def failure(who: str, step: int, stop: int, cause: BaseException) -> RunError:
    """The error for a model that raised `cause`."""
    when = f"going from step {step} to step {stop}"
    error = RunError(f"the model failed for {who}, {when}: {locate_cause(cause)}")
    error.__cause__ = cause
    return error


class Coupling(ABC):
    """A model that looks after its own runs, where a plain Python model is handed batches."""

    #: Whether each advance of each run starts a program.
    launches = False
    #: Whether its constructor takes `fields`, a `Fields`, and describes its variables with that.
    takes_fields = False
    #: For each variable, the step between the values that the model can be given.
    storage_steps: Mapping[str, float] = {}

    #: Whether its runs remember more than their values.
    remembers = False
    #: Whether its runs always stop after the steps of one window, so that none is unbroken.
    fixed_length = False

    @staticmethod
    def resolve(key: str, value: Any, folder: Path) -> Any:
        """The `value` of a key of `[model]`, for one that finds a file in a way of its own."""
        return value

    def parameter(self, name: str) -> tuple[Variable, np.ndarray]:
        """A parameter that is to be estimated, as `[fields]` describes it, with its first guess."""
        raise InputError(f"parameters.estimate: the model declares no '{name}'.")

    def account(self, needs: Needs, stops: Sequence[int]) -> list[str]:
        """Sentences on what its runs carry, and on what a window with these `stops` takes."""
        return []

    @abstractmethod
    def start(self, runs: Sequence[Run], values: np.ndarray, needs: Needs, decode: Decoder) -> Runs:
        """The `runs` at step 0, whose `values` are filled in afterwards. It may be called again.

        Raises InputError, with the reason, for any of `needs` that the model cannot meet.
        """


class Batch(Runs):
    """Rows of an array, which `step_rows(states, step, count)` advances together and in place."""

    def __init__(
        self,
        runs: Sequence[Run],
        values: np.ndarray,
        step_rows: Callable[[np.ndarray, int, int], None],
    ) -> None:
        super().__init__(runs, values)
        self._step_rows = step_rows

    def advance(self, part: slice, step: int, stop: int, may_drop: bool) -> Failures:
        states, runs = self.values[part], self.runs[part]
        before = states.copy() if may_drop else None  # a model may fail halfway through
        if (cause := self._attempt(states, step, stop)) is None:
            return
        if len(runs) == 1:
            yield runs[0], failure(runs[0].label, step, stop, cause)
        elif before is not None:
            states[...], middle = before, (part.start + part.stop) // 2
            for half in (slice(part.start, middle), slice(middle, part.stop)):
                yield from self.advance(half, step, stop, may_drop)
        else:
            yield runs[0], failure(self._culprit(part, step, stop), step, stop, cause)

    def _attempt(self, states: np.ndarray, step: int, stop: int) -> BaseException | None:
        try:
            self._step_rows(states, step, stop - step)
        except (Error, MemoryError):
            raise
        except Exception as error:
            return error
        return None

    def _culprit(self, part: slice, step: int, stop: int) -> str:
        """The first of the runs that fails on its own, found by halving."""

        def fails(first: int, last: int) -> bool:
            return self._attempt(self.values[first:last].copy(), step, stop) is not None

        low, high = part.start, part.stop
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if fails(low, middle) else (middle, high)
        if fails(low, high):
            return self.runs[low].label
        return f"the batch from {self.runs[part.start].label} to {self.runs[part.stop - 1].label}"
