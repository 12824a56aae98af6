"""Telling that a filter has diverged."""

import numpy as np

from hpc_e4dvar.observations.quality import diverged_windows


def test_divergence_needs_a_run_of_large_innovations():
    ratios = np.ones(40)
    ratios[[5, 6, 7]], ratios[10:15] = 50, np.nan
    assert not len(diverged_windows(ratios))
    ratios[30:] = 9
    assert diverged_windows(ratios).tolist() == [35, 36, 37, 38, 39]
