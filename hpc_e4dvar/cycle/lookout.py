"""Looking out for runs that blow up in a window's forecast, but stay finite."""

from contextlib import nullcontext

import numpy as np

from hpc_e4dvar.analysis.outliers import OVER_SPREAD, OVER_VALUES
from hpc_e4dvar.coupling.roster import Role
from hpc_e4dvar.cycle.ensemble import Ensemble
from hpc_e4dvar.cycle.integrate import ADVICE, Integrator
from hpc_e4dvar.cycle.noise import Sizes
from hpc_e4dvar.cycle.soundness import (
    BLOWN_UP,
    Outlier,
    find_outliers,
    suspects,
    variable_parts,
    wild_predictions,
)
from hpc_e4dvar.errors import DivergenceError
from hpc_e4dvar.observations.located import Located


class Lookout:
    """Hands such runs to the `integrator` to drop. Every rank calls each method.

    It is made at the window's start. `spread` is the largest that members are soundly given.
    """

    def __init__(self, ensemble: Ensemble, integrator: Integrator, spread: Sizes) -> None:
        self._ensemble, self._integrator, self._spread = ensemble, integrator, spread
        self._members = ensemble.roster.members or ensemble.roster.total
        self._start = ensemble.of(Role.FREE, Role.TRUTH).copy()

    def see_levels(self, held: np.ndarray, steps: list[int]) -> None:
        """Judge this rank's (runs, steps, rows) levels."""
        ensemble, world, grid = self._ensemble, self._ensemble.world, self._ensemble.model.grid
        if self._integrator.dropped:
            self._integrator.erase(held)
        if not world.any(self._integrator.largest >= OVER_SPREAD * min(self._spread.values())):
            return
        parts = [
            part._replace(levels=slice(level, level + 1), spread=self._spread[name])
            for name, part in variable_parts(grid).items()
            for level in range(len(steps))
        ]
        whole, held = held, ensemble.filled(held)
        if not (parts := suspects(ensemble.transposer, held, parts)):
            return
        blocks, own = ensemble.transposer.blocks(held), ensemble.own
        if not (found := find_outliers(world, blocks, parts, self._living(), self._members)):
            return
        with world.together():
            for outlier in found:
                level, number, row, value = outlier
                if number in own and not self._drifted(outlier, held[number - own.start, level]):
                    run = ensemble.roster.runs[number]
                    cause = DivergenceError(
                        f"{run.label} became {value:g} in {ensemble.model.place(row)}, by step "
                        f"{steps[level]}. That is {BLOWN_UP}. {ADVICE}"
                    )
                    self._integrator.drop(run, cause)
        self._integrator.erase(whole)

    def see_predictions(
        self, predicted: np.ndarray, error: np.ndarray, observations: Located
    ) -> None:
        """Judge (all runs, this rank's observations) from a user's operator, beside `error`."""
        ensemble, world = self._ensemble, self._ensemble.world
        found = wild_predictions(world, predicted, error, observations, self._living, self._members)
        with world.together() if found else nullcontext():
            for step, number, row, value in found:
                run = ensemble.roster.runs[number]
                # The free run may drift any distance, so only a code that stands out counts there.
                if number in ensemble.own and (run.role != Role.FREE or abs(value) >= 1e20):
                    cause = DivergenceError(
                        f"observe() gave {value:g} for {run.label} in {ensemble.model.place(row)}, "
                        f"at step {step}. That is {BLOWN_UP}."
                    )
                    self._integrator.drop(run, cause)

    def _living(self) -> list[int]:
        dropped = set().union(*self._ensemble.world.allgather(set(self._integrator.dropped)))
        return [number for number in range(self._ensemble.roster.total) if number not in dropped]

    def _drifted(self, outlier: Outlier, state: np.ndarray) -> bool:
        """Whether a run that no analysis holds back was already far off at the window's start."""
        ensemble, holding = self._ensemble, self._ensemble.holding
        if outlier.run not in (loose := ensemble.numbers(Role.FREE, Role.TRUTH)):
            return False
        grid, start = ensemble.grid, np.nan_to_num(self._start[outlier.run - loose.start])
        rows = holding.within(grid.rows[grid.variable_at(outlier.row)])
        moved = start[rows][start[rows] != state[rows]]
        there = start[holding.within(slice(outlier.row, outlier.row + 1))]
        before = max(ensemble.team.allgather(np.abs(np.r_[moved, there]).max(initial=0.0)))
        return bool(abs(outlier.value) < OVER_VALUES * before)
