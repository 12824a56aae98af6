"""Advancing this rank's runs, and saying which of them failed."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from hpc_e4dvar.analysis.frames import on_frame
from hpc_e4dvar.coupling.model import System
from hpc_e4dvar.errors import DivergenceError, Error, PartialFailure, RunError, locate_cause
from hpc_e4dvar.experiment.parts import Problem

ADVICE = (
    "If the model is sound, try a smaller ensemble.spread, bounds on its variables, or a shorter "
    "time step."
)


class Integrator:
    """One window's integration. While `ensemble.minimum` allows, failed members are `dropped`."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._minimum = problem.config.ensemble.minimum or problem.members
        if hasattr(problem.system.model, "survives_failures"):
            problem.system.model.survives_failures = self._minimum < problem.members
        #: The cause for each dropped member: this rank's, and after `repair` every rank's.
        self.dropped: dict[int, str] = {}
        #: No value that the model has returned to this rank is larger in magnitude.
        self.largest = 0.0
        self._may_drop = self._minimum < problem.members

    def advance(self, states: np.ndarray, step: int, stop: int) -> None:
        """Take this rank's (runs, rows) `states` from `step` to `stop`."""
        problem, own = self._problem, self._problem.layout.own
        has_truth = problem.truth not in (None, problem.system) and problem.total - 1 in own
        split = len(own) - has_truth
        edges = [-1, *sorted(run - own.start for run in self.dropped), split]
        for before, after in pairwise(edges):
            if runs := own[before + 1 : after]:
                self._advance(problem.system, states[before + 1 : after], runs, step, stop)
        if has_truth and problem.truth:
            self._advance(problem.truth, states[split:], own[split:], step, stop)

    def _advance(
        self, system: System, states: np.ndarray, runs: range, step: int, stop: int
    ) -> None:
        label, when = self._problem.label, f"going from step {step} to step {stop}"
        before = states.copy() if self._may_drop else None  # a model may fail halfway through
        try:
            system.advance(states, step, stop - step, map(self._problem.name, runs))
        except PartialFailure as failure:
            for place, message in sorted(failure.messages.items()):
                error = RunError(f"the model failed for {label(runs[place])}, {when}: {message}")
                self.drop(runs[place], states[place], error)
        except (Error, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            if before is not None and len(runs) > 1:
                states[...] = before
                for half in (slice(len(runs) // 2), slice(len(runs) // 2, None)):
                    self._advance(system, states[half], runs[half], step, stop)
                return
            culprit = _culprit(system, states, step, stop)
            who = label(runs[culprit or 0])
            if culprit is None:
                who = f"the batch from {who} to {label(runs[-1])}"
            failed = RunError(f"the model failed for {who}, {when}: {locate_cause(error)}")
            failed.__cause__ = error
            self.drop(runs[0], states[0], failed)
        flat = states.reshape(-1)
        norm = math.sqrt(flat @ flat)
        self.largest = max(self.largest, norm if math.isfinite(norm) else math.inf)
        if not math.isfinite(norm):
            for run, state in zip(runs, states, strict=True):
                if not (good := np.isfinite(state)).all():
                    row = int(good.argmin())
                    cause = DivergenceError(
                        f"{label(run)} became {state[row]} in {self._problem.place(row)}, "
                        f"{when}. {ADVICE}"
                    )
                    self.drop(run, state, cause)

    def guarded(self, observe: Callable) -> Callable:
        """A user's `observe` for all of this rank's runs, whose failures count as the model's."""
        problem = self._problem

        def attempt(states: np.ndarray, step: int, index: np.ndarray, runs: range) -> np.ndarray:
            try:
                values = np.array(observe(states, step, index), dtype=float)
            except (Error, MemoryError):
                raise
            except (Exception, SystemExit) as error:
                if len(runs) > 1:
                    halves = slice(len(runs) // 2), slice(len(runs) // 2, None)
                    return np.vstack([attempt(states[h], step, index, runs[h]) for h in halves])
                who, why = problem.label(runs[0]), locate_cause(error)
                failed = RunError(f"the model's observe() failed at step {step} for {who}: {why}")
                failed.__cause__ = error
                self.drop(runs[0], None, failed)
                return np.zeros((1, len(index)))
            if values.shape == (len(runs), len(index)) and not (good := np.isfinite(values)).all():
                for bad in np.flatnonzero(~good.all(axis=1)):
                    cause = RunError(
                        f"the model's observe() is not finite for {problem.label(runs[bad])} at "
                        f"step {step}, in {problem.place(int(index[good[bad].argmin()]))}."
                    )
                    self.drop(runs[bad], None, cause)
                    values[bad] = 0
            return values

        return lambda states, step, index: attempt(states, step, index, problem.layout.own)

    def drop(self, run: int, state: np.ndarray | None, error: Error) -> None:
        """Give up one of this rank's runs and overwrite its `state`, or else raise `error`."""
        if run >= self._problem.members or not self._may_drop:
            raise error from error.__cause__
        self.dropped.setdefault(run, str(error))
        if state is not None:  # any finite stand-in will do: it has no weight
            state[:] = self._problem.system.initial_state()

    def repair(self) -> np.ndarray | None:
        """A matrix on the runs' frame that gives all members the survivors' mean and covariance.

        It puts dropped members at the mean, and widens the rest to make up for them. None if no
        member was dropped. Every rank calls this.
        """
        problem = self._problem
        if not self._may_drop:
            return None
        for dropped in problem.world.allgather(dict(self.dropped)):
            self.dropped |= dropped
        if not self.dropped:
            return None
        living = [member for member in range(problem.members) if member not in self.dropped]
        if len(living) < self._minimum:
            raise RunError(
                f"only {len(living)} members are left, and ensemble.minimum is {self._minimum}. "
                f"For one, {self.dropped[min(self.dropped)]}"
            )
        matrix = np.eye(problem.runs)
        centre = matrix[living].mean(axis=0)
        widened = math.sqrt((problem.members - 1) / (len(living) - 1)) * (matrix[living] - centre)
        matrix[: problem.members] = centre
        matrix[living] += widened
        return on_frame(matrix, 1.0)


def _culprit(system: System, states: np.ndarray, step: int, stop: int) -> int | None:
    """The first of the states that fails on its own, found by halving."""
    low, high = 0, len(states)

    def fails(first: int, last: int) -> bool:
        try:
            system.advance(states[first:last].copy(), step, stop - step)
        except (Exception, SystemExit):
            return True
        return False

    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if fails(low, middle) else (middle, high)
    return low if len(states) == 1 or fails(low, high) else None
