"""A window's background and its errors: from a fixed B, or from members that are cycled."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_e4dvar.analysis.basis import Truncation
from hpc_e4dvar.analysis.frames import mean
from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.cycle.forecast import Forecast
from hpc_e4dvar.cycle.innovations import Innovations
from hpc_e4dvar.cycle.perturb import Perturber
from hpc_e4dvar.cycle.reconstruct import Fields, Reconstruction
from hpc_e4dvar.cycle.solver import Solver
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.experiment.parts import Problem
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.variational.cost import Bounds
from hpc_e4dvar.variational.covariance import DRAWS, Root, static_root
from hpc_e4dvar.variational.dynamics import Dynamics
from hpc_e4dvar.variational.misfit import Misfit, Observer, joined
from hpc_e4dvar.variational.subspace import Subspace


@dataclass(frozen=True)
class Prior:
    """B^½ for one window, and this rank's `fields`, whose analysis is yet to come."""

    root: Root
    fields: Fields


def _level(problem: Problem, states: np.ndarray, forecast: Forecast, level: int) -> np.ndarray:
    """(all runs, this rank's rows) at one of the kept steps."""
    if level < forecast.levels.shape[1]:
        return forecast.levels[:, level]
    return problem.transposer.to_rows(states)


class StaticBackground:
    """The same B in every window. Its standard deviations stand in for an ensemble's spread."""

    def __init__(self, problem: Problem, dynamics: Dynamics, observer: Observer) -> None:
        self._problem, self._observer = problem, observer
        self._root = static_root(problem, dynamics)

    def first_states(self) -> np.ndarray:
        """This rank's runs at step 0."""
        return Perturber(self._problem).first_states()[0]

    def take(
        self,
        states: np.ndarray,
        first: np.ndarray,
        forecast: Forecast,
        innovations: Innovations,
        window: Window,
        folder: Path | None,
    ) -> Prior:
        """Screen the observations, and move `states` to the next window's start.

        `first` is the control run's state at this window's start.
        """
        problem, kept = self._problem, forecast.kept
        with problem.world.timer.phase("observations"):
            self._screen(first, forecast.predicted, innovations)
        runs = np.stack([_level(problem, states, forecast, n) for n in range(len(kept))], axis=1)
        if window.next_start != window.end:
            for rows, slot in problem.transposer.blocks(states[:, None], read=False, write=True):
                slot[:, 0] = runs[:, kept.index(window.next_start), problem.rows.local(rows)]
        spread = np.tile(self._root.spread[problem.rows.own], (len(kept), 1))
        truth = runs[-1] if problem.truth else None
        fields = Fields(kept, runs[0], spread, runs[0], spread, runs[problem.free], truth)
        return Prior(self._root, fields)

    def renew(self, states: np.ndarray, analysis: np.ndarray, window: int) -> int:
        """There are no members to move, so none is clipped."""
        return 0

    def _screen(self, first: np.ndarray, predicted: np.ndarray, innovations: Innovations) -> None:
        problem, own = self._problem, innovations.observations
        problem.supply.measure(own, predicted[-1])
        background, spread = predicted[0].copy(), self._observed_spread(first, own)
        no_rank = np.zeros(len(own), np.int16)
        innovations.set_background(background, spread, no_rank, predicted[problem.free])

    def _observed_spread(self, first: np.ndarray, own: Located) -> np.ndarray:
        """B's standard deviation at each observation: interpolated, or else from its draws."""
        if self._observer.linear:
            return (self._root.spread[own.rows] * np.abs(own.weights)).sum(axis=1)
        world = self._problem.world
        parts = world.allgather(own)

        def sampled() -> np.ndarray:
            misfit, bounds = Misfit(joined(parts), self._observer), Bounds(self._problem.grid)
            values = np.empty((DRAWS, len(misfit.observations)))
            for row, draw in zip(values, self._root.draws(), strict=True):
                row[:] = misfit.predict(dict.fromkeys(misfit.steps, bounds.clip(first + draw)[0]))
            return np.ma.masked_invalid(values).std(axis=0, ddof=1).filled(0.0)

        start = sum(len(part) for part in parts[: world.rank])
        return world.on_root(sampled)[start : start + len(own)]


class EnsembleBackground:
    """B from members. They get 4DEnVar's square-root update, and are centred on the analysis."""

    def __init__(self, problem: Problem) -> None:
        self._problem, config = problem, problem.config
        self._inflation = float(config.ensemble.inflation)
        with problem.world.together():
            self._perturber = Perturber(problem)
        self._solver = Solver(
            world=problem.world,
            method=METHODS["4denvar"],
            members=problem.members,
            runs=problem.runs,
            truncation=Truncation(),
            inflation=self._inflation,
            seed=config.seed,
        )

    def first_states(self) -> np.ndarray:
        """This rank's runs at step 0."""
        return self._perturber.first_states()[0]

    def take(
        self,
        states: np.ndarray,
        first: np.ndarray,
        forecast: Forecast,
        innovations: Innovations,
        window: Window,
        folder: Path | None,
    ) -> Prior:
        """Screen the observations, and analyse `states` for the next window's start.

        3D-Var takes B from the window's end, and 4D-Var from its start.
        """
        problem, timer = self._problem, self._problem.world.timer
        level = len(forecast.kept) - 1 if problem.config.method.name == "3dvar" else 0
        members = _level(problem, states, forecast, level)[: problem.members]
        scale = np.sqrt(self._inflation / (problem.members - 1))
        blocks = [members[:, problem.rows.local(rows)] for rows in problem.rows.blocks()]
        departures = [scale * (block - mean(block)) for block in blocks]
        root = Subspace(problem.world, problem.members, problem.grid.size, departures)
        with timer.phase("observations"):
            observed = innovations.compare(forecast.predicted)
        update = self._solver.solve(forecast.gram, observed, window.number)
        reconstruction = Reconstruction(problem, window, folder)
        with timer.phase("reconstruction"):
            reconstruction.apply(states, forecast, update, innovations)
        return Prior(root, reconstruction.fields)

    def renew(self, states: np.ndarray, analysis: np.ndarray, window: int) -> int:
        """Centre the members on this rank's rows of `analysis`. Returns how many are clipped."""
        return self._perturber.renew(states, analysis, window)
