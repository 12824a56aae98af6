"""Observations as they are read, and the fates that they can meet."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np


class Fate(IntEnum):
    """What became of an observation. The numbers are stored in files, so they never change."""

    ASSIMILATED = 0
    WITHHELD = 1
    MISSING_VALUE = 2
    INVALID_ERROR = 3
    DUPLICATE = 4
    OUTSIDE_TIME = 5
    OUTSIDE_DOMAIN = 6
    UNKNOWN_VARIABLE = 7
    FROZEN_SOIL = 8
    FLAGGED_BY_SOURCE = 9
    BACKGROUND_CHECK = 10
    THINNED = 11
    AVERAGED = 12
    IMPOSSIBLE_VALUE = 13


class Statistic(IntEnum):
    """What an observation is of its interval, in CF's words. The numbers are stored in files."""

    POINT = 0
    MEAN = 1
    SUM = 2


@dataclass
class Table:
    """The observations of one `source`, in its own terms. Every array is (observations,).

    Time is either `step` or `time` (datetime64, UTC). Place is either `index`, a row of the
    state, or `variable` with `coords` keyed by axis name. Missing entries are NaN or NaT.
    `error` is a standard deviation, `line` leads back into the source, and `fate` is
    ASSIMILATED unless the source itself says otherwise. `group` numbers the sets of observations
    whose errors are correlated, from 0 with gaps, and is -1 for the rest. `warnings` are whole
    sentences for the user about how the source was read, each of which names it.

    Where `statistic` is not POINT, the time is the end of an interval, and `start`, in the same
    terms, its start. `amounts` marks the sums of a rate, which are in its units times seconds.
    """

    source: str
    line: np.ndarray
    value: np.ndarray
    error: np.ndarray
    fate: np.ndarray
    step: np.ndarray | None = None
    time: np.ndarray | None = None
    index: np.ndarray | None = None
    variable: np.ndarray | None = None
    coords: dict[str, np.ndarray] = field(default_factory=dict)
    group: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)
    start: np.ndarray | None = None
    statistic: np.ndarray | None = None
    amounts: np.ndarray | None = None
