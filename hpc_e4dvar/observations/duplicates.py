"""Putting observations in order, and finding those that are given twice."""

import numpy as np

from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.observations.located import Located

_SINGLE = float(np.finfo(np.float32).eps)
#: Places and times that differ by this share of a cell or of a step may be one.
_NEAR = 1e-3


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
    columns = (step, index, located.value, located.error, moment, *located.interval.T)
    contents = [column[tied] for column in (*columns, *located.rows.T, *located.weights.T)]
    contents += list(np.nan_to_num(located.place[tied], nan=np.inf).T)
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
    if (located.source != located.source[:1]).any():
        _mark_rounded(located, moment, tied[located.fate[tied] <= Fate.WITHHELD])
    return located.take(order)


def _mark_rounded(located: Located, moment: np.ndarray, which: np.ndarray) -> None:
    """Mark those of `which` that repeat a reading of another file, but for its rounding.

    Each column in turn splits the sets of candidates wherever neighbours differ by too much.
    """
    value, error = located.value, located.error
    # The error sets a floor, since a change of units can move a value close to 0.
    slack = np.clip(_SINGLE * np.abs(value), 1e-4 * error, 1e-2 * error)
    columns: list[tuple[np.ndarray, np.ndarray | float]] = [
        (located.step, 0),
        (located.index, 0),
        (value, slack),
        (error, _SINGLE * error),
        (moment, _NEAR),
        *((column, _NEAR) for column in located.interval.T),
        *((rows, 0) for rows in located.rows.T),
        *((weights, _NEAR) for weights in located.weights.T),
        *((own, _NEAR + _SINGLE * np.abs(own)) for own in np.nan_to_num(located.place, nan=1e30).T),
    ]
    label = np.zeros(len(which), np.int64)
    for column, tolerance in columns:
        order = np.lexsort((column[which], label))
        which, label = which[order], label[order]
        apart = np.diff(column[which]) > np.broadcast_to(tolerance, len(value))[which[1:]]
        label[1:], label[:1] = np.cumsum(apart | (np.diff(label) != 0)), 0
        shared = np.bincount(label)[label] > 1
        which, label = which[shared], label[shared]
    order = np.lexsort((error[which], value[which], located.fate[which] != Fate.WITHHELD, label))
    which, label = which[order], label[order]
    kept = which[np.searchsorted(label, label)]
    located.fate[which[located.source[which] != located.source[kept]]] = Fate.DUPLICATE
