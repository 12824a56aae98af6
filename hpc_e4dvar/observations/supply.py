"""Each rank's observations, window by window, and those that are drawn from a true run."""

from abc import ABC, abstractmethod
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpc_e4dvar.config.sections import TwinSection
from hpc_e4dvar.errors import InputError, RunError
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.parallel.layout import RowLayout
from hpc_e4dvar.parallel.streams import Purpose, drawn_together, stream


def too_early(located: Located, grid: Grid) -> None:
    """Reject the observations of diagnostics at step 0, when those have no value yet."""
    early = np.flatnonzero((located.step == 0) & (located.fate <= Fate.WITHHELD))
    for name, rows in grid.rows.items():
        if grid.variables[name].diagnostic:
            own = (rows.start <= located.index[early]) & (located.index[early] < rows.stop)
            located.fate[early[own]] = Fate.OUTSIDE_TIME


class Supply(ABC):
    """A rank owns the observations whose nearest row it holds."""

    #: Whether any observation, on any rank, needs a row that its owner does not hold.
    straddles = False
    #: Whether any observation, on any rank, is a mean or a sum over an interval.
    has_intervals = False
    #: The last step with an observation, if they ever end.
    last_step: int | None = None

    def __init__(self, rows: RowLayout) -> None:
        self.rows = rows
        #: The names of the tables, on rank 0.
        self.sources: list[str] = []
        #: What the user should know of how they were read, on rank 0.
        self.warnings: list[str] = []

    @abstractmethod
    def steps(self, span: range, *, withheld: bool) -> list[int]:
        """The steps in `span` at which any rank assimilates, or with `withheld` has, some."""

    def spanned(self, span: range, *, withheld: bool) -> list[int]:
        """As `steps`, for those that intervals take."""
        return []

    def open_between(self, before: int, until: int) -> Located:
        """This rank's intervals that take a step `before` this one, and last `until` that.

        Those that end after the run are among them, since it may be carried on.
        """
        raise NotImplementedError

    @abstractmethod
    def count(self, last: int) -> int:
        """How many observations this rank will `take` from step 0 to step `last`."""

    @abstractmethod
    def take(self, span: range) -> Located:
        """This rank's observations in `span`, sorted by row block, step and index.

        The caller may change their values, errors and fates, and nothing else.
        """

    def measure(self, observations: Located, truth: np.ndarray) -> None:  # noqa: B027
        """Give the observations values and errors, if they come from the simulated `truth`."""

    def errors(self, observations: Located, truth: np.ndarray) -> np.ndarray:
        """The observations' standard deviations, if their true values were `truth`."""
        return observations.error

    def unused(self) -> Located | None:
        """This rank's share of the observations that no window takes, in the order of ranks."""
        return None

    def review_end(self, shift: int) -> None:  # noqa: B027
        """Question a last observation that would end the run far too late. All ranks call this."""

    def close_at(self, step: int) -> None:  # noqa: B027
        """Settle that the run ends at `step`."""


class _Pattern(NamedTuple):
    """What a twin's windows with so many observed `steps` have in common.

    Observations come in runs of one block and step, with the `turns` of those steps and these
    `sizes`. `draws` has the start, end and block of each run. The rest are columns of `Located`.
    """

    steps: int
    turns: np.ndarray
    sizes: np.ndarray
    stencil: tuple[np.ndarray, np.ndarray, np.ndarray]
    origin: tuple[np.ndarray, np.ndarray]
    none: np.ndarray
    draws: list[tuple[int, int, int]]


class TwinSupply(Supply):
    """A fixed network that observes the true run, with noise keyed by step and row block."""

    def __init__(self, twin: TwinSection, seed: int, grid: Grid, rows: RowLayout) -> None:
        super().__init__(rows)
        self._twin, self._seed, self.sources = twin, seed, ["twin"]
        self._grid, size = grid, grid.size
        self._last: _Pattern | None = None
        #: Noise by step and block, and how many of those the last window left.
        self._drawn: dict[tuple[int, int], np.ndarray] = {}
        self._known = 0
        first, last = rows.own.start, min(rows.own.stop, size)
        if twin.indices is None:
            self._index = np.arange(first + -first % twin.stride, last, twin.stride)
        elif max(twin.indices) >= size:
            raise InputError(f"twin.indices: the state has rows 0 to {size - 1} only.")
        else:
            index = np.unique(twin.indices)
            self._index = index[(first <= index) & (index < last)]
        if (masked := grid.masked()) is not None:
            self._index = self._index[~masked[self._index]]

    def steps(self, span: range, *, withheld: bool = False) -> list[int]:
        return [step for step in span if step % self._twin.every in self._twin.offsets]

    def count(self, last: int) -> int:
        every = self._twin.every
        steps = sum(len(range(first, last + 1, every)) for first in self.steps(range(every)))
        return steps * len(self._index)

    def _pattern(self, steps: int) -> _Pattern:
        """That of a window with so many observed `steps`. The last one is kept."""
        if self._last is None or self._last.steps != steps:
            blocks = np.split(
                self._index, np.flatnonzero(np.diff(self._index // self.rows.block)) + 1
            )
            runs = [(turn, own) for own in blocks if len(own) for turn in range(steps)]
            sizes = np.array([len(own) for _, own in runs], np.int64)
            index = np.concatenate([self._index[:0], *(own for _, own in runs)])
            spans = pairwise([0, *np.cumsum(sizes).tolist()])
            self._last = _Pattern(
                steps,
                np.array([turn for turn, _ in runs], np.intp),
                sizes,
                (index, index[:, None], np.ones((len(index), 1))),
                (np.zeros(len(index), np.int16), np.zeros(len(index), np.int64)),
                np.empty((len(index), 0)),
                [(start, end, int(index[start]) // self.rows.block) for start, end in spans],
            )
        return self._last

    def take(self, span: range) -> Located:
        steps = self.steps(span)
        _, turns, sizes, stencil, origin, none, _ = self._pattern(len(steps))
        step, count = np.array(steps, np.int64)[turns].repeat(sizes), len(none)
        readings = np.empty(count), np.empty(count), np.zeros(count, np.int8)
        located = Located(step, *stencil, *readings, *origin, none, none)
        if span.start == 0:
            too_early(located, self._grid)
        return located

    def errors(self, observations: Located, truth: np.ndarray) -> np.ndarray:
        return np.hypot(self._twin.error, self._twin.relative_error * truth)

    def _draw(self, first: int, block: int, count: int) -> None:
        """The noise of a `block` with `count` observations, at step `first` and some after it."""
        steps, every = drawn_together(len(self._index)), self._twin.every
        offsets = sorted(set(self._twin.offsets))
        cycles = range(first - first % every, first + (steps // len(offsets) + 2) * every, every)
        later = [
            cycle + offset for cycle in cycles for offset in offsets if cycle + offset >= first
        ]
        for step in later[:steps]:
            random = stream(self._seed, Purpose.TWIN_OBSERVATIONS, step, block)
            self._drawn[step, block] = random.standard_normal(count)

    def measure(self, observations: Located, truth: np.ndarray) -> None:
        if not len(truth):
            return
        step, value, drawn = observations.step, observations.value, self._drawn
        for start, end, block in self._pattern(len(truth) // len(self._index)).draws:
            if (key := (int(step[start]), block)) not in drawn:
                self._draw(*key, end - start)
            value[start:end] = drawn[key]
        if len(drawn) > self._known:  # windows may overlap, but they never go back
            self._drawn = {key: own for key, own in drawn.items() if key[0] >= step[0]}
            self._known = len(self._drawn)
        observations.error[:] = self.errors(observations, truth)
        if not (self._twin.error or observations.error.all()):
            raise RunError("twin.relative_error: a true value is 0. Set twin.error as well.")
        observations.value *= observations.error
        observations.value += truth
