"""One window's observations beside the forecast of them."""

import numpy as np

from hpc_e4dvar.analysis.frames import moments
from hpc_e4dvar.cycle.updates import ObservedBlock
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.experiment.parts import Problem
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.observations.groups import Grouped, anchors, decorrelate
from hpc_e4dvar.observations.quality import fails_background_check


class Innovations:
    """This rank's observations, with `columns` of what the runs make of each."""

    def __init__(self, problem: Problem, window: Window) -> None:
        self._problem, self._window = problem, window
        self.observations = own = problem.supply.take(window.observed)
        self._parts, block_of = {}, anchors(own) // problem.rows.block
        for rows in problem.rows.blocks():
            number = rows.start // problem.rows.block
            self._parts[rows.start] = rows, slice(*np.searchsorted(block_of, [number, number + 1]))
        self.columns: dict[str, np.ndarray] = {}
        self.blocks: dict[int, ObservedBlock] = {}

    def compare(self, predicted: np.ndarray) -> list[ObservedBlock]:
        """Take in the (all runs, observations) forecast. The first one is the background."""
        problem, own = self._problem, self.observations
        if not problem.rows.count:
            return []
        if not self.columns:
            self._take_background(predicted)
        scale = np.where(own.fate == Fate.ASSIMILATED, 1 / own.error, 0.0)
        for rows, part in self._parts.values():
            if part.start < part.stop:
                block = ObservedBlock(predicted[: problem.runs, part], own.value[part], scale[part])
                if isinstance(own, Grouped):
                    block = self._decorrelated(block, own.group[part])
                block.anchors = anchors(own)[part] - rows.start
                block.coords = problem.positions(rows)[block.anchors] if problem.positions else None
                self.blocks[rows.start] = block
        return list(self.blocks.values())

    def _decorrelated(self, block: ObservedBlock, group: np.ndarray) -> ObservedBlock:
        used = block.scale > 0
        stack = np.vstack([block.predicted, block.value]) * block.scale
        correlation = self._problem.config.observations.correlation or 0.0
        stack = decorrelate(stack, np.where(used, group, -1), correlation)
        return ObservedBlock(stack[:-1], stack[-1], used.astype(float), original=block.predicted)

    def _take_background(self, predicted: np.ndarray) -> None:
        problem, own = self._problem, self.observations
        problem.supply.measure(own, predicted[-1])
        background, spread = np.empty((2, len(own)))
        rank = np.empty(len(own), np.int16)
        for _, part in self._parts.values():
            members = predicted[: problem.members, part]
            background[part], spread[part] = moments(members)
            rank[part] = np.count_nonzero(members < own.value[part], axis=0)
        if problem.method.control:
            background = predicted[problem.members].copy()
        self.set_background(background, spread, rank, predicted[problem.free])

    def set_background(
        self, background: np.ndarray, spread: np.ndarray, rank: np.ndarray, free: np.ndarray
    ) -> None:
        """Start the columns, and reject what fails the background check."""
        own = self.observations
        if limit := self._problem.config.observations.background_check:
            fails = fails_background_check(own.value - background, spread, own.error, limit)
            own.fate[fails & (own.fate == Fate.ASSIMILATED)] = Fate.BACKGROUND_CHECK
        self.columns = {
            "free": free.copy(),
            "background": background,
            "spread": spread,
            "analysis": background.copy(),
            "rank": rank,
        }

    def set_analysis(self, rows: slice, values: np.ndarray) -> None:
        """Store the analysis at the observations of one row block."""
        self.columns["analysis"][self._parts[rows.start][1]] = values

    def record(self) -> dict[str, np.ndarray]:
        """Columns for the observations that no earlier window has had."""
        own = self.observations
        names = ("step", "index", "value", "error", "fate", "source", "line")
        columns = {name: getattr(own, name) for name in names} | self.columns
        if self._window.observed == self._window.fresh:
            return columns
        fresh = own.step >= self._window.fresh.start
        return {name: column[fresh] for name, column in columns.items()}
