"""Telling members that have blown up, but are still finite, from a sound ensemble's long tail.

The half of the members with the smallest peaks in one variable shows what is sound. That sets a
limit which every run must keep, so one blow-up cannot hide another, whatever their rates of growth.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

#: A blown-up value is at least this many times the sound members' largest value,
OVER_VALUES = 1e3
#: and this many times their spread, if that is known or is small beside their values,
OVER_SPREAD = 1e5
#: or else this many times, since they may be the foot of a long tail.
OVER_TAIL = 1e7
#: Fewer than four sound members tell little of the tail, so the limit is this much higher.
_CAUTION = 100.0
#: Where the sound members have no spread, their largest value times this stands in for it.
_NOMINAL_SPREAD = 10.0

#: Common marks of missing values, with netCDF's default fill and the largest single-precision one.
_CODES = np.array([1e20, 9.999e20, 9.969209968386869e36, float(np.finfo(np.float32).max)])
_CODES = np.append(_CODES, [float(f"1e{power}") for power in range(30, 39)])
_CODES = np.concatenate([_CODES, _CODES.astype(np.float32)])


class Peaks(NamedTuple):
    """Each member's largest value in one variable. Every field is (members,).

    `size` is its scaled magnitude, or infinite for a missing-value code. `value` lies at `level`
    and `row`, where `zeros` members are exactly 0. `departure` is the member's greatest distance,
    anywhere, from the member that is nearest to 0 there.
    """

    size: np.ndarray
    value: np.ndarray
    level: np.ndarray
    row: np.ndarray
    zeros: np.ndarray
    departure: np.ndarray


def suspicious(squares: np.ndarray, spread: float = 0.0) -> bool:
    """Whether `find_peaks` is worth its cost, from (members, ...) sums of squared values.

    `spread` is as for `blown_up`. A blow-up must set the sums apart, unless they are so large
    that it may hide in them.
    """
    top = squares.max(axis=0)
    alike = (top <= 4 * squares.min(axis=0)) & (top < ((OVER_TAIL * spread) ** 2 or 1e20))
    return not (alike | (top < (OVER_SPREAD * spread) ** 2)).all()


def find_peaks(block: np.ndarray, first_row: int, scale: np.ndarray | None = None) -> Peaks:
    """The peaks of finite (members, levels, rows) values, with each row multiplied by `scale`."""
    members, _, width = block.shape
    values = block.reshape(members, -1)
    size, low, high = np.abs(values), values.min(axis=0), values.max(axis=0)
    least = size.min(axis=0)
    departure = np.abs(values - np.where((values == least).any(axis=0), least, -least))
    size[:, low == high] = 0
    # 1e20 is also a round number of molecules, so beside exact zeros it is no code.
    limit = np.maximum(OVER_TAIL * least, np.where(least > 0, 1e19, 1e29))
    wide = np.flatnonzero(size.max(axis=0) > limit)
    coded = np.isin(size[:, wide], _CODES) & (size[:, wide] > limit[wide])
    if scale is not None:
        factor = np.tile(scale, block.shape[1])
        size *= factor
        departure *= factor
    size[:, wide] = np.where(coded, np.inf, size[:, wide])
    member, where = np.arange(members), size.argmax(axis=1)
    return Peaks(
        size=size[member, where],
        value=values[member, where],
        level=where // width,
        row=first_row + where % width,
        zeros=np.count_nonzero(values[:, where] == 0, axis=0),
        departure=departure.max(axis=1),
    )


def merge(parts: Iterable[Peaks]) -> Peaks:
    """The peaks over several blocks. Of equal ones, the first is kept."""
    stack = Peaks(*map(np.array, zip(*parts, strict=True)))
    best = stack.size.argmax(axis=0), np.arange(stack.size.shape[1])
    return Peaks(*(field[best] for field in stack))._replace(departure=stack.departure.max(axis=0))


def blown_up(
    peaks: Peaks,
    members: int,
    spread: float = 0.0,
    mixed: bool = False,
    bounds: tuple[float, float] = (-np.inf, np.inf),
) -> list[int]:
    """Which runs have blown up. The first `members` show what is sound; any others are only judged.

    `spread` is one that the variable is known to have soundly, or 0. If the rows are `mixed`, of
    several units, a value among exact zeros has nothing to be compared with. A value is sound if
    it respects a finite one of the `bounds` on its own side of 0.
    """
    size, found = peaks.size, np.isinf(peaks.size)
    # Members that rest on one floor above a bound say as little as those that are 0.
    resting = (peaks.departure == 0) & np.isfinite(bounds[0])
    voting = (size > 0) & ~found & ~(resting & (resting[:members].sum() > 1))
    order = np.flatnonzero(voting[:members])
    order = order[np.argsort(size[order], kind="stable")]
    half, limit = (len(order) + 1) // 2, np.inf
    for count in range(1, half + 1):
        sound, rest = order[:count], order[count:]
        # A few members near 0 among many that are not have died away, unless the many stand
        # clear of them, and a known spread or a repeated value tells against the many.
        repeated = len(rest) > 1 and peaks.value[rest[0]] == peaks.value[rest[1]]
        clear = count > 1 and len(rest) and size[rest[0]] > OVER_TAIL * size[sound[-1]]
        if count == half or (clear and (spread or repeated)):
            limit = min(limit, _limit(size[sound], peaks.departure[sound].max(), spread, mixed))
    bound = np.where(peaks.value > 0, bounds[1], -bounds[0])
    beyond = (size > limit) & ~(np.isfinite(bound) & (np.abs(peaks.value) <= bound))
    if mixed:
        beyond &= peaks.zeros < np.count_nonzero(size <= limit)
    return np.flatnonzero(found | beyond).tolist()


def _limit(sizes: np.ndarray, departure: float, spread: float, mixed: bool) -> float:
    """The largest sound magnitude, beside members with these ascending peak `sizes`."""
    top, own = sizes[-1], departure if len(sizes) > 1 else 0.0
    factor = OVER_SPREAD if (spread and not mixed) or 0 < _NOMINAL_SPREAD * own < top else OVER_TAIL
    # Sound members that span decades themselves make a far one likelier.
    tail = min(top / np.median(sizes), 1e30) ** 4
    limit = max(OVER_VALUES * top, factor * tail * (max(own, spread) or _NOMINAL_SPREAD * top))
    return float(limit) * (_CAUTION if len(sizes) < 4 else 1.0)
