"""Quality control: the background check, and signs that a filter has lost the truth."""

from dataclasses import dataclass

import numpy as np

#: Innovations are this many times their expected variance, at the median, in a diverged run.
DIVERGED_RATIO = 4.0
#: The number of windows with observations over which that median is taken.
DIVERGENCE_SPAN = 10
#: A filter is lost once its error is this many spreads, at this many standard errors from 1.
LOST_RATIO, LOST_SCORE = 2.0, 5.0
#: The same for a spread that is set anew in each window, where it is a setting and no estimate.
FIXED_RATIO = 3.0
#: An innovation of this many of its own standard deviations is gross.
GROSS = 10.0


def fails_background_check(
    innovation: np.ndarray, spread: np.ndarray, error: np.ndarray, limit: float
) -> np.ndarray:
    """Which innovations are more than `limit` of their own standard deviations from 0."""
    return np.abs(innovation) > limit * np.hypot(spread, error)


def diverged_windows(ratios: np.ndarray) -> np.ndarray:
    """The windows that end a span of diverged ones, from each window's innovation ratio.

    A ratio is the squared innovations over their expected size, so 1 in a healthy run, and NaN
    with no observations.
    """
    windows = np.flatnonzero(~np.isnan(ratios))
    span = min(DIVERGENCE_SPAN, len(windows))
    if span < 3:
        return windows[:0]
    large = np.convolve(ratios[windows] > DIVERGED_RATIO, np.ones(span, int), "valid")
    return windows[span - 1 :][2 * large > span]


def onset(ratios: np.ndarray, end: int) -> int:
    """The window in which the large `ratios` began, of the diverged span that has this `end`."""
    windows = np.flatnonzero(~np.isnan(ratios[: end + 1]))
    large, start = ratios[windows] > DIVERGED_RATIO, max(len(windows) - DIVERGENCE_SPAN, 0)
    calm = np.flatnonzero(~large[: start + large[start:].argmax()])
    return int(windows[calm.max(initial=-1) + 1])


def innovation_terms(
    innovation: np.ndarray, variance: np.ndarray, error: np.ndarray
) -> list[np.ndarray]:
    """What each innovation adds to the fields of `Pool` after `count`."""
    weight = 1 / (variance + error * error)
    excess = innovation * innovation * weight - 1
    return [excess, excess * excess, variance * weight, excess > GROSS**2]


def innovation_sums(innovation: np.ndarray, variance: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The fields of `Pool`, for innovations of a background with this `variance`."""
    return np.array([len(error), *map(np.sum, innovation_terms(innovation, variance, error))])


@dataclass(frozen=True)
class Pool:
    """Sums over `count` innovations d, which can be added up from window to window.

    With w = 1/(spread² + error²), u = wd² − 1 has the mean 0 in a sound filter. `excess` is Σu,
    `squares` is Σu², `spread` is Σw·spread², and `gross` counts the gross innovations. Pooling
    shows an error of the background that is far below that of any one observation.
    """

    count: float
    excess: float
    squares: float
    spread: float
    gross: float

    @property
    def error_over_spread(self) -> float:
        """The background's error, estimated as √mean(d² − error²), in units of its spread."""
        return float(np.sqrt(max(1 + self.excess / self.spread, 0.0))) if self.spread else np.inf

    def lost(self, ratio: float) -> bool:
        """Whether the background's error is surely above its spread, and seems `ratio` times it."""
        # No less than the variance of a sound filter's u, which few innovations can understate.
        variance = max(self.squares - self.excess**2 / max(self.count, 1), 2 * self.count)
        return self.excess > LOST_SCORE * variance**0.5 and self.error_over_spread > ratio

    @property
    def too_large(self) -> bool:
        """Whether the innovations are larger than chance allows, even if they are few."""
        return self.excess > max((DIVERGED_RATIO - 1) * self.count, LOST_SCORE**2)


def lost_since(sums: np.ndarray, ratio: float) -> tuple[int, Pool] | None:
    """The first window of the stretch in which the filter is lost by most, with its pool.

    `sums` is (windows, fields). Stretches run to the end, from a tenth of the way, so that a bad
    first guess is forgiven, and from a half, three quarters and so on, so that a late loss shows.
    """
    starts, length = [len(sums) // 10], len(sums) // 2
    while length >= DIVERGENCE_SPAN:
        starts.append(len(sums) - length)
        length //= 2
    pools = [(start, Pool(*np.nansum(sums[start:], axis=0))) for start in starts]
    lost = [pair for pair in pools if pair[1].lost(ratio)]
    return max(lost, key=lambda pair: pair[1].excess / pair[1].count ** 0.5, default=None)
