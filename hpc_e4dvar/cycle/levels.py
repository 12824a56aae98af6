"""Transposing a forecast's levels from runs to rows, and taking from each what is needed."""

from collections.abc import Sequence

import numpy as np

from hpc_e4dvar.analysis.frames import state_gram
from hpc_e4dvar.grid.translation import Translation, without_holes
from hpc_e4dvar.observations.operator import Operator
from hpc_e4dvar.parallel.exact import ExactSum
from hpc_e4dvar.parallel.transpose import Transposer


class Levels:
    """A level is dropped once it is summed and observed, unless it is to be kept.

    `gram` is this rank's share of the Gram matrix of the first `analysed` runs at the steps
    `summed`, in the diagonal `metric` of this rank's rows. `store`, (all runs, levels, this rank's
    rows), takes the steps `kept`. With a `translation`, values may have holes, and the
    operator sees them in the model's units.
    """

    def __init__(
        self,
        transposer: Transposer,
        analysed: int,
        metric: np.ndarray | None,
        summed: Sequence[int],
        operator: Operator | None = None,
        kept: Sequence[int] = (),
        store: np.ndarray | None = None,
        translation: Translation | None = None,
    ) -> None:
        self._translation = translation
        self._transposer, self._analysed, self._operator = transposer, analysed, operator
        self._metric, self._summed, self._store = metric, set(summed), store
        self._place = {step: level for level, step in enumerate(kept)}
        self.gram = ExactSum((analysed, analysed))

    def take(self, held: np.ndarray, steps: list[int]) -> None:
        """Pass over this rank's (runs, `steps`, size) values. Every rank calls this."""
        transposer, timer = self._transposer, self._transposer.world.timer
        to_sum = _chosen([i for i, step in enumerate(steps) if step in self._summed])
        to_keep = _chosen([i for i, step in enumerate(steps) if step in self._place])
        targets = _chosen([self._place[step] for step in steps if step in self._place])
        for rows, block in transposer.blocks(held) if to_sum or to_keep or self._operator else ():
            own = transposer.rows.local(rows)
            if to_sum:
                with timer.phase("gram"):
                    scale = None if self._metric is None else np.sqrt(self._metric[own])
                    summed = block[: self._analysed, to_sum]
                    self.gram.add(
                        state_gram(
                            summed if self._translation is None else without_holes(summed), scale
                        )
                    )
            if self._operator:
                with timer.phase("observations"):
                    seen = self._translation.back(block, rows) if self._translation else block
                    self._operator.see_rows(seen, rows, steps)
            if to_keep and self._store is not None:
                with timer.phase("transpose"):
                    self._store[:, targets, own] = block[:, to_keep]


def _chosen(positions: list[int]) -> slice | list[int] | None:
    """Ascending `positions` as an index that avoids a copy where it can, or None if empty."""
    if not positions:
        return None
    unbroken = positions[-1] - positions[0] == len(positions) - 1
    return slice(positions[0], positions[-1] + 1) if unbroken else positions
