"""The window loop, which every ensemble method shares."""

import sys
from pathlib import Path

from hpc_e4dvar.cycle.forecast import Forecaster
from hpc_e4dvar.cycle.innovations import Innovations
from hpc_e4dvar.cycle.perturb import Perturber
from hpc_e4dvar.cycle.reconstruct import Reconstruction
from hpc_e4dvar.cycle.record import Tables, record_window
from hpc_e4dvar.cycle.solver import Neighbourhoods, Solver
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.experiment.parts import Problem


class Cycle:
    """An ensemble on its way through the windows.

    `states`, this rank's (runs, rows) at the next window's start, is all that passes from one
    window to the next.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        with problem.world.together():
            self._perturber = Perturber(problem)
        self._forecaster, self._solver = Forecaster(problem), _solver(problem)
        with problem.world.timer.phase("perturbation"):
            self.states, self._first_clipped = self._perturber.first_states()

    def assimilate(self, window: Window, folder: Path | None = None) -> Tables:
        """Run one window. Rank 0 gets its records; with no `folder`, only the scores."""
        problem, states, timer = self.problem, self.states, self.problem.world.timer
        with timer.phase("observations"):
            innovations = Innovations(problem, window)
        reconstruction, update = Reconstruction(problem, window, folder), None
        while update is None or not update.last:
            # Forecast by member; transpose and sum each level as it comes.
            forecast = self._forecaster.run(states, window, innovations.observations)
            with timer.phase("observations"):
                observed = innovations.compare(forecast.predicted)
            # Allreduce, solve on rank 0, broadcast.
            update = self._solver.solve(
                forecast.gram, observed, window.number, update, forecast.repair
            )
            # Rebuild the analysis by rows, and transpose back.
            with timer.phase("reconstruction"):
                renew = None if forecast.dropped else self._perturber.by_rows(window.number + 1)
                reconstruction.apply(states, forecast, update, innovations, renew)
                if noise := self._forecaster.noise:
                    noise.analyse(update)
        fields = reconstruction.fields
        fields.clipped += noise.clipped if noise else 0
        for cause in fields.dropped.values() if problem.world.is_root else ():
            print(f"warning: a member is dropped: {cause}", file=sys.stderr, flush=True)
        with timer.phase("perturbation"):
            if renew is None:
                analysis = fields.analysis[fields.steps.index(window.next_start)]
                following = window.number + 1
                fields.clipped += self._perturber.renew(states, analysis, following, fields.dropped)
            fields.clipped += 0 if window.number else self._first_clipped
        with timer.phase("output"):
            return record_window(problem, window, fields, innovations, update, folder is not None)


def start_cycle(problem: Problem) -> Cycle:
    """The problem's method, ready for its first window."""
    if problem.method.adjoint:
        from hpc_e4dvar.variational.cycle import AdjointCycle

        return AdjointCycle(problem)
    return Cycle(problem)


def _solver(problem: Problem) -> Solver:
    config, local = problem.config, None
    if positions := problem.positions:
        regions = problem.world.allgather(positions.geometry.region(positions(problem.rows.own)))
        local = Neighbourhoods(positions.geometry, positions, regions)
    inflation = config.ensemble.inflation
    return Solver(
        world=problem.world,
        method=problem.method,
        members=problem.members,
        runs=problem.runs,
        truncation=config.method.truncation,
        inflation=None if inflation == "adaptive" else inflation,
        seed=config.seed,
        local=local,
        iterations=config.method.iterations,
        tolerance=config.method.tolerance,
        owners=problem.rows.owners,
    )
