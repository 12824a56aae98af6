"""Which ranks take over how much of other ranks' work, so that all end a turn together.

Costs are estimates in nanoseconds. Every rank makes the same plan from the same numbers.
"""

import math
from typing import NamedTuple

import numpy as np

#: What a turn's messages cost every rank, and what each loan costs its lender.
TURN, LOAN = 300_000, 30_000
#: A turn is left alone unless that saves this share of its time.
TOLERANCE = 0.08


class Loans(NamedTuple):
    """A rank lends the `shares` of its work to the `helpers`, and does the share `early` first.

    That fills the time until the busiest lender is ready to send.
    """

    helpers: list[int]
    shares: list[float]
    early: float


def plan(work: np.ndarray, bound: np.ndarray, postage: np.ndarray, rank: int) -> dict[int, Loans]:
    """The `Loans` of `rank`, for each turn in which any rank lends.

    All are (turns, ranks): the `work` that can be lent, that which is `bound` to its rank, and the
    `postage` that the lender would pay for lending it all.
    """
    total, found = work + bound, {}
    worth = total.max(axis=1) > (1 + TOLERANCE) * total.mean(axis=1) + TURN
    for turn in np.flatnonzero(worth).tolist():
        if loans := _level(work[turn] * 1.0, bound[turn] * 1.0, postage[turn] * 1.0, rank):
            found[turn] = loans
    return found


def _level(work: np.ndarray, bound: np.ndarray, postage: np.ndarray, rank: int) -> Loans | None:
    """Find the lowest level to which lenders can sink and helpers rise, and pair them in order."""
    total = work + bound
    # Below this, one more loan would cost a lender more than it takes off each helper.
    low, high = max(total.mean(), math.sqrt(work.max() * LOAN)), total.max()
    fee = np.minimum(postage / np.maximum(work, 1) + LOAN / max(low, LOAN), 0.9)
    low = max(low, (bound + fee * work).max())

    def balance(level: float) -> tuple[np.ndarray, np.ndarray]:
        lent, room = np.minimum((total - level) / (1 - fee), work), level - total
        return lent * (lent > 2 * LOAN), room * (room > 2 * LOAN)

    for _ in range(10):
        lent, room = balance(middle := (low + high) / 2)
        low, high = (middle, high) if lent.sum() > room.sum() else (low, middle)
    lent, room = balance(high)
    if total.max() <= (1 + TOLERANCE) * high + TURN or not lent.any():
        return None
    end = lent[: rank + 1].sum()
    taken = np.diff(np.clip(np.cumsum(room), end - lent[rank], end), prepend=end - lent[rank])
    helpers, ready = np.flatnonzero(taken > 1), bound + fee * lent
    early = (ready[lent > 0].max() - ready[rank]) / max(work[rank], 1)
    return Loans(helpers.tolist(), (taken[helpers] / max(work[rank], 1)).tolist(), float(early))
