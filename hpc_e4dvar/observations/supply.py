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

    def _survey(
        self, tables: list[Table], everything: Located, keys: ObservationsSection
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        self.sources, self._all = [table.source for table in tables], everything
        self.warnings = _first_few([text for table in tables for text in table.warnings])
        self._require_some()
        if keys.thinning:
            steps, levels = everything.step, self._levels
            periods = steps if levels is None else np.searchsorted(levels, steps, side="right")
            everything, gone = thin(everything, self._grid, keys.thinning, periods)
            self._all, self._thinned = everything, [gone]
        if grouped := bool(keys.correlation):
            self._all = with_groups(everything, tables)
        usable = everything.fate <= Fate.WITHHELD
        owners = self.rows.owner(everything.rows[usable])
        straddles = bool((owners != self.rows.owner(everything.index[usable])[:, None]).any())
        assimilated = np.unique(everything.step[everything.fate == Fate.ASSIMILATED])
        return np.unique(everything.step[usable]), assimilated, straddles or grouped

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
        outgoing: list[Located | None] = [None] * self._world.size

        def deal() -> None:
            everything = self._all
            assert everything is not None
            late = (everything.fate <= Fate.WITHHELD) & (everything.step > step)
            everything.fate[late] = Fate.OUTSIDE_TIME
            self._require_some()
            usable = np.flatnonzero(everything.fate <= Fate.WITHHELD)
            owner = self.rows.owner(anchors(everything)[usable])
            ends = np.cumsum(np.bincount(owner, minlength=len(outgoing)))
            shares = np.split(usable[np.argsort(owner, kind="stable")], ends[:-1])
            outgoing[:] = [everything.take(share) for share in shares]
            rest = everything.take(everything.fate > Fate.WITHHELD)
            rest.rows, rest.weights = rest.rows[:, :1], rest.weights[:, :1]  # none is simulated
            self._all, self._thinned = joined([*self._thinned, rest]), []

        self._world.on_root(deal)
        (self._mine,) = self._world.exchange(outgoing)

    def steps(self, span: range, *, withheld: bool) -> list[int]:
        steps = self._steps if withheld else self._assimilated
        return steps[slice(*np.searchsorted(steps, [span.start, span.stop]))].tolist()

    def _own(self, span: range) -> Located:
        return self._mine.take(slice(*np.searchsorted(self._mine.step, [span.start, span.stop])))

    def unused(self) -> Located | None:
        return self._all


def _first_few(warnings: list[str], most: int = 20) -> list[str]:
    """A thousand files of one kind would give the same warning a thousand times."""
    distinct = list(dict.fromkeys(warnings))
    rest = len(distinct) - most
    return distinct[:most] + [f"The observation files gave {rest:,} more warnings."] * (rest > 0)
