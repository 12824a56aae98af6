"""Integrating the members through a window, while each level is transposed and summed."""

import math
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from hpc_e4dvar.analysis.frames import state_gram, transform
from hpc_e4dvar.cycle.integrate import Integrator
from hpc_e4dvar.cycle.step_noise import StepNoise
from hpc_e4dvar.cycle.watch import Watch
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.experiment.parts import Problem
from hpc_e4dvar.observations.groups import anchors
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.observations.operator import Interpolation, ModelOperator, Operator
from hpc_e4dvar.parallel.exact import ExactSum

#: Levels of a small ensemble are transposed together, up to this many values at once.
BATCH_VALUES = 1 << 20


@dataclass
class Forecast:
    """What is left of a window's forecast on this rank.

    `levels`, (all runs, levels, this rank's rows), holds the `kept` steps. If `streamed`, the
    last of them is missing there: it is still in the working states, and is not copied.
    `gram` is this rank's share of the Gram matrix of the steps in `snapshots`. Where members were
    `dropped`, `repair` has yet to be applied to `levels` and `gram`.
    """

    kept: list[int]
    levels: np.ndarray
    streamed: bool
    snapshots: list[int]
    gram: ExactSum
    predicted: np.ndarray
    dropped: dict[int, str]
    repair: np.ndarray | None


class Forecaster:
    """A level is dropped once it is summed and observed, unless the analysis of it is needed."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._batch = max(BATCH_VALUES // (problem.total * problem.grid.size), 1)
        self._scale = None if problem.metric is None else np.sqrt(problem.metric)
        self._store = np.empty(0)
        noisy = any(problem.step_noise.values()) or any(problem.true_noise.values())
        with problem.world.together():
            self.noise = StepNoise(problem) if noisy else None

    def run(self, states: np.ndarray, window: Window, observations: Located) -> Forecast:
        """Take this rank's (runs, rows) `states` from the window's start to its end."""
        problem, timer = self._problem, self._problem.world.timer
        snapshots = self._snapshots(window)
        wanted = {window.start, window.next_start, window.end, *window.stored}
        kept = sorted(wanted.union(snapshots) if problem.config.output.modes else wanted)
        summed = set(snapshots if problem.method.snapshots else ())
        stops = sorted({*kept, *summed, *problem.supply.steps(window.observed, withheld=True)})
        streamed = self._batch == 1
        place = {step: level for level, step in enumerate(kept[:-1] if streamed else kept)}
        levels, gram = self._levels(len(place)), ExactSum((problem.runs, problem.runs))
        step, integrator = window.start, Integrator(problem)
        watch = Watch(problem, integrator, states)
        with timer.phase("observations"):
            operator = self._operator(observations, integrator)
        if self.noise:
            self.noise.begin(window)

        for first in range(0, len(stops), self._batch):
            steps = stops[first : first + self._batch]
            held, step = self._integrate(integrator, states, step, steps, operator), steps[-1]
            with timer.phase("forecast"):
                watch.see_levels(states, held, steps)
            to_sum = _chosen([i for i, s in enumerate(steps) if s in summed])
            to_keep = _chosen([i for i, s in enumerate(steps) if s in place])
            targets = _chosen([place[s] for s in steps if s in place])
            for rows, block in problem.transposer.blocks(held):
                own = problem.rows.local(rows)
                if to_sum is not None:
                    with timer.phase("gram"):
                        scale = None if self._scale is None else self._scale[own]
                        gram.add(state_gram(block[: problem.runs, to_sum], scale))
                with timer.phase("observations"):
                    operator.see_rows(block, rows, steps)
                if to_keep is not None:
                    with timer.phase("transpose"):
                        levels[:, targets, own] = block[:, to_keep]
        with timer.phase("observations"):
            predicted = operator.predictions()
            if problem.observe:
                watch.see_predictions(predicted, observations)
        with problem.world.together() if problem.config.ensemble.minimum else nullcontext():
            repair = integrator.repair()
        if repair is not None and predicted.size:
            # What a dropped member predicted has no weight, but may be too large to cancel.
            living = min(set(range(problem.members)).difference(integrator.dropped))
            predicted[list(integrator.dropped)] = predicted[living]
            # Block by block, since a product's last bits depend on its width.
            cuts = np.flatnonzero(np.diff(anchors(observations) // problem.rows.block)) + 1
            for part in np.split(predicted[: problem.runs, None], cuts, axis=2):
                transform(part, repair)
        dropped = integrator.dropped
        return Forecast(kept, levels, streamed, snapshots, gram, predicted, dropped, repair)

    def _snapshots(self, window: Window) -> list[int]:
        if self._problem.config.method.snapshots == "observed":
            return self._problem.supply.steps(window.observed, withheld=False)
        return list(range(min(window.observed.start, window.start + 1), window.end + 1))

    def _levels(self, count: int) -> np.ndarray:
        shape = self._problem.total, count, self._problem.rows.count
        if self._store.size < math.prod(shape):
            self._store = np.empty(math.prod(shape))
        return self._store[: math.prod(shape)].reshape(shape)

    def _operator(self, observations: Located, integrator: Integrator) -> Operator:
        problem = self._problem
        if problem.observe:
            observe = integrator.guarded(problem.observe)
            return ModelOperator(problem.world, problem.layout, observations, observe)
        straddles = problem.supply.straddles
        return Interpolation(problem.world, problem.rows, problem.total, observations, straddles)

    def _integrate(
        self,
        integrator: Integrator,
        states: np.ndarray,
        step: int,
        stops: list[int],
        operator: Operator,
    ) -> np.ndarray:
        """The (this rank's runs, stops, rows) levels. A failure on any rank is raised on all."""
        world, single = self._problem.world, len(stops) == 1
        held = states[:, None] if single else np.empty((len(states), len(stops), states.shape[1]))
        with world.timer.phase("waiting"), world.together(), world.timer.phase("forecast"):
            for level, stop in enumerate(stops):
                if self.noise:
                    for reached in range(step + 1, stop + 1):
                        integrator.advance(states, reached - 1, reached)
                        self.noise.add(states, reached)
                elif stop > step:
                    integrator.advance(states, step, stop)
                operator.see_members(states[:, : self._problem.system.size], stop)
                step = stop
                if not single:
                    held[:, level] = states
        return held


def _chosen(positions: list[int]) -> slice | list[int] | None:
    """Ascending `positions` as an index that avoids a copy where it can, or None if empty."""
    if not positions:
        return None
    unbroken = positions[-1] - positions[0] == len(positions) - 1
    return slice(positions[0], positions[-1] + 1) if unbroken else positions
