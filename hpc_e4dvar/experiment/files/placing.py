"""Placing observations between the members' levels, and on their unmasked points."""

from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np

from hpc_e4dvar.config.sections import ObservationsSection
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.files.members import MemberFiles
from hpc_e4dvar.formats.readers import Report, read_shares
from hpc_e4dvar.formats.table import Fate, Statistic, Table
from hpc_e4dvar.observations.intervals import FLAT, START, STATISTIC, level_weights, statistics
from hpc_e4dvar.observations.locate import avoid_masked, place, settle
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.observations.operator import Terms
from hpc_e4dvar.observations.plausible import reject_impossible
from hpc_e4dvar.storage.observations import Timing

#: `place` rounds times to steps, so it is given steps this short and loses nothing.
TICKS_PER_SECOND = 1000


class Placing:
    """The levels of `members` lie at `ticks` after the first, which stand in for steps.

    Levels with no dates count as a second apart.
    """

    def __init__(self, members: MemberFiles) -> None:
        self._members, self._times = members, members.times
        seconds = members.times.seconds if members.times else np.arange(members.levels)
        self.ticks = np.rint(seconds * float(TICKS_PER_SECOND))

    def read(self, keys: ObservationsSection) -> tuple[list[Report], Located]:
        """The tables that `keys` name, and this rank's stretch of their sorted observations."""
        grid, masked, world = (
            self._members.grid,
            self._members.masked,
            self._members.transposer.world,
        )
        tables, parts = read_shares(
            world, keys, grid, lambda source, own: place(source, self._in_ticks(own), grid, None)
        )
        located = settle(world, parts, grid, bool(keys.correlation))
        if located.interval.shape[1]:
            empty = (statistics(located) > 0) & ~self._levels(located)[1].any(axis=1)
            located.fate[empty & (located.fate <= Fate.WITHHELD)] = Fate.OUTSIDE_TIME
        if masked.any():
            levels = self._levels(located)[0].T[:, :, None]
            avoid_masked(located, reduce(or_, (masked[own, located.rows] for own in levels)))
        if not keys.operator:
            reject_impossible(world, tables, located, grid)
        return tables, located

    def terms(self, located: Located) -> Terms:
        """Interpolation in space, and between the two nearest levels or over an interval's."""
        levels, shares = self._levels(located)
        weights = np.hstack([located.weights * share[:, None] for share in shares.T])
        steps = levels.repeat(located.rows.shape[1], axis=1)
        return Terms(steps, np.tile(located.rows, levels.shape[1]), weights)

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

    def _levels(self, located: Located) -> tuple[np.ndarray, np.ndarray]:
        """(observations, at least 2) each: the levels that are taken, and their weights."""
        ticks, tick = self.ticks, located.step[:, None]
        level = np.searchsorted(ticks, tick, side="right").clip(1) - 1
        fraction = (tick - ticks[level]).clip(0) / np.diff(ticks, append=np.inf)[level]
        levels, shares = np.c_[level, level + (fraction > 0)], np.c_[1 - fraction, fraction]
        which = np.flatnonzero((statistics(located) > 0) & (located.fate <= Fate.WITHHELD))
        if not len(which):
            return levels, shares
        interval = located.interval[which, None]
        first = np.searchsorted(ticks, interval[..., START], side="right") - 1
        first += interval[..., FLAT].astype(int)
        last = np.where(interval[..., STATISTIC] == Statistic.SUM, level[which], levels[which, 1:])
        more = (0, 0), (0, max(int((last - first).max()) - 1, 0))
        levels, shares = np.pad(levels, more, "edge"), np.pad(shares, more)
        taken = first + np.arange(levels.shape[1])
        levels[which] = own = np.minimum(taken, last)
        times = np.r_[-1, ticks, ticks[-1] + 1]
        weights = level_weights(interval, times[own], times[own + 1], times[own + 2])
        shares[which] = np.where(taken <= last, weights, 0.0)
        return levels, shares

    def _in_ticks(self, table: Table) -> Table:
        """`table` with its times as ticks."""
        start = table.start
        if start is not None and table.step is None and self._members.records:
            table.warnings.append(
                f"{table.source}: the members have no times, so they are taken to hold the same "
                "means or sums as this file."
            )
            start = None
        elif start is not None:
            start = self._ticks(table, start)
        end = self._ticks(table, table.time if table.step is None else table.step)
        return replace(table, step=end, time=None, start=start)

    def _ticks(self, table: Table, times: np.ndarray | None) -> np.ndarray:
        """For steps or times of `table`. They are -1 outside the levels."""
        ticks = self.ticks
        if times is not None and table.step is not None:
            moment = np.interp(times, np.arange(len(ticks)), ticks, left=-1, right=-1)
            moment[np.isnan(times)] = np.nan
        elif times is not None and self._members.records:  # they stand for any time
            moment = np.where(np.isnat(times), np.nan, 0.0)
        elif times is not None and self._times:
            moment = np.rint(self._times.seconds_at(times) * TICKS_PER_SECOND)
            moment[(moment < 0) | (moment > ticks[-1])] = -1
        else:
            raise InputError(
                f"{table.source}: the table gives times, but {self._members.files[0].path.name} "
                'has no time coordinate with units such as "hours since 2000-01-01". Add one, or '
                "give the table a column 'step' that counts the levels from 0."
            )
        return moment
