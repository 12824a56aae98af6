"""The one interface between the cycle and any model: some runs, each with a memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from hpc_e4dvar.coupling.roster import Run
from hpc_e4dvar.errors import Error, RunError, locate_cause

#: Each run that failed, with the error that would end the experiment.
Failures = Iterator[tuple[Run, Error]]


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

    def remember(self, step: int) -> None:  # noqa: B027
        """Keep the hidden state, which is at `step`, since the cycle will come back to it."""

    def recall(self, step: int) -> None:  # noqa: B027
        """Go back to the hidden state that was last remembered at `step`."""

    def save(self, folder: Path) -> None:  # noqa: B027
        """Store each run's hidden state for a checkpoint, in `folder / run.name`."""

    def restore(self, folder: Path, step: int) -> None:  # noqa: B027
        """Take up what `save` left at `step`, perhaps on another rank."""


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

    @abstractmethod
    def start(self, runs: Sequence[Run], values: np.ndarray) -> Runs:
        """The `runs` at step 0. Their `values` are filled in afterwards."""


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
