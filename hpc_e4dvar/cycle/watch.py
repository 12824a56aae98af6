"""Looking out for runs that blow up in a window's forecast, but stay finite."""

import numpy as np

from hpc_e4dvar.analysis.outliers import OVER_SPREAD, OVER_VALUES
from hpc_e4dvar.cycle.integrate import ADVICE, Integrator
from hpc_e4dvar.cycle.soundness import BLOWN_UP, Outlier, Part, find_outliers, suspects
from hpc_e4dvar.errors import DivergenceError
from hpc_e4dvar.experiment.parts import Problem
from hpc_e4dvar.observations.located import Located


class Watch:
    """Hands such runs to the `integrator` to drop. Every rank calls each method.

    `states` are this rank's (runs, rows) at the window's start.
    """

    def __init__(self, problem: Problem, integrator: Integrator, states: np.ndarray) -> None:
        self._problem, self._integrator = problem, integrator
        self._members = problem.members or problem.total
        own = problem.layout.own
        self._start = {run: states[run - own.start].copy() for run in own if run >= problem.free}

    def see_levels(self, states: np.ndarray, held: np.ndarray, steps: list[int]) -> None:
        """Judge this rank's (runs, steps, rows) levels, which end in `states`."""
        problem, world = self._problem, self._problem.world
        self._erase(states, held)
        quiet = self._integrator.largest < OVER_SPREAD * min(problem.sound_spread.values())
        if not world.max(np.array([not quiet], np.int64))[0]:
            return
        parts = [
            Part(
                rows, slice(level, level + 1), problem.sound_spread[name], not problem.system.named
            )
            for level in range(len(steps))
            for name, rows in problem.system.grid.rows.items()
        ]
        if not (parts := suspects(world, held, parts)):
            return
        blocks, own = problem.transposer.blocks(held), problem.layout.own
        if not (found := find_outliers(world, blocks, parts, self._living(), self._members)):
            return
        with world.together():
            for outlier in found:
                level, run, row, value = outlier
                if run not in own or run in self._integrator.dropped:
                    continue
                if not self._drifted(outlier, held[run - own.start, level]):
                    cause = DivergenceError(
                        f"{problem.label(run)} became {value:g} in {problem.place(row)}, by step "
                        f"{steps[level]}. That is {BLOWN_UP}. {ADVICE}"
                    )
                    self._integrator.drop(run, None, cause)
        self._erase(states, held)

    def see_predictions(self, predicted: np.ndarray, observations: Located) -> None:
        """Judge (all runs, this rank's observations) from a user's `observe`, in their errors."""
        problem, world, error = self._problem, self._problem.world, observations.error
        if twin := problem.config.twin:  # whose errors have yet to be set, from the true run
            error = np.hypot(twin.error, twin.relative_error * np.abs(predicted).min(axis=0))
        scale = np.divide(1.0, error, out=np.ones(len(error)), where=error > 0)
        quiet = np.abs(predicted).max(axis=0) * scale < OVER_SPREAD
        if not world.max(np.array([not quiet.all()], np.int64))[0]:
            return
        shares = world.allgather((scale, observations.step, observations.index))
        scales, step, index = map(np.concatenate, zip(*shares, strict=True))
        first = sum(len(share[0]) for share in shares[: world.rank])
        blocks = [(slice(first, first + len(scale)), predicted[:, None])]
        parts = [Part(slice(0, len(scales)), spread=1.0, mixed=True)]
        found = find_outliers(world, blocks, parts, self._living(), self._members, scales)
        with world.together():
            for _, run, which, value in found:
                # The free run may drift any distance, so only a code that stands out counts there.
                if run in problem.layout.own and (run != problem.free or abs(value) >= 1e20):
                    cause = DivergenceError(
                        f"observe() gave {value:g} for {problem.label(run)} in "
                        f"{problem.place(int(index[which]))}, at step {step[which]}. "
                        f"That is {BLOWN_UP}."
                    )
                    self._integrator.drop(run, None, cause)

    def _erase(self, states: np.ndarray, held: np.ndarray) -> None:
        """A dropped member has no weight, but values too large to cancel would spoil the sums."""
        for run in self._integrator.dropped:
            place = run - self._problem.layout.own.start
            held[place] = states[place] = self._problem.system.initial_state()

    def _living(self) -> list[int]:
        dropped = set().union(*self._problem.world.allgather(set(self._integrator.dropped)))
        return [run for run in range(self._problem.total) if run not in dropped]

    def _drifted(self, outlier: Outlier, state: np.ndarray) -> bool:
        """Whether a run that no analysis holds back was already far off at the window's start."""
        if outlier.run not in self._start:
            return False
        grid = self._problem.grid
        rows = grid.rows[grid.variable_at(outlier.row)]
        start = self._start[outlier.run]
        moved = start[rows][start[rows] != state[rows]]
        before = np.abs(moved).max(initial=abs(start[outlier.row]))
        return bool(abs(outlier.value) < OVER_VALUES * before)
