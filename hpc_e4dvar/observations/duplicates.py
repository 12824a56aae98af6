"""Putting observations in order, and finding those that are given twice."""

import numpy as np

from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.observations.located import Located


def sorted_without_duplicates(located: Located, moment: np.ndarray) -> Located:
    """Sort by step, index and contents, and mark each repeat of a usable observation."""
    step, index = located.step, located.index
    span = int(index.max(initial=0)) + 2
    if (int(np.abs(step).max(initial=0)) + 1) * span < 2**63:
        order = np.argsort(step * span + index)
    else:
        order = np.lexsort((index, step))
    same = (np.diff(step[order]) == 0) & (np.diff(index[order]) == 0)
    is_tied = np.zeros(len(order), dtype=bool)
    is_tied[1:] = same
    is_tied[:-1] |= same

    # Only observations that share a step and a row need the costly sort on every column.
    tied = order[is_tied]
    columns = (step, index, located.value, located.error, moment)
    contents = [column[tied] for column in (*columns, *located.rows.T, *located.weights.T)]
    # Of equal observations a withheld one is kept, so that its twin is never assimilated.
    rank = np.where(located.fate[tied] == Fate.WITHHELD, -1, located.fate[tied])
    keys = [*contents, rank, tied]
    within = np.lexsort([key for key in reversed(keys) if key is tied or (key != key[:1]).any()])
    order[is_tied] = tied = tied[within]

    repeats = located.fate[tied[1:]] <= Fate.WITHHELD
    for column in contents:
        ordered = column[within]
        repeats &= ordered[1:] == ordered[:-1]
    located.fate[tied[1:][repeats]] = Fate.DUPLICATE
    return located.take(order)
