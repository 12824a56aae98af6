"""Each rank's observations from tables, of which no rank ever holds the whole."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from hpc_e4dvar.config.sections import ObservationsSection
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.readers import Report
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.observations.dealing import dealt, dealt_evenly
from hpc_e4dvar.observations.groups import Grouped, anchor_groups, anchors
from hpc_e4dvar.observations.intervals import covered, first_steps, statistics
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.observations.plausible import review_end
from hpc_e4dvar.observations.supply import Supply
from hpc_e4dvar.observations.thinning import thin
from hpc_e4dvar.parallel.layout import RowLayout
from hpc_e4dvar.parallel.world import World


class TableSupply(Supply):
    """Observations that all ranks read, screen and deal out. Every rank builds this.

    `read` gives a report on each table, and this rank's stretch of their sorted observations.
    `keys` say how they are thinned, in which the steps between two `levels`, if there are any,
    count as one. `hint` says what to check if none can be used.
    """

    def __init__(
        self,
        world: World,
        rows: RowLayout,
        read: Callable[[], tuple[list[Report], Located]],
        keys: ObservationsSection,
        grid: Grid,
        hint: str,
        levels: np.ndarray | None = None,
    ) -> None:
        super().__init__(rows)
        self._world, self._hint = world, hint
        self._thinned: list[Located] = []
        with world.together():
            tables, self._stretch = read()
            self.sources = [table.source for table in tables]
            if world.is_root:
                self.warnings = _first_few([text for table in tables for text in table.warnings])
            self._require_some()
            if keys.thinning:
                steps = self._stretch.step
                periods = steps if levels is None else np.searchsorted(levels, steps, side="right")
                self._stretch, *self._thinned = thin(
                    world, self._stretch, grid, keys.thinning, periods, keys.background_check
                )
            if isinstance(self._stretch, Grouped):
                _require_groups(tables)
                anchor_groups(world, self._stretch)
            self._survey()

    def _survey(self) -> None:
        """Find the steps that are observed, or that intervals take, with the withheld or not."""
        own, rows = self._stretch, self.rows
        is_interval, firsts, found = statistics(own) > 0, first_steps(own), {}
        for withheld, most in ((True, Fate.WITHHELD), (False, Fate.ASSIMILATED)):
            chosen = own.fate <= most
            long, steps = chosen & is_interval, own.step[chosen]
            steps = steps[np.diff(steps, prepend=-1) > 0]
            found[withheld] = steps, covered(firsts[long], own.step[long])
        usable = own.fate <= Fate.WITHHELD
        straddles = self._world.size > 1 and bool(
            (rows.owner(own.rows[usable]) != rows.owner(own.index[usable])[:, None]).any()
        )
        shares, crossings = zip(*self._world.allgather((found, straddles)), strict=True)
        self._steps = {key: np.unique(np.hstack([s[key][0] for s in shares])) for key in found}
        self._covered = {key: covered(*np.hstack([s[key][1] for s in shares])) for key in found}
        self.straddles = any(crossings) or isinstance(own, Grouped)
        self.last_step = int(self._steps[True][-1])
        self.has_intervals = bool(self._covered[True].size)

    def _require_some(self) -> None:
        fate = self._stretch.fate
        if not any(self._world.allgather(bool((fate <= Fate.WITHHELD).any()))):
            fates = sum(self._world.allgather(Counter(fate.tolist())), Counter()).most_common()
            why = ", ".join(f"{n} {Fate(f).name.lower().replace('_', ' ')}" for f, n in fates)
            raise InputError(
                f"{', '.join(self.sources)}: no observation can be used ({why or 'no rows'}). "
                f"Check their times and places. {self._hint}"
            )

    def review_end(self, shift: int) -> None:
        with self._world.together():
            warnings = review_end(self._world, self._stretch, self.sources, shift)
        self.warnings += warnings * self._world.is_root

    def close_at(self, step: int) -> None:
        own = self._stretch
        with self._world.together():
            if self.has_intervals:
                self._long = self._dealt(
                    (own.fate <= Fate.WITHHELD) & (first_steps(own) < own.step)
                )
                self._long_firsts = first_steps(self._long)
                self._longest = int((self._long.step - self._long_firsts).max(initial=0))
            own.fate[(own.fate <= Fate.WITHHELD) & (own.step > step)] = Fate.OUTSIDE_TIME
            self._require_some()
            unused = [*self._thinned, own.take(own.fate > Fate.WITHHELD)]
            for part in unused:
                part.rows, part.weights = part.rows[:, :1], part.weights[:, :1]  # none is simulated
            self._unused = dealt_evenly(self._world, unused)
            self._mine = self._dealt(own.fate <= Fate.WITHHELD)
        del self._stretch, self._thinned

    def _dealt(self, chosen: np.ndarray) -> Located:
        """Those on this rank's rows, of the observations that are `chosen` on all ranks."""
        own = self._stretch if chosen.all() else self._stretch.take(np.flatnonzero(chosen))
        return dealt(self._world, self.rows.owner(anchors(own)), own)[0]

    def spanned(self, span: range, *, withheld: bool) -> list[int]:
        first, last = self._covered[withheld]
        near = slice(np.searchsorted(last, span.start), np.searchsorted(first, span.stop))
        ends = zip(first[near].clip(span.start), last[near].clip(max=span.stop - 1), strict=True)
        return [step for low, high in ends for step in range(low, high + 1)]

    def open_between(self, before: int, until: int) -> Located:
        low, high = np.searchsorted(self._long.step, [until, before + self._longest])
        return self._long.take(low + np.flatnonzero(self._long_firsts[low:high] < before))

    def steps(self, span: range, *, withheld: bool) -> list[int]:
        steps = self._steps[withheld]
        return steps[steps.searchsorted(span.start) : steps.searchsorted(span.stop)].tolist()

    def count(self, last: int) -> int:
        return int(np.searchsorted(self._mine.step, last, side="right"))

    def take(self, span: range) -> Located:
        mine = self._mine
        start, end = mine.step.searchsorted(span.start), mine.step.searchsorted(span.stop)
        blocks = anchors(mine)[start:end] // self.rows.block
        return mine.take(start + blocks.argsort(kind="stable"))

    def unused(self) -> Located | None:
        return self._unused


def _require_groups(tables: list[Report]) -> None:
    if not any(table.has_groups for table in tables):
        raise InputError(
            "observations.correlation: no table has a column 'group'. Add one that is "
            "equal for observations with correlated errors, and blank for independent ones."
        )


def _first_few(warnings: list[str], most: int = 20) -> list[str]:
    """A thousand files of one kind would give the same warning a thousand times."""
    distinct = list(dict.fromkeys(warnings))
    rest = len(distinct) - most
    return distinct[:most] + [f"The observation files gave {rest:,} more warnings."] * (rest > 0)
