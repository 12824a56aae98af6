"""Sums whose bits do not depend on the order of their terms, or on who added them.

Each term is cut at fixed binary positions into integer digits of `BITS` bits. Digits are added
as integers, with no carries, and only the `DIGITS` highest places in use are kept. A place's
total is therefore the same in any order, and at least 120 bits below the largest entry count.
"""

import math
from collections.abc import Sequence

import numpy as np

from hpc_e4dvar.parallel.world import World

BITS = 40  # leaves room for 2²³ terms in an int64
DIGITS = 4
_EMPTY = -1000
_NOT_FINITE = 1000


class ExactSum:
    """A running sum of float arrays of one shape."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.digits = np.zeros((DIGITS, *shape), np.int64)
        #: `digits[k]` counts units of 2^(BITS · (top − k)).
        self.top = _EMPTY

    def add(self, term: np.ndarray) -> None:
        """Add `term`. One that is not finite makes the whole total NaN."""
        largest = float(np.abs(term).max(initial=0.0))
        if not math.isfinite(largest):
            self.top = _NOT_FINITE
        if largest == 0 or self.top == _NOT_FINITE:
            return
        self.raise_top((math.frexp(largest)[1] - 1) // BITS)
        power = -BITS * self.top
        rest = term * 2.0**power if abs(power) < 1000 else np.ldexp(term, power)
        for place in self.digits:
            whole = np.trunc(rest)
            place += whole.astype(np.int64)
            rest -= whole
            rest *= 2.0**BITS

    def raise_top(self, top: int) -> None:
        """Make room for place `top`, dropping the lowest places."""
        shift = min(top - self.top, DIGITS)
        if shift > 0:
            self.digits[shift:] = self.digits[: DIGITS - shift].copy()
            self.digits[:shift] = 0
            self.top = top

    def value(self) -> np.ndarray:
        """The sum as floats."""
        if self.top == _NOT_FINITE:
            return np.full(self.digits.shape[1:], np.nan)
        total = np.zeros(self.digits.shape[1:])
        for place in self.digits[::-1]:
            total = total * 2.0**-BITS + place
        return np.ldexp(total, BITS * self.top)


def allreduce(world: World, sums: Sequence[ExactSum]) -> list[np.ndarray]:
    """The total of each sum over all ranks."""
    with world.timer.phase("allreduce"):
        if world.size > 1:
            tops = world.max(np.array([part.top for part in sums], np.int64))
            for part, top in zip(sums, tops, strict=True):
                part.raise_top(int(top))
            flat = world.sum(np.concatenate([part.digits.ravel() for part in sums]))
            ends = np.cumsum([part.digits.size for part in sums])
            for part, digits in zip(sums, np.split(flat, ends[:-1]), strict=True):
                part.digits = digits.reshape(part.digits.shape)
        return [part.value() for part in sums]
