"""Telling members that have blown up, but are still finite, from a sound ensemble's long tail.

Members are ranked by their largest value in one variable, anywhere that they differ. A blow-up
leaves a gap in that ranking which is wide beside both the values and the spread of the members
below it. A long tail leaves none, because what one member reaches here, others approach elsewhere.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

#: A blown-up value is at least this many times the sound members' largest value,
OVER_VALUES = 1e4
#: and this many times their spread.
OVER_SPREAD = 1e7
#: Fewer than four sound members tell little of the tail, so the gap must be this much wider.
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
    anywhere, from the point of the members' range that is nearest to 0 there.
    """

    size: np.ndarray
    value: np.ndarray
    level: np.ndarray
    row: np.ndarray
    zeros: np.ndarray
    departure: np.ndarray


def suspicious(squares: np.ndarray, spread: float = 0.0) -> bool:
    """Whether `find_peaks` is worth its cost, from (members, ...) sums of squared values.

    `spread` is as for `blown_up`. Without it, a blow-up must set the sums apart, unless they are
    so large that a code which all members hold may hide it.
    """
    top = squares.max(axis=0)
    if spread:
        return not (top < (OVER_SPREAD * spread) ** 2).all()
    return not ((top <= 4 * squares.min(axis=0)) & (top < 1e20)).all()


def find_peaks(block: np.ndarray, first_row: int, scale: np.ndarray | None = None) -> Peaks:
    """The peaks of finite (members, levels, rows) values, with each row multiplied by `scale`."""
    members, _, width = block.shape
    values = block.reshape(members, -1)
    size, low, high = np.abs(values), values.min(axis=0), values.max(axis=0)
    least = size.min(axis=0)
    departure = np.abs(values - np.where(low < 0, np.where(high > 0, 0.0, -least), least))
    size[:, low == high] = 0
    # 1e20 is also a round number of molecules, so beside exact zeros it is no code.
    limit = np.maximum(OVER_SPREAD * least, np.where(least > 0, 1e19, 1e29))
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


def blown_up(peaks: Peaks, members: int, spread: float = 0.0, mixed: bool = False) -> list[int]:
    """Which runs have blown up. The first `members` show what is sound; any others are only judged.

    `spread` is one that the variable is known to have soundly, or 0. If the rows are `mixed`, of
    several units, a value among exact zeros has nothing to be compared with.
    """
    coded = np.flatnonzero(np.isinf(peaks.size))
    order = np.argsort(peaks.size, kind="stable")[: len(peaks.size) - len(coded)]
    size, voters = peaks.size[order], np.cumsum(order < members)
    for cut in np.flatnonzero((size[:-1] > 0) & (size[1:] > OVER_VALUES * size[:-1])) + 1:
        sound, rest, count = order[:cut], order[cut:], voters[cut - 1]
        repeated = len(rest) > 1 and peaks.value[rest[0]] == peaks.value[rest[1]]
        # A few members near 0 among many that are not have died away, as far as can be told.
        if 2 * count < voters[-1] and not (count > 1 and (spread or repeated)):
            continue
        own = peaks.departure[sound].max() if cut > 1 else 0.0
        scale = max(own, spread) or _NOMINAL_SPREAD * size[cut - 1]
        # Sound members that span decades themselves make a wide gap likelier.
        tail = (size[cut - 1] / np.median(size[:cut][size[:cut] > 0])) ** 2
        if size[cut] > OVER_SPREAD * scale * tail * (_CAUTION if count < 4 else 1.0):
            found = rest[peaks.zeros[rest] < cut] if mixed else rest
            if len(found):
                return sorted([*coded.tolist(), *found.tolist()])
    return coded.tolist()
