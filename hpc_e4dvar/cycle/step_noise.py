"""Model error: noise that members, and a twin's true run, get after every step."""

import math

import numpy as np

from hpc_e4dvar.analysis.frames import mean
from hpc_e4dvar.cycle.noise import Noise
from hpc_e4dvar.cycle.updates import Update
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.experiment.parts import Problem
from hpc_e4dvar.parallel.streams import GROUP_VALUES, Purpose, stream


class StepNoise:
    """The members' noise sums to 0 at each step, and its expected sample covariance is Q.

    It is part of what a window estimates. So where the window is run again, it is kept and
    analysed with the states, and the control run gets its analysed value.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._correlation = Noise(problem.system, problem.config.ensemble.correlation)
        self._group = min(max(GROUP_VALUES // problem.grid.size, 1), problem.members)
        self._iterates = bool(problem.members) and problem.config.method.iterations > 1
        self._kept: np.ndarray | None = None
        self._analysed = False
        #: How many of this rank's members' values the latest forecast clipped.
        self.clipped = 0

    def begin(self, window: Window) -> None:
        """Start a forecast of `window`."""
        problem, self._window, self.clipped = self._problem, window, 0
        if self._iterates and not self._analysed and any(problem.step_noise.values()):
            shape = len(problem.layout.own), window.end - window.start, problem.grid.size
            self._kept = np.empty(shape)

    def add(self, states: np.ndarray, step: int) -> None:
        """Disturb this rank's (runs, rows) `states`, which have just reached `step`."""
        problem, own, level = self._problem, self._problem.layout.own, step - self._window.start - 1
        if self._kept is not None and self._analysed:
            noise = self._kept[:, level]
        else:
            noise = self._draw(step)
            if self._kept is not None:
                self._kept[:, level] = noise
        states += noise
        runs = states[: max(problem.runs - own.start, 0)]
        self.clipped += self._clip(runs, problem.step_noise)
        if problem.truth and problem.total - 1 in own:
            self._clip(states[-1:], problem.true_noise)

    def analyse(self, update: Update) -> None:
        """Give the noise the `update` that the states got. Every rank calls this."""
        self._analysed = not update.last
        if self._kept is not None and self._analysed:
            for rows, block in self._problem.transposer.blocks(self._kept, write=True):
                update.apply(block[: self._problem.runs], rows)

    def _draw(self, step: int) -> np.ndarray:
        problem, own = self._problem, self._problem.layout.own
        noise = np.zeros((len(own), problem.grid.size))
        members = own[: max(problem.members - own.start, 0)]
        if members and any(problem.step_noise.values()):
            noise[: len(members)] = self._centred(members, step)
            self._scale(noise, problem.step_noise)
        if problem.total - 1 in own and any(problem.true_noise.values()):
            noise[-1:] = self._unit(1, Purpose.TWIN_STEP_NOISE, step)
            self._scale(noise[-1:], problem.true_noise)
        return noise

    def _centred(self, members: range, step: int) -> np.ndarray:
        count, size, key = self._problem.members, self._group, (self._window.number, step)
        if size == count:
            noise = self._unit(count, Purpose.STEP_NOISE, *key, 0)
            return (noise - mean(noise))[members.start : members.stop]
        # Differences round a ring of members sum to 0, with no need to hear from other ranks.
        ring = [member % count for member in range(members.start, members.stop + 1)]
        groups = {m // size for m in ring}
        drawn = {g: self._unit(size, Purpose.STEP_NOISE, *key, g * size) for g in groups}
        noise = np.diff([drawn[m // size][m % size] for m in ring], axis=0)
        return noise * math.sqrt((count - 1) / (2 * count))

    def _unit(self, count: int, purpose: Purpose, *key: int) -> np.ndarray:
        random = stream(self._problem.config.seed, purpose, *key)
        noise = random.standard_normal((count, self._problem.grid.size))
        self._correlation.apply(noise)
        return noise

    def _scale(self, noise: np.ndarray, sizes: dict[str, float]) -> None:
        for name, rows in self._problem.grid.rows.items():
            noise[:, rows] *= sizes.get(name, 0.0)

    def _clip(self, states: np.ndarray, sizes: dict[str, float]) -> int:
        grid, count = self._problem.grid, 0
        for name, variable in grid.variables.items():
            bounds = variable.lower, variable.upper
            if sizes.get(name) and any(np.isfinite(bound).any() for bound in bounds):
                values = states[:, grid.rows[name]]
                inside = np.clip(
                    values, *(np.broadcast_to(b, variable.shape).ravel() for b in bounds)
                )
                count += int(np.count_nonzero(inside != values))
                values[...] = inside
        return count
