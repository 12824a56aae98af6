"""Integrating the members through a window, while each level is transposed and summed."""

import math
from dataclasses import dataclass

import numpy as np

from hpc_e4dvar.analysis.frames import state_gram
from hpc_e4dvar.cycle.problem import Problem
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.errors import DivergenceError, Error, RunError, locate_cause
from hpc_e4dvar.models.system import System
from hpc_e4dvar.observations.operator import Interpolation, ModelOperator, Operator
from hpc_e4dvar.observations.table import Located
from hpc_e4dvar.parallel.exact import ExactSum

#: Levels of a small ensemble are transposed together, up to this many values at once.
BATCH_VALUES = 1 << 20


@dataclass
class Forecast:
    """What is left of a window's forecast on this rank.

    `levels`, (all runs, levels, this rank's rows), holds the `kept` steps. If `streamed`, the
    last of them is missing there: it is still in the working states, and is not copied.
    `gram` is this rank's share of the Gram matrix of the steps in `snapshots`.
    """

    kept: list[int]
    levels: np.ndarray
    streamed: bool
    snapshots: list[int]
    gram: ExactSum
    predicted: np.ndarray


class Forecaster:
    """A level is dropped once it is summed and observed, unless the analysis of it is needed."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._batch = max(BATCH_VALUES // (problem.total * problem.grid.size), 1)
        self._scale = None if problem.metric is None else np.sqrt(problem.metric)
        self._store = np.empty(0)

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
        with timer.phase("observations"):
            operator = self._operator(observations)

        step = window.start
        for first in range(0, len(stops), self._batch):
            steps = stops[first : first + self._batch]
            held, step = self._integrate(states, step, steps, operator), steps[-1]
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
            return Forecast(kept, levels, streamed, snapshots, gram, operator.predictions())

    def _snapshots(self, window: Window) -> list[int]:
        if self._problem.config.method.snapshots == "observed":
            return self._problem.supply.steps(window.observed, withheld=False)
        return list(range(min(window.observed.start, window.start + 1), window.end + 1))

    def _levels(self, count: int) -> np.ndarray:
        shape = self._problem.total, count, self._problem.rows.count
        if self._store.size < math.prod(shape):
            self._store = np.empty(math.prod(shape))
        return self._store[: math.prod(shape)].reshape(shape)

    def _operator(self, observations: Located) -> Operator:
        problem = self._problem
        if observe := getattr(problem.system.model, "observe", None):
            return ModelOperator(problem.world, problem.layout, observations, observe)
        straddles = problem.supply.straddles
        return Interpolation(problem.world, problem.rows, problem.total, observations, straddles)

    def _integrate(
        self, states: np.ndarray, step: int, stops: list[int], operator: Operator
    ) -> np.ndarray:
        """The (this rank's runs, stops, rows) levels. A failure on any rank is raised on all."""
        problem, world, own = self._problem, self._problem.world, self._problem.layout.own
        single = len(stops) == 1
        held = states[:, None] if single else np.empty((len(own), len(stops), states.shape[1]))
        has_truth = problem.truth not in (None, problem.system) and problem.total - 1 in own
        split = len(own) - has_truth
        groups = (problem.system, slice(split)), (problem.truth, slice(split, None))
        with world.timer.phase("waiting"), world.together(), world.timer.phase("forecast"):
            for level, stop in enumerate(stops):
                for system, part in groups:
                    if system and own[part] and stop > step:
                        self._advance(system, states[part], own[part], step, stop)
                operator.see_members(states[:, : problem.system.size], stop)
                step = stop
                if not single:
                    held[:, level] = states
        return held

    def _advance(
        self, system: System, states: np.ndarray, runs: range, step: int, stop: int
    ) -> None:
        label = self._problem.label
        try:
            system.advance(states, step, stop - step)
        except (Error, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            culprit = _culprit(system, states, step, stop)
            who = label(runs[culprit or 0])
            if culprit is None and len(runs) > 1:
                who = f"the batch from {who} to {label(runs[-1])}"
            raise RunError(
                f"the model failed for {who}, going from step {step} to step {stop}: "
                f"{locate_cause(error)}"
            ) from error
        flat = states.reshape(-1)
        if not math.isfinite(flat @ flat) and not (good := np.isfinite(states)).all():
            run, row = np.unravel_index(good.argmin(), good.shape)
            raise DivergenceError(
                f"{label(runs[run])} became {states[run, row]} in row {row}, going from step "
                f"{step} to step {stop}. If the model is sound, try a smaller ensemble.spread, "
                "bounds on its variables, or a shorter time step."
            )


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


def _chosen(positions: list[int]) -> slice | list[int] | None:
    """Ascending `positions` as an index that avoids a copy where it can, or None if empty."""
    if not positions:
        return None
    unbroken = positions[-1] - positions[0] == len(positions) - 1
    return slice(positions[0], positions[-1] + 1) if unbroken else positions
