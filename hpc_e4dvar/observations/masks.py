"""Keeping observations off the rows that hold no value, such as land in an ocean model."""

import numpy as np

from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.observations.located import Located


def avoid_masked(located: Located, masked: np.ndarray) -> None:
    """Share the weight of `masked`, (observations, terms), among each observation's other terms.

    One that has no others is outside the domain.
    """
    which = np.flatnonzero(masked.any(axis=1) & (located.fate <= Fate.WITHHELD))
    weights = np.where(masked[which], 0.0, located.weights[which])
    total = weights.sum(axis=1)
    located.fate[which[total == 0]] = Fate.OUTSIDE_DOMAIN
    which, weights = which[total > 0], weights[total > 0] / total[total > 0, None]
    located.index[which] = located.rows[which, weights.argmax(axis=1)]
    located.weights[which] = weights
    located.rows[which] = np.where(weights > 0, located.rows[which], located.index[which, None])
