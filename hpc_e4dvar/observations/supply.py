"""Each rank's observations, window by window: from tables, or drawn from a true run."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from hpc_e4dvar.config.sections import ObservationsSection, TwinSection
from hpc_e4dvar.errors import InputError, RunError
from hpc_e4dvar.formats.table import Fate, Table
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.observations.groups import anchors, with_groups
from hpc_e4dvar.observations.intervals import covered, first_steps, statistics
from hpc_e4dvar.observations.located import Located, joined
from hpc_e4dvar.observations.plausible import review_end
from hpc_e4dvar.observations.thinning import thin
from hpc_e4dvar.parallel.layout import RowLayout
from hpc_e4dvar.parallel.streams import Purpose, stream
from hpc_e4dvar.parallel.world import World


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
    def _own(self, span: range) -> Located:
        """This rank's observations in `span`, sorted by step and index."""

    def take(self, span: range) -> Located:
        """This rank's observations in `span`, sorted by row block, step and index."""
        own = self._own(span)
        if not len(own):
            return own
        return own.take(np.argsort(anchors(own) // self.rows.block, kind="stable"))

    def measure(self, observations: Located, truth: np.ndarray) -> None:  # noqa: B027
        """Give the observations values and errors, if they come from the simulated `truth`."""

    def errors(self, observations: Located, truth: np.ndarray) -> np.ndarray:
        """The observations' standard deviations, if their true values were `truth`."""
        return observations.error

    def unused(self) -> Located | None:
        """On rank 0, the observations that no window takes."""
        return None

    def review_end(self, shift: int) -> None:  # noqa: B027
        """Question a last observation that would end the run far too late. All ranks call this."""

    def close_at(self, step: int) -> None:  # noqa: B027
        """Settle that the run ends at `step`."""


class TwinSupply(Supply):
    """A fixed network that observes the true run, with noise keyed by step and row block."""

    def __init__(self, twin: TwinSection, seed: int, grid: Grid, rows: RowLayout) -> None:
        super().__init__(rows)
        self._twin, self._seed, self.sources = twin, seed, ["twin"]
        self._grid, size = grid, grid.size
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

    def _own(self, span: range) -> Located:
        steps = np.array(self.steps(span), np.int64)
        index = np.tile(self._index, len(steps))
        count = len(index)
        located = Located(
            step=np.repeat(steps, len(self._index)),
            index=index,
            rows=index[:, None],
            weights=np.ones((count, 1)),
            value=np.empty(count),
            error=np.empty(count),
            fate=np.zeros(count, np.int8),
            source=np.zeros(count, np.int16),
            line=np.zeros(count, np.int64),
        )
        if span.start == 0:
            too_early(located, self._grid)
        return located

    def errors(self, observations: Located, truth: np.ndarray) -> np.ndarray:
        return np.hypot(self._twin.error, self._twin.relative_error * truth)

    def measure(self, observations: Located, truth: np.ndarray) -> None:
        if not len(truth):
            return
        step, block = observations.step, observations.index // self.rows.block
        cuts = [0, *(np.flatnonzero(np.diff(step) | np.diff(block)) + 1).tolist(), len(step)]
        for first, last in pairwise(cuts):
            key = int(step[first]), int(block[first])
            random = stream(self._seed, Purpose.TWIN_OBSERVATIONS, *key)
            random.standard_normal(out=observations.value[first:last])
        observations.error[:] = self.errors(observations, truth)
        if not observations.error.all():
            raise RunError("twin.relative_error: a true value is 0. Set twin.error as well.")
        observations.value *= observations.error
        observations.value += truth


class TableSupply(Supply):
    """Observations that rank 0 reads and deals out.

    `read` gives the tables, and their observations on the grid. `keys` say how they are grouped and
    thinned, in which the steps between two `levels`, if there are any, count as one. `hint` says
    what to check if none can be used.
    """

    def __init__(
        self,
        world: World,
        rows: RowLayout,
        read: Callable[[], tuple[list[Table], Located]],
        keys: ObservationsSection,
        grid: Grid,
        hint: str,
        levels: np.ndarray | None = None,
    ) -> None:
        super().__init__(rows)
        self._all: Located | None = None
        self._world, self._hint, self._grid, self._levels = world, hint, grid, levels
        self._thinned: list[Located] = []
        facts = world.on_root(lambda: self._survey(*read(), keys))
        self._steps, self._assimilated, self.straddles = facts
        self.last_step = int(self._steps[-1])
        self._covered = world.on_root(self._coverage)
        self.has_intervals = bool(self._covered[True].size)

    def _survey(
        self, tables: list[Table], everything: Located, keys: ObservationsSection
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        self.sources, self._all = [table.source for table in tables], everything
        self.warnings = _first_few([text for table in tables for text in table.warnings])
        self._require_some()
        if keys.thinning:
            steps, levels = everything.step, self._levels
            periods = steps if levels is None else np.searchsorted(levels, steps, side="right")
            everything, gone = thin(
                everything, self._grid, keys.thinning, periods, keys.background_check
            )
            self._all, self._thinned = everything, [gone]
        if grouped := bool(keys.correlation):
            self._all = with_groups(everything, tables)
        usable = everything.fate <= Fate.WITHHELD
        owners = self.rows.owner(everything.rows[usable])
        straddles = bool((owners != self.rows.owner(everything.index[usable])[:, None]).any())
        assimilated = np.unique(everything.step[everything.fate == Fate.ASSIMILATED])
        return np.unique(everything.step[usable]), assimilated, straddles or grouped

    def _coverage(self) -> dict[bool, np.ndarray]:
        """The stretches of steps that intervals take, with and without the withheld ones."""
        everything, found = self._all, {}
        assert everything is not None
        for withheld, most in ((True, Fate.WITHHELD), (False, Fate.ASSIMILATED)):
            chosen = (statistics(everything) > 0) & (everything.fate <= most)
            found[withheld] = covered(first_steps(everything)[chosen], everything.step[chosen])
        return found

    def _require_some(self) -> None:
        assert self._all is not None
        if not (self._all.fate <= Fate.WITHHELD).any():
            fates = Counter(self._all.fate.tolist()).most_common()
            why = ", ".join(f"{n} {Fate(f).name.lower().replace('_', ' ')}" for f, n in fates)
            raise InputError(
                f"{', '.join(self.sources)}: no observation can be used ({why or 'no rows'}). "
                f"Check their times and places. {self._hint}"
            )

    def review_end(self, shift: int) -> None:
        def review() -> None:
            assert self._all is not None
            self.warnings += review_end(self._all, self.sources, shift)

        self._world.on_root(review)

    def close_at(self, step: int) -> None:
        if self.has_intervals:
            self._long = self._dealt(
                lambda all_: (all_.fate <= Fate.WITHHELD) & (first_steps(all_) < all_.step)
            )
            self._long_firsts = first_steps(self._long)
            self._longest = int((self._long.step - self._long_firsts).max(initial=0))

        def usable(everything: Located) -> np.ndarray:
            late = (everything.fate <= Fate.WITHHELD) & (everything.step > step)
            everything.fate[late] = Fate.OUTSIDE_TIME
            self._require_some()
            rest = everything.take(everything.fate > Fate.WITHHELD)
            rest.rows, rest.weights = rest.rows[:, :1], rest.weights[:, :1]  # none is simulated
            self._all, self._thinned = joined([*self._thinned, rest]), []
            return everything.fate <= Fate.WITHHELD

        self._mine = self._dealt(usable)

    def _dealt(self, choose: Callable[[Located], np.ndarray]) -> Located:
        """This rank's share of the observations that `choose` marks on rank 0."""
        outgoing: list[Located | None] = [None] * self._world.size

        def deal() -> None:
            everything = self._all
            assert everything is not None
            chosen = np.flatnonzero(choose(everything))
            owner = self.rows.owner(anchors(everything)[chosen])
            ends = np.cumsum(np.bincount(owner, minlength=len(outgoing)))
            shares = np.split(chosen[np.argsort(owner, kind="stable")], ends[:-1])
            outgoing[:] = [everything.take(share) for share in shares]

        self._world.on_root(deal)
        (mine,) = self._world.exchange(outgoing)
        return mine

    def spanned(self, span: range, *, withheld: bool) -> list[int]:
        first, last = self._covered[withheld]
        near = slice(np.searchsorted(last, span.start), np.searchsorted(first, span.stop))
        ends = zip(first[near].clip(span.start), last[near].clip(max=span.stop - 1), strict=True)
        return [step for low, high in ends for step in range(low, high + 1)]

    def open_between(self, before: int, until: int) -> Located:
        low, high = np.searchsorted(self._long.step, [until, before + self._longest])
        return self._long.take(low + np.flatnonzero(self._long_firsts[low:high] < before))

    def steps(self, span: range, *, withheld: bool) -> list[int]:
        steps = self._steps if withheld else self._assimilated
        return steps[slice(*np.searchsorted(steps, [span.start, span.stop]))].tolist()

    def count(self, last: int) -> int:
        return int(np.searchsorted(self._mine.step, last, side="right"))

    def _own(self, span: range) -> Located:
        return self._mine.take(slice(*np.searchsorted(self._mine.step, [span.start, span.stop])))

    def unused(self) -> Located | None:
        return self._all


def _first_few(warnings: list[str], most: int = 20) -> list[str]:
    """A thousand files of one kind would give the same warning a thousand times."""
    distinct = list(dict.fromkeys(warnings))
    rest = len(distinct) - most
    return distinct[:most] + [f"The observation files gave {rest:,} more warnings."] * (rest > 0)
