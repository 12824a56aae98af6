"""Hashes of observations, which are the same on any rank and in any company."""

from typing import Any

import numpy as np

from hpc_e4dvar.observations.intervals import statistics
from hpc_e4dvar.observations.located import Located


def operator_hashes(observations: Located) -> np.ndarray:
    """(observations,) hashes of the stencil, and of the interval if there is one.

    Terms of no weight only pad the table, so they do not count.
    """
    terms = mix(mix(np.uint64(1), observations.rows), observations.weights)
    hashes = timed = np.where(observations.weights == 0, 0, terms).sum(axis=1, dtype=np.uint64)
    for column in observations.interval.T:
        timed = mix(timed, column)
    return np.where(statistics(observations) > 0, timed, hashes)


def mix(hashes: Any, values: np.ndarray) -> np.ndarray:
    """Fold `values` into `hashes`, through the output function of SplitMix64."""
    mixed = hashes + values.astype(np.float64).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed
