"""Simulating means and sums over intervals, which may reach across windows.

An observation belongs to the window in which it ends. Until then each run has a partial sum of
the steps before the window's start. Those sums are analysed as if they were rows of the state,
which makes a linear model's analysis that of the Kalman filter on the state with its past.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hpc_e4dvar.analysis.frames import mean, moments, transform
from hpc_e4dvar.coupling.roster import Roster
from hpc_e4dvar.cycle.updates import Update
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.observations.groups import anchors
from hpc_e4dvar.observations.hashes import mix, operator_hashes
from hpc_e4dvar.observations.intervals import first_steps, level_weights
from hpc_e4dvar.observations.located import Located, joined
from hpc_e4dvar.observations.operator import Terms
from hpc_e4dvar.observations.supply import Supply


class Sums(NamedTuple):
    """(all runs, intervals) `values`, with each interval's hash and anchor row.

    They are in order of row block and then of hash, so that no bit depends on the ranks.
    """

    keys: np.ndarray
    anchors: np.ndarray
    values: np.ndarray


class PartialSums:
    """The sums that this rank has `held` for the `roster`'s runs since the window's start.

    A window `reuses` the observations of its overlap or not. Members that are `redrawn` after each
    window have no past of their own, so they all go on from the analysis.
    """

    def __init__(self, supply: Supply, roster: Roster, reuses: bool, redrawn: bool) -> None:
        self._supply, self._roster, self._reuses, self._redrawn = supply, roster, reuses, redrawn
        self.held = Sums(np.empty(0, np.uint64), np.empty(0, int), np.empty((roster.total, 0)))
        self._spreads: dict[int, np.ndarray] = {}

    def begin(self, window: Window, observations: Located) -> Terms:
        """One term for each step in `window` of its `observations`, and of those that stay open."""
        from scipy.sparse import csr_array

        unfinished = self._open_after(window)
        unfinished = unfinished.take(~self._lost(unfinished, window.start))
        keys, which = np.unique(_keys(unfinished), return_index=True)
        order = np.argsort(anchors(unfinished)[which] // self._supply.rows.block, kind="stable")
        unfinished = unfinished.take(which[order])
        self._open = keys[order], anchors(unfinished)

        self.lost = self._lost(observations, window.start)
        observations.fate[self.lost & (observations.fate <= Fate.WITHHELD)] = Fate.OUTSIDE_TIME
        both = joined([observations, unfinished])
        self._earlier = self._find(both, window.start)
        first = np.maximum(first_steps(both), window.start)
        last = np.r_[observations.step, np.full(len(unfinished), window.next_start - 1)]
        counts = last + 1 - first
        edges, owner = np.r_[0, np.cumsum(counts)], np.repeat(np.arange(len(both)), counts)
        step = first[owner] + np.arange(len(owner)) - edges[owner]
        weights = level_weights(both.interval[owner], step - 1, step, step + 1)
        order = np.lexsort((step, both.index[owner] // self._supply.rows.block))
        self._adder = csr_array((weights, np.argsort(order), edges), (len(both), len(owner)))
        rows, shares = both.rows[owner[order]], both.weights[owner[order]]
        return Terms(step[order, None].repeat(rows.shape[1], axis=1), rows, shares)

    def add(self, values: np.ndarray) -> np.ndarray:
        """(all runs, observations) from the (all runs, terms) `values` of what `begin` gave."""
        totals, known = np.ascontiguousarray((self._adder @ values.T).T), self._earlier >= 0
        totals[:, known] += self.held.values[:, self._earlier[known]]
        self._next = Sums(*self._open, totals[:, len(self.lost) :].copy())
        return totals[:, : len(self.lost)].copy()

    def repair(self, dropped: list[int], living: int, matrix: np.ndarray) -> None:
        """Replace the `dropped` members' sums by the transform `matrix`, as their states are."""
        for sums in (self.held, self._next):
            sums.values[dropped] = sums.values[living]
            for _, _, runs in self._blocks(sums):
                transform(runs, matrix)

    def analyse(self, update: Update, finish: Callable[[np.ndarray, np.ndarray], None]) -> None:
        """Give `update` to the sums that the runs start from next, as `Reconstructor` does.

        After the last iteration, `finish` gets the members' values and their prior spread.
        """
        members = self._roster.members
        if update.iteration == 1:
            blocks = self._blocks(self._next)
            self._spreads = {rows.start: moments(runs[:members])[1] for rows, _, runs in blocks}
        if update.last:
            self.held = self._next
        for rows, at, runs in update.in_turn(self._blocks(self.held)):
            update.apply(runs, rows, at=at)
            if not update.last:
                continue
            if update.count:
                finish(runs[:members], self._spreads[rows.start])
            if self._redrawn:
                runs[:members] = runs[-1] if self._roster.control else mean(runs)
            elif self._roster.control:  # on which the members are centred
                runs[:members] += runs[-1] - mean(runs[:members])

    def restore(self, keys: np.ndarray, values: np.ndarray, after: Window) -> int:
        """Take this rank's share of all ranks' sums, as they were `after` that window.

        Returns how many of its observations began by then, but have no sum.
        """
        unfinished = self._open_after(after)
        own, which = np.unique(_keys(unfinished), return_index=True)
        _, mine, theirs = np.intersect1d(own, keys, return_indices=True)
        rows = anchors(unfinished)[which[mine]]
        order = np.argsort(rows // self._supply.rows.block, kind="stable")
        self.held = Sums(own[mine[order]], rows[order], values[:, theirs[order]])
        return int(self._lost(unfinished, after.next_start).sum())

    def _open_after(self, window: Window) -> Located:
        wanted = window.next_start if self._reuses else window.end + 1
        return self._supply.open_between(window.next_start, wanted)

    def _find(self, observations: Located, start: int) -> np.ndarray:
        """Each one's column in `held`, or -1."""
        found, keys = np.full(len(observations), -1), self.held.keys
        earlier = np.flatnonzero(first_steps(observations) < start)
        if len(keys):
            wanted, order = _keys(observations.take(earlier)), np.argsort(keys)
            near = order[np.searchsorted(keys, wanted, sorter=order) % len(keys)]
            found[earlier] = np.where(keys[near] == wanted, near, -1)
        return found

    def _lost(self, observations: Located, start: int) -> np.ndarray:
        """Which began before `start`, when the run did not yet know of them."""
        return (first_steps(observations) < start) & (self._find(observations, start) < 0)

    def _blocks(self, sums: Sums) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Row blocks, each with its anchors and a (analysed runs, 1, sums) copy to write back."""
        layout, analysed = self._supply.rows, self._roster.analysed
        block_of = sums.anchors // layout.block
        for rows in layout.blocks() if len(block_of) else ():
            number = rows.start // layout.block
            part = slice(*np.searchsorted(block_of, [number, number + 1]))
            if part.start < part.stop:
                runs = sums.values[:analysed, None, part].copy()
                yield rows, sums.anchors[part] - rows.start, runs
                sums.values[:analysed, None, part] = runs


def _keys(observations: Located) -> np.ndarray:
    return mix(operator_hashes(observations), anchors(observations))
