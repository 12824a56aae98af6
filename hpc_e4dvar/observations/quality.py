"""Quality control: the background check, and signs of divergence."""

import numpy as np

#: Innovations are this many times their expected variance, at the median, in a diverged run.
DIVERGED_RATIO = 4.0
#: The number of windows with observations over which that median is taken.
DIVERGENCE_SPAN = 10


def fails_background_check(
    innovation: np.ndarray, spread: np.ndarray, error: np.ndarray, limit: float
) -> np.ndarray:
    """Which innovations are more than `limit` of their own standard deviations from 0."""
    return np.abs(innovation) > limit * np.hypot(spread, error)


def diverged_windows(ratios: np.ndarray) -> np.ndarray:
    """The windows that end a span of diverged ones, from each window's innovation ratio.

    A ratio is Σ(d/σₒ)² over Σ(1 + (σ_b/σₒ)²), so 1 in a healthy run, and NaN with no observations.
    """
    windows = np.flatnonzero(~np.isnan(ratios))
    span = min(DIVERGENCE_SPAN, len(windows))
    if span < 3:
        return windows[:0]
    large = np.convolve(ratios[windows] > DIVERGED_RATIO, np.ones(span, int), "valid")
    return windows[span - 1 :][2 * large > span]
