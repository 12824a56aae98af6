"""One window's observations beside the forecast of them."""

import math

import numpy as np

from hpc_e4dvar.analysis.frames import moments
from hpc_e4dvar.config.sections import ObservationsSection
from hpc_e4dvar.coupling.roster import Roster
from hpc_e4dvar.cycle.updates import ObservedBlock
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.positions import Positions
from hpc_e4dvar.observations.groups import Grouped, anchors, decorrelate, own_places
from hpc_e4dvar.observations.intervals import interval_columns
from hpc_e4dvar.observations.quality import fails_background_check
from hpc_e4dvar.observations.supply import Supply, TwinSupply
from hpc_e4dvar.storage.observed_places import place_columns

#: NumPy compares an array with an enumeration's member several times as slowly.
_ASSIMILATED = int(Fate.ASSIMILATED)


class Innovations:
    """This rank's observations at `steps`, with `columns` of what the `roster`'s runs make of each.

    They are screened as `keys` say. Under localisation, `positions` gives their places.
    """

    def __init__(
        self,
        supply: Supply,
        steps: range,
        roster: Roster,
        keys: ObservationsSection,
        positions: Positions | None,
    ) -> None:
        self._supply, self._roster, self._keys, self._positions = supply, roster, keys, positions
        self.observations = own = supply.take(steps)
        blocks = supply.rows.blocks()
        # They are sorted by block, so a search for a block's edge needs no more order than that.
        cuts = [0, *anchors(own).searchsorted([rows.stop for rows in blocks]).tolist()]
        self._parts = {
            rows.start: (rows, slice(cuts[n], cuts[n + 1])) for n, rows in enumerate(blocks)
        }
        self.columns: dict[str, np.ndarray] = {}
        self.blocks: dict[int, ObservedBlock] = {}

    def compare(self, predicted: np.ndarray) -> list[ObservedBlock]:
        """Take in the (all runs, observations) forecast. The first one is the background."""
        own = self.observations
        if not self._parts:
            return []
        if not self.columns:
            found = self.statistics(predicted)
            self.screen(predicted, found[0], found[1])
        value, flat = own.value, predicted.reshape(-1)
        if math.isnan(flat.dot(flat)):  # some run has a hole there
            lacking = np.isnan(predicted[: self._roster.analysed]).any(axis=0) | np.isnan(own.value)
            own.fate[lacking & (own.fate <= Fate.WITHHELD)] = Fate.OUTSIDE_DOMAIN
            predicted = np.where(lacking, 0.0, predicted)
            self.columns["rank"][lacking] = -1
        if not math.isfinite(value.dot(value)):
            value = np.nan_to_num(value)
        scale = np.where(own.fate == _ASSIMILATED, 1 / own.error, 0.0)
        places = own_places(own)
        for rows, part in self._parts.values():
            if part.start < part.stop:
                analysed = predicted[: self._roster.analysed, part]
                block = ObservedBlock(analysed, value[part], scale[part])
                if isinstance(own, Grouped):
                    block = self._decorrelated(block, own.group[part])
                block.anchors = anchors(own)[part] - rows.start
                if self._positions:
                    block.rows, homes = rows, self._positions(rows)[block.anchors]
                    block.coords = self._positions.of(places[part], own.index[part], homes)
                self.blocks[rows.start] = block
        return list(self.blocks.values())

    def _decorrelated(self, block: ObservedBlock, group: np.ndarray) -> ObservedBlock:
        used = block.scale > 0
        stack = np.vstack([block.predicted, block.value]) * block.scale
        stack = decorrelate(stack, np.where(used, group, -1), self._keys.correlation or 0.0)
        return ObservedBlock(stack[:-1], stack[-1], used.astype(float), original=block.predicted)

    def statistics(self, predicted: np.ndarray) -> np.ndarray:
        """(2, observations): the members' mean and spread in `predicted`."""
        found = np.empty((2, len(self.observations)))
        for _, part in self._parts.values():
            found[0, part], found[1, part] = moments(predicted[: self._roster.members, part])
        return found

    def screen(self, predicted: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> None:
        """Start the columns, and reject what fails the background check.

        The background is the control run, or else the `mean`. With no free run, it stands for that.
        """
        own, roster = self.observations, self._roster
        self._supply.measure(own, predicted[-1])
        background = mean if roster.control is None else predicted[roster.control].copy()
        if limit := self._keys.background_check:
            fails = fails_background_check(own.value - background, spread, own.error, limit)
            own.fate[fails & (own.fate == Fate.ASSIMILATED)] = Fate.BACKGROUND_CHECK
        self.columns = {
            "free": (background if roster.free is None else predicted[roster.free]).copy(),
            "background": background,
            "spread": spread,
            "analysis": background.copy(),
            "rank": np.add.reduce(predicted[: roster.members] < own.value, 0, np.int16),
        }

    def set_analysis(self, rows: slice, values: np.ndarray) -> None:
        """Store the analysis at the observations of one row block."""
        part = self._parts[rows.start][1]
        self.columns["analysis"][part] = np.where(self.columns["rank"][part] < 0, np.nan, values)

    def record(self, first: int = 0) -> dict[str, np.ndarray]:
        """All columns, for the observations from step `first` on."""
        own = self.observations
        names = ("step", "index", "value", "error", "fate", "source", "line")
        columns = {name: getattr(own, name) for name in names} | self.columns
        columns["anchor"] = anchors(own)
        if not isinstance(self._supply, TwinSupply):  # whose observations lie on rows
            columns |= place_columns(own) | interval_columns(own)
        if not first or (fresh := own.step >= first).all():
            return columns
        return {name: column[fresh] for name, column in columns.items()}
