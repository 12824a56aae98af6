"""Integrating the runs through a window, while each level is transposed and summed."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpc_e4dvar.analysis.frames import transform
from hpc_e4dvar.coupling.observer import Observer
from hpc_e4dvar.cycle.ensemble import Ensemble
from hpc_e4dvar.cycle.integrate import Integrator
from hpc_e4dvar.cycle.levels import Levels
from hpc_e4dvar.cycle.lookout import Lookout
from hpc_e4dvar.cycle.noise import Sizes
from hpc_e4dvar.cycle.partial_sums import PartialSums
from hpc_e4dvar.cycle.step_noise import StepNoise
from hpc_e4dvar.cycle.windows import Stops, Window
from hpc_e4dvar.observations.groups import anchors
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.observations.operator import Operator, Terms, choose_operator
from hpc_e4dvar.observations.supply import Supply
from hpc_e4dvar.parallel.exact import ExactSum

#: Levels of a small ensemble are transposed together, up to this many values at once.
BATCH_VALUES = 1 << 20


@dataclass
class Forecast:
    """What is left of a window's forecast on this rank.

    `levels`, (all runs, levels, this rank's rows), holds the kept `stops`. If `streamed`, the last
    of them is missing there: it is still in the runs' values, and is not copied. `gram` is this
    rank's share of the snapshots' Gram matrix. Where members were `dropped`, `repair` has yet to
    be applied to `levels` and `gram`.
    """

    stops: Stops
    levels: np.ndarray
    streamed: bool
    gram: ExactSum
    predicted: np.ndarray
    dropped: dict[int, str]
    repair: np.ndarray | None


class Forecaster:
    """Forecasts of `ensemble`, which a user's `observer` or else interpolation observes.

    `metric` weighs this rank's rows, `minimum` is for `Integrator` and `spread` for `Lookout`.
    There are `sums` if any observation is of an interval.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        supply: Supply,
        observer: Observer | None,
        metric: np.ndarray | None,
        minimum: int | None,
        spread: Sizes,
        noise: StepNoise | None,
        sums: PartialSums | None = None,
    ) -> None:
        self.sums = sums
        self._ensemble, self._supply, self._observer, self._metric = (
            ensemble,
            supply,
            observer,
            metric,
        )
        self._minimum, self._spread, self.noise = minimum, spread, noise
        self._batch = max(BATCH_VALUES // (ensemble.roster.total * ensemble.grid.size), 1)
        self._store = np.empty(0)

    def run(
        self, window: Window, stops: Stops, observations: Located, returns: set[int]
    ) -> Forecast:
        """Take the runs from the window's start to its end, remembering them at `returns`."""
        ensemble, timer, streamed = self._ensemble, self._ensemble.world.timer, self._batch == 1
        integrator = Integrator(ensemble, self._minimum)
        lookout = Lookout(ensemble, integrator, self._spread)
        with timer.phase("observations"):
            observe = (
                partial(self._observer.each, ensemble.runs(), integrator.drop)
                if self._observer
                else None
            )
            terms = self.sums.begin(window, observations) if self.sums else Terms.of(observations)
            operator = choose_operator(ensemble.transposer, terms, self._supply.straddles, observe)
        kept = stops.kept[:-1] if streamed else stops.kept
        store, analysed = self._room(len(kept)), ensemble.roster.analysed
        levels = Levels(
            ensemble.transposer,
            analysed,
            self._metric,
            stops.summed,
            None if self._observer else operator,
            kept,
            store,
            ensemble.translation or None,
        )
        if self.noise:
            self.noise.begin(window)
        for group in ensemble.groups:
            group.expect(range(window.start, window.end + 1) if self.noise else stops.all, returns)

        step = window.start
        for first in range(0, len(stops.all), self._batch):
            steps = stops.all[first : first + self._batch]
            if self._observer:
                with timer.phase("observations"), operator.watching(steps):
                    held = self._integrate(integrator, step, steps, operator, returns)
            else:
                held = self._integrate(integrator, step, steps, operator, returns)
            step = steps[-1]
            if stops.idle and steps == [window.start]:
                continue
            with timer.phase("forecast"):
                lookout.see_levels(held, steps)
            levels.take(held, steps)
        with timer.phase("observations"):
            predicted = operator.predictions()
            if self.sums:
                predicted = self.sums.add(predicted)
            if self._observer:
                error = self._supply.errors(observations, np.abs(predicted).min(axis=0))
                lookout.see_predictions(predicted, error, observations)
        if (repair := integrator.repair()) is not None:
            # What a dropped member predicted has no weight, but may be too large to cancel.
            living = min(set(range(ensemble.roster.members)).difference(integrator.dropped))
            predicted[list(integrator.dropped)] = predicted[living]
            # Block by block, since a product's last bits depend on its width.
            cuts = np.flatnonzero(np.diff(anchors(observations) // ensemble.rows.block)) + 1
            for part in (
                np.split(predicted[:analysed, None], cuts, axis=2) if predicted.size else ()
            ):
                transform(part, repair)
            if self.sums:
                self.sums.repair(list(integrator.dropped), living, repair)
        if self.sums:
            predicted[:, self.sums.lost] = np.nan
        return Forecast(stops, store, streamed, levels.gram, predicted, integrator.dropped, repair)

    def _room(self, count: int) -> np.ndarray:
        shape = self._ensemble.roster.total, count, self._ensemble.rows.count
        if self._store.size < math.prod(shape):
            self._store = np.empty(math.prod(shape))
        return self._store[: math.prod(shape)].reshape(shape)

    def _integrate(
        self,
        integrator: Integrator,
        step: int,
        stops: list[int],
        operator: Operator,
        returns: set[int],
    ) -> np.ndarray:
        """The (this rank's runs, stops, rows) levels. A failure on any rank is raised on all."""
        ensemble, world, single = self._ensemble, self._ensemble.world, len(stops) == 1
        values = ensemble.values
        held = values[:, None] if single else np.empty((len(values), len(stops), values.shape[1]))
        with world.timer.phase("waiting"), world.together(), world.timer.phase("forecast"):
            for level, stop in enumerate(stops):
                if self.noise:
                    for reached in range(step + 1, stop + 1):
                        integrator.advance(reached - 1, reached)
                        self.noise.add(reached)
                elif stop > step:
                    integrator.advance(step, stop)
                for group in ensemble.groups if stop in returns else ():
                    group.remember(stop)
                if self._observer:
                    operator.see_members(ensemble.settled()[:, : ensemble.holding.count], stop)
                step = stop
                if not single:
                    held[:, level] = values
        return held
