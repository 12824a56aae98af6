"""Statistics of observations.nc, from one pass in bounded memory."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from hpc_e4dvar.formats.table import Fate

CHUNK = 1 << 18
MOST_PLACES, MOST_TIMES = 5, 10_000
#: Edges of the histogram of innovations, in their own standard deviations.
EDGES = np.linspace(-5, 5, 51)
_SIMULATED = 20_000
_USED = ("step", "index", "value", "error", "window", "free", "background", "analysis", "spread")

Columns = dict[str, np.ndarray]


class Statistics:
    """Sums over the observations from window `spin_up` on, by variable and fate.

    `first_rows` are the rows at which the variables start. `ranks` counts each observation's rank
    among the members, `expected` those of a reliable ensemble seen through the same errors, and
    `widened` the ranks once the members are given the observation's error too. `series` holds all
    windows of a few observed rows, thinned evenly.
    """

    def __init__(self, members: int, spin_up: int, first_rows: Sequence[int]) -> None:
        self._members, self._spin_up = members, spin_up
        self._first_rows = np.array(first_rows or [0])
        self._sums = np.zeros((9, 2 * len(self._first_rows)))
        self._random = np.random.default_rng(0)
        self._seen: dict[int, tuple[int, int]] = {}
        self.fates = np.zeros(128, np.int64)
        self.innovations = np.zeros(len(EDGES) - 1)
        self.ranks, self.expected, self.widened = np.zeros((3, members + 1))
        self.series: dict[int, Columns] = {}

    def read(self, file: Any) -> None:
        """Take in an open observations.nc."""
        names = [*_USED, "fate", "rank", *["time"] * ("time" in file)]
        variables = {name: file[name] for name in names}
        for first in range(0, variables["fate"].shape[0], CHUNK):
            self.add({name: v[first : first + CHUNK] for name, v in variables.items()})

    def add(self, part: Columns) -> None:
        """Take in some observations."""
        self.fates += np.bincount(part["fate"], minlength=len(self.fates))
        taken = (part["fate"] <= Fate.WITHHELD) & (part["window"] >= 0)
        self._follow(part := _where(part, taken))
        part = _where(part, (part["window"] >= self._spin_up) & np.isfinite(part["background"]))
        before, after = part["value"] - part["background"], part["value"] - part["analysis"]
        spread, error = np.nan_to_num(part["spread"]), part["error"]
        terms = (
            *(None, before, before**2, after**2, (part["value"] - part["free"]) ** 2),
            *(error**2, after * before, spread**2, (before - after) * before),
        )
        variable = np.searchsorted(self._first_rows, part["index"], side="right") - 1
        group = 2 * variable.clip(0) + part["fate"]
        for sums, term in zip(self._sums, terms, strict=True):
            sums += np.bincount(group, term, len(sums))
        used = part["fate"] == Fate.ASSIMILATED
        scaled = before / np.hypot(spread, error)
        self.innovations += np.histogram(scaled[used].clip(-5, 5), len(EDGES) - 1, (-5, 5))[0]
        ranked = used & (part["rank"] >= 0) & (spread > 0)
        if self._members and ranked.any():
            self._rank(part["rank"][ranked], scaled[ranked], (error / spread)[ranked])

    def _rank(self, rank: np.ndarray, scaled: np.ndarray, ratio: np.ndarray) -> None:
        def counted(ranks: np.ndarray) -> np.ndarray:
            return np.bincount(ranks.clip(0, self._members), minlength=self._members + 1)

        self.ranks += counted(rank)
        self.widened += counted((ndtr(scaled) * (self._members + 1)).astype(int))
        sample = self._random.choice(ratio, _SIMULATED)
        below = ndtr(self._random.standard_normal(_SIMULATED) * np.hypot(1, sample))
        self.expected += (
            counted(self._random.binomial(self._members, below)) * len(rank) / _SIMULATED
        )

    def _follow(self, part: Columns) -> None:
        if not self._seen:
            self._seen = dict.fromkeys(_places(part), (0, 1))
        for row, (seen, stride) in self._seen.items():
            found = np.flatnonzero(part["index"] == row)
            chosen, earlier = found[-seen % stride :: stride], self.series.get(row)
            series = {name: column[chosen] for name, column in part.items()}
            if earlier:
                series = {name: np.concatenate([earlier[name], series[name]]) for name in series}
            while len(series["step"]) > MOST_TIMES:
                series, stride = {name: v[::2].copy() for name, v in series.items()}, 2 * stride
            self.series[row], self._seen[row] = series, (seen + len(found), stride)

    def groups(self) -> list[tuple[int, Fate, dict[str, float | None]]]:
        """Each variable's number, a fate, and the statistics of those observations.

        With d = O − B, Desroziers' estimates are σo² = mean((O − A) d) and σb² = mean((A − B) d).
        They hold for assimilated observations only, and are None if negative.
        """
        found = []
        for group in np.flatnonzero(self._sums[0]):
            count, fate = self._sums[0, group], Fate(int(group) % 2)
            bias, *squares = (self._sums[1:, group] / count).tolist()
            names = ("background", "analysis", "free", "error", "sigma_o", "spread", "sigma_b")
            values = {
                n: math.sqrt(s) if s >= 0 else None for n, s in zip(names, squares, strict=True)
            }
            values["spread"] = values["spread"] or None
            if fate == Fate.WITHHELD:
                values |= {"sigma_o": None, "sigma_b": None}
            found.append((int(group // 2), fate, {"count": int(count), "bias": bias} | values))
        return found


def _where(part: Columns, chosen: np.ndarray) -> Columns:
    return part if chosen.all() else {name: column[chosen] for name, column in part.items()}


def _places(part: Columns) -> list[int]:
    """A few often observed rows, spread over the state, with withheld ones among them."""

    def some(fate: Fate, most: int) -> list[int]:
        rows, counts = np.unique(part["index"][part["fate"] == fate], return_counts=True)
        rows = rows[counts >= counts.max(initial=0) / 4]
        return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)].tolist()

    withheld = some(Fate.WITHHELD, MOST_PLACES // 2)
    return sorted({*withheld, *some(Fate.ASSIMILATED, MOST_PLACES - MOST_PLACES // 2)})
