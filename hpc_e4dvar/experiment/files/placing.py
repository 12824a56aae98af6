"""Placing observations between the members' levels, and on their unmasked points."""

from dataclasses import replace

import numpy as np

from hpc_e4dvar.config.sections import ObservationsSection
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.files.members import MemberFiles
from hpc_e4dvar.formats.readers import read_sources
from hpc_e4dvar.formats.table import Table
from hpc_e4dvar.observations.locate import avoid_masked, locate
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.observations.operator import Terms
from hpc_e4dvar.observations.plausible import reject_impossible
from hpc_e4dvar.storage.observations import Timing

#: `locate` rounds times to steps, so it is given steps this short and loses nothing.
TICKS_PER_SECOND = 1000


class Placing:
    """The levels of `members` lie at `ticks` after the first, which stand in for steps.

    Levels with no dates count as a second apart.
    """

    def __init__(self, members: MemberFiles) -> None:
        self._members, self._times = members, members.times
        seconds = members.times.seconds if members.times else np.arange(members.levels)
        self.ticks = np.rint(seconds * float(TICKS_PER_SECOND))

    def read(self, keys: ObservationsSection) -> tuple[list[Table], Located]:
        """The tables that `keys` name, and their observations on the grid."""
        grid, masked = self._members.grid, self._members.masked
        tables = read_sources(keys, grid)
        located = locate([self._in_ticks(table) for table in tables], grid, None)
        if masked.any():
            level, later, _ = self._between(located)
            avoid_masked(located, masked[level, located.rows] | masked[later, located.rows])
        if not keys.operator:
            reject_impossible(tables, located, grid)
        return tables, located

    def terms(self, located: Located) -> Terms:
        """Interpolation in space, and between the two nearest levels."""
        level, later, fraction = self._between(located)
        steps = np.hstack([np.broadcast_to(side, located.rows.shape) for side in (level, later)])
        weights = np.hstack([located.weights * (1 - fraction), located.weights * fraction])
        return Terms(steps, np.tile(located.rows, 2), weights)

    def timing(self) -> Timing:
        """Each observation's nearest level as its step, and its time on the members' calendar."""

        def convert(tick: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            nearest = np.searchsorted((self.ticks[:-1] + self.ticks[1:]) / 2, tick)
            return np.where(tick < 0, -1, nearest), np.where(
                tick < 0, np.nan, tick / TICKS_PER_SECOND
            )

        if not (times := self._times):
            return Timing(convert, None)
        units = f"seconds since {times.dates[0]}"
        return Timing(
            convert, {"standard_name": "time", "units": units, "calendar": times.calendar}
        )

    def _between(self, located: Located) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(observations, 1) each: the levels before and after, and the share of the way."""
        ticks, tick = self.ticks, located.step[:, None]
        level = np.searchsorted(ticks, tick, side="right").clip(1) - 1
        fraction = (tick - ticks[level]).clip(0) / np.diff(ticks, append=np.inf)[level]
        return level, level + (fraction > 0), fraction

    def _in_ticks(self, table: Table) -> Table:
        """`table` with its times as ticks, which are -1 outside the levels."""
        ticks = self.ticks
        if table.step is not None:
            moment = np.interp(table.step, np.arange(len(ticks)), ticks, left=-1, right=-1)
            moment[np.isnan(table.step)] = np.nan
        elif table.time is not None and self._members.records:  # they stand for any time
            moment = np.where(np.isnat(table.time), np.nan, 0.0)
        elif table.time is not None and self._times:
            moment = np.rint(self._times.seconds_at(table.time) * TICKS_PER_SECOND)
            moment[(moment < 0) | (moment > ticks[-1])] = -1
        else:
            raise InputError(
                f"{table.source}: the table gives times, but {self._members.files[0].path.name} "
                'has no time coordinate with units such as "hours since 2000-01-01". Add one, or '
                "give the table a column 'step' that counts the levels from 0."
            )
        return replace(table, step=moment, time=None)
