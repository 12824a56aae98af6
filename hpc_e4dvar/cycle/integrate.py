"""Advancing this rank's runs, and dropping members that fail."""

import math
from itertools import pairwise

import numpy as np

from hpc_e4dvar.analysis.frames import on_frame
from hpc_e4dvar.coupling.roster import Role, Run
from hpc_e4dvar.coupling.runs import Runs
from hpc_e4dvar.cycle.ensemble import Ensemble
from hpc_e4dvar.errors import DivergenceError, Error, RunError

ADVICE = (
    "If the model is sound, try a smaller ensemble.spread, bounds on its variables, or a shorter "
    "time step."
)
#: Values whose norm is taken together. It bounds each of them within a factor of 64.
_STRETCH = 4096


def _largest_norm(flat: np.ndarray) -> float:
    """Among its stretches. One pass thus finds what is not finite, and spares `Lookout` its own."""
    if len(flat) <= _STRETCH:
        return math.sqrt(flat.dot(flat))
    head, tail = flat[: len(flat) - len(flat) % _STRETCH].reshape(-1, _STRETCH), flat[-_STRETCH:]
    return math.sqrt(np.vecdot(head, head).max(initial=tail.dot(tail)))


class Integrator:
    """One window's integration. Failed members are `dropped` while a `minimum` remain."""

    def __init__(self, ensemble: Ensemble, minimum: int | None) -> None:
        self._ensemble, self._minimum = ensemble, minimum or ensemble.roster.members
        self._may_drop = self._minimum < ensemble.roster.members
        #: The cause for each dropped member: this rank's, and after `repair` every rank's.
        self.dropped: dict[int, str] = {}
        #: No value that the model has returned to this rank is larger in magnitude.
        self.largest = 0.0

    def advance(self, step: int, stop: int) -> None:
        """Take this rank's runs from `step` to `stop`. Every run's values are then sound."""
        ensemble = self._ensemble
        for group in ensemble.groups:
            for part in self._living(group) if self.dropped else (slice(0, len(group.runs)),):
                for run, error in group.advance(part, step, stop, self._may_drop):
                    self.drop(run, error)
        if self.dropped:
            self.erase()
        values = ensemble.filled(ensemble.values)
        sound = math.isfinite(norm := _largest_norm(values.reshape(-1)))
        self.largest = max(self.largest, norm) if sound else math.inf
        if ensemble.holding.spans or not sound:
            with ensemble.team.together():
                if not sound:
                    self._drop_unsound(values, f"going from step {step} to step {stop}")
            self.agree()
            self.erase()

    def _living(self, group: Runs) -> list[slice]:
        """The unbroken stretches of its runs that have not been dropped."""
        gone = [place for place, run in enumerate(group.runs) if run.number in self.dropped]
        pairs = pairwise([-1, *gone, len(group.runs)])
        return [slice(before + 1, after) for before, after in pairs if before + 1 < after]

    def _drop_unsound(self, values: np.ndarray, when: str) -> None:
        ensemble = self._ensemble
        for run, own, state in zip(ensemble.runs(), values, ensemble.states, strict=True):
            if not (good := np.isfinite(own)).all():
                where = ensemble.model.fault(state, int(good.argmin()))
                self.drop(run, DivergenceError(f"{run.label} became {where}, {when}. {ADVICE}"))

    def agree(self) -> None:
        """Drop on all ranks of the team what any of them has dropped. They all call this."""
        for dropped in (
            reversed(self._ensemble.team.allgather(dict(self.dropped))) if self._may_drop else ()
        ):
            self.dropped |= dropped

    def drop(self, run: Run, error: Error) -> None:
        """Give up one of this rank's runs, or else raise `error`."""
        if run.role != Role.MEMBER or not self._may_drop:
            raise error from error.__cause__
        self.dropped.setdefault(run.number, str(error))

    def erase(self, *levels: np.ndarray) -> None:
        """Overwrite dropped members, also in (this rank's runs, ...) `levels`.

        They have no weight, but values too large to cancel would spoil the sums.
        """
        ensemble = self._ensemble
        if places := [number - ensemble.own.start for number in self.dropped]:
            ensemble.states[places] = first = ensemble.model.initial_state()
            for values in (ensemble.values, *levels):
                values[places] = ensemble.analysed(first)

    def repair(self) -> np.ndarray | None:
        """A matrix on the runs' frame that gives all members the survivors' mean and covariance.

        It puts dropped members at the mean, and widens the rest to make up for them. None if no
        member was dropped. Every rank calls this.
        """
        world, roster = self._ensemble.world, self._ensemble.roster
        for dropped in world.allgather(dict(self.dropped)) if self._may_drop else ():
            self.dropped |= dropped
        if not self.dropped:
            return None
        living = [member for member in range(roster.members) if member not in self.dropped]
        with world.together():
            if len(living) < self._minimum:
                raise RunError(
                    f"only {len(living)} members are left, and ensemble.minimum is "
                    f"{self._minimum}. For one, {self.dropped[min(self.dropped)]}"
                )
        matrix = np.eye(roster.analysed)
        centre = matrix[living].mean(axis=0)
        widened = math.sqrt((roster.members - 1) / (len(living) - 1)) * (matrix[living] - centre)
        matrix[: roster.members] = centre
        matrix[living] += widened
        return on_frame(matrix, 1.0)
