"""A window's background and its errors: from a fixed B, or from members that are cycled."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_e4dvar.analysis.frames import mean
from hpc_e4dvar.cycle.ensemble import Ensemble
from hpc_e4dvar.cycle.forecast import Forecast
from hpc_e4dvar.cycle.innovations import Innovations
from hpc_e4dvar.cycle.loop import Cycle, Integrated
from hpc_e4dvar.cycle.pipeline import assimilate
from hpc_e4dvar.cycle.reconstruct import Fields
from hpc_e4dvar.cycle.solver import Share
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.grid.bounds import Bounds
from hpc_e4dvar.observations.located import Located, joined
from hpc_e4dvar.variational.covariance import DRAWS, Root
from hpc_e4dvar.variational.misfit import Misfit, RowOperator
from hpc_e4dvar.variational.subspace import Subspace


@dataclass(frozen=True)
class Prior:
    """B^½ for one window, its screened observations, and `fields` whose analysis is yet to come."""

    root: Root
    innovations: Innovations
    fields: Fields


def _level(ensemble: Ensemble, forecast: Forecast, level: int) -> np.ndarray:
    """(all runs, this rank's rows) at one of the kept steps."""
    if level < forecast.levels.shape[1]:
        return forecast.levels[:, level]
    return ensemble.transposer.to_rows(ensemble.values)


@dataclass(frozen=True)
class StaticBackground:
    """The same B in every window. Its standard deviations stand in for an ensemble's spread."""

    cycle: Cycle
    root: Root
    operator: RowOperator

    def take(self, first: np.ndarray, window: Window, folder: Path | None) -> Prior:
        """Forecast and screen, and leave the runs at the next window's start.

        `first` is the control run's state at this window's start.
        """
        ensemble, source = self.cycle.ensemble, Integrated(self.cycle, window, folder)
        source.integrate()
        forecast, innovations, kept = source.latest, source.innovations, source.latest.stops.kept
        with ensemble.world.timer.phase("observations"):
            spread = self._observed_spread(first, innovations.observations)
            innovations.screen(forecast.predicted, forecast.predicted[0], spread)
        runs = np.stack([_level(ensemble, forecast, n) for n in range(len(kept))], axis=1)
        if window.next_start != window.end:
            for rows, slot in ensemble.blocks(read=False):
                slot[:, 0] = runs[:, kept.index(window.next_start), ensemble.rows.local(rows)]
        spread = np.tile(self.root.spread[ensemble.rows.own], (len(kept), 1))
        free, truth = runs[ensemble.roster.free], runs[-1] if ensemble.roster.truth else None
        return Prior(self.root, innovations, Fields(kept, runs[0], runs[0], spread, free, truth))

    def _observed_spread(self, first: np.ndarray, own: Located) -> np.ndarray:
        """B's standard deviation at each observation: interpolated, or else from its draws."""
        if self.operator.linear:
            return (self.root.spread[own.rows] * np.abs(own.weights)).sum(axis=1)
        world = self.cycle.ensemble.world
        parts = world.allgather(own)

        def sampled() -> np.ndarray:
            misfit, bounds = Misfit(joined(parts), self.operator), Bounds(self.cycle.ensemble.grid)
            values = np.empty((DRAWS, len(misfit.observations)))
            for row, draw in zip(values, self.root.draws(), strict=True):
                row[:] = misfit.predict(
                    dict.fromkeys(misfit.steps, bounds.clipped(first + draw)[0])
                )
            return np.ma.masked_invalid(values).std(axis=0, ddof=1).filled(0.0)

        start = sum(len(part) for part in parts[: world.rank])
        return world.on_root(sampled)[start : start + len(own)]


@dataclass(frozen=True)
class EnsembleBackground:
    """B from the members at a kept `level`: 0 for the window's start, or -1 for its end.

    They get 4DEnVar's square-root update.
    """

    cycle: Cycle
    level: int

    def take(self, first: np.ndarray, window: Window, folder: Path | None) -> Prior:
        """Forecast and screen, and analyse the runs for the next window's start."""
        source = _Sampled(self.cycle, window, folder, renews=False)
        source.level = self.level
        assimilate(source, self.cycle.solver, window.number)
        return Prior(source.root, source.innovations, self.cycle.reconstructor.fields)


class _Sampled(Integrated):
    """Keeps the `root` of the members' covariance at one `level`, before they are analysed."""

    level: int

    def forecast(self) -> Share:
        share, ensemble, solver = super().forecast(), self._cycle.ensemble, self._cycle.solver
        level = self.level % len(self.latest.stops.kept)
        members = _level(ensemble, self.latest, level)[: solver.members]
        scale = np.sqrt((solver.inflation or 1.0) / (solver.members - 1))
        blocks = [members[:, ensemble.rows.local(rows)] for rows in ensemble.rows.blocks()]
        departures = [scale * (block - mean(block)) for block in blocks]
        self.root = Subspace(ensemble.world, solver.members, ensemble.grid.size, departures)
        return share
