"""A few fresh runs of a model, made apart from any experiment to see how the model behaves."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np

from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.coupling.roster import Roster
from hpc_e4dvar.coupling.runs import Needs


class Rehearsal:
    """Runs of `model` at step 0, with copies of the (at most 3, augmented rows) `states`.

    They are the members from `first` on, as far as the model has any. `values` may be written to.
    A new rehearsal may take over the folders of the last, so only the latest can be used.
    """

    def __init__(self, model: Model, states: np.ndarray, needs: Needs, first: int = 0) -> None:
        roster = Roster(min(model.member_count or 3, 3), control=True, free=True)
        self.values, self.step = states.copy(), 0
        self._runs = model.start(roster.runs[first : first + len(states)], self.values, needs)
        self.values[...] = states

    def forecast(
        self, stops: Sequence[int], returns: Collection[int] = ()
    ) -> Iterator[tuple[int, np.ndarray]]:
        """This step and each of `stops` with the `values` there, reached as in one window."""
        stops, everyone = sorted({self.step, *stops}), slice(0, len(self.values))
        self._runs.expect(stops, returns)
        for stop in stops:
            if stop > self.step:
                for _, error in self._runs.advance(everyone, self.step, stop, False):
                    raise RunFailed(error, self.step, stop)
            if stop in returns:
                self._runs.remember(stop)
            self.step = stop
            yield stop, self.values

    def recall(self, step: int, values: np.ndarray) -> None:
        """Go back to `step`, one of a forecast's `returns`, at which the runs had `values`."""
        self.step, self.values[...] = step, values
        self._runs.recall(step)

    def save(self, folder: Path) -> None:
        """Store the hidden state of the first run."""
        self._runs.save(0, folder)

    def restore(self, folder: Path, step: int, values: np.ndarray) -> None:
        """Make the first run the one that had `values` when it was saved at `step`."""
        self.step, self.values[...] = step, values
        self._runs.restore(0, folder, step)


class RunFailed(Exception):
    """A run failed with `error`, on its way from `step` to `stop`."""

    def __init__(self, error: Exception, step: int, stop: int) -> None:
        super().__init__(str(error))
        self.error, self.step, self.stop = error, step, stop
