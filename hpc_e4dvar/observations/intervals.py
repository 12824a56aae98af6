"""Means and sums over an interval of time: the levels that each takes, and with what weights.

A sum adds the levels in (start, end]. A mean is that of the line through the levels, which is the
trapezoid rule. A diagnostic holds for the whole step that ends at its level, so its mean is flat.
"""

import numpy as np

from hpc_e4dvar.formats.table import Fate, Statistic
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.observations.located import Located

#: The columns of `Located.interval`. `FLAT` is 1 where the level at or before the start is unused.
START, END, STATISTIC, FLAT = range(4)
#: A time within this share of a step is on it, since files round their times.
_NEAR = 1e-3


def on_steps(
    start: np.ndarray, end: np.ndarray, statistic: np.ndarray, index: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """`Located.interval`, and the moment at which each observation is complete.

    That is NaN if a time is missing, and -1 if no run of the model could give the observation.
    """
    first, last = (np.where(np.abs(t - np.rint(t)) < _NEAR, np.rint(t), t) for t in (start, end))
    is_sum = statistic == Statistic.SUM
    instant = (statistic == Statistic.POINT) | ((first == last) & ~is_sum)
    flat = is_sum.copy()
    for name, rows in grid.rows.items():
        if grid.variables[name].diagnostic:
            flat |= (rows.start <= index) & (index < rows.stop)
    moment = np.where(is_sum, np.floor(last), np.ceil(last))
    moment[(first < 0) | (moment <= first)] = -1
    moment[np.isnan(first + last)] = np.nan
    interval = np.column_stack([first, last, statistic, flat]) + 0.0
    interval[instant] = 0
    return interval, np.where(instant, end, moment)


def statistics(located: Located) -> np.ndarray:
    """Each observation's `Statistic`."""
    if not located.interval.shape[1]:
        return np.zeros(len(located), np.int8)
    return located.interval[:, STATISTIC].astype(np.int8)


def interval_columns(located: Located) -> dict[str, np.ndarray]:
    """The `statistic`, and the `start` in steps, which is NaN for an instant."""
    statistic, start = statistics(located), np.full(len(located), np.nan)
    if statistic.any():
        start[statistic > 0] = located.interval[statistic > 0, START]
    return {"start": start, "statistic": statistic}


def first_steps(located: Located) -> np.ndarray:
    """The first step that each usable observation takes. Its own `step` is the last."""
    if not located.interval.shape[1]:
        return located.step
    start, _, statistic, flat = located.interval.T
    return np.where(statistic > 0, np.floor(np.nan_to_num(start)) + flat, located.step).astype(int)


def level_weights(
    interval: np.ndarray, before: np.ndarray, level: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """The weight in each `interval` of a `level` that it takes, between those `before` and `after`.

    All are times in the units of the intervals, and the result has the shape of `level`.
    """
    start, end, statistic, flat = np.moveaxis(interval, -1, 0)
    (a, b), (c, d) = np.clip([start, end], before, level), np.clip([start, end], level, after)
    rising = (b - a) * ((a + b) / 2 - before) / (level - before)
    falling = (d - c) * (after - (c + d) / 2) / (after - level)
    is_mean = statistic == Statistic.MEAN
    area = np.where(flat > 0, b - a, rising + falling)
    return np.where(is_mean, area / np.where(is_mean, end - start, 1.0), 1.0)


def covered(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """(2, stretches): the union of the steps `first` to `last`, as ascending ends."""
    order = np.argsort(first)
    first, last = first[order], np.maximum.accumulate(last[order])
    gaps = np.flatnonzero(first[1:] > last[:-1] + 1)
    return np.array([np.r_[first[:1], first[gaps + 1]], np.r_[last[gaps], last[-1:]]])


def is_uneven_sum(located: Located) -> np.ndarray:
    """Which are usable sums that last longer or shorter than the steps that they add."""
    start, end, statistic, _ = located.interval.T
    excess = np.abs(end - start - (np.floor(end) - np.floor(start)))
    return (statistic == Statistic.SUM) & (excess > 2 * _NEAR) & (located.fate <= Fate.WITHHELD)
