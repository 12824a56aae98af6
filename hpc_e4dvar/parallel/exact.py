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
_BELOW_TOP = BITS * (DIGITS - 1)
_EMPTY = -1000
_NOT_FINITE = 1000


class ExactSum:
    """A running sum of float arrays of one `shape`."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        #: `digits()[k]` counts units of 2^(BITS · (top − k)).
        self.top = _EMPTY
        self._digits: np.ndarray | None = None
        #: The latest term, in units of the top place. It is cut up only once it has to be added.
        self._latest: np.ndarray | None = None

    def add(self, term: np.ndarray) -> None:
        """Add `term`. One that is not finite makes the whole total NaN."""
        largest = float(np.maximum.reduce(np.abs(term), None, initial=0.0))
        if not math.isfinite(largest):
            self.top = _NOT_FINITE
        if largest == 0 or self.top == _NOT_FINITE:
            return
        if self._latest is not None:
            self.digits()
        self.raise_top((math.frexp(largest)[1] - 1) // BITS)
        self._latest = _scaled(term, -BITS * self.top)

    def digits(self) -> np.ndarray:
        """The (DIGITS, *shape) totals of the places."""
        if self._digits is None:
            self._digits = np.zeros((DIGITS, *self.shape), np.int64)
        rest, self._latest = self._latest, None
        if rest is not None:
            for place in self._digits:
                whole = np.trunc(rest)
                place += whole.astype(np.int64)
                rest -= whole
                rest *= 2.0**BITS
        return self._digits

    def raise_top(self, top: int) -> None:
        """Make room for place `top`, dropping the lowest places."""
        shift = min(top - self.top, DIGITS)
        if shift > 0 and self.top != _EMPTY:
            digits = self.digits()
            digits[shift:] = digits[: DIGITS - shift].copy()
            digits[:shift] = 0
        self.top = max(top, self.top)

    def value(self) -> np.ndarray:
        """The sum as floats."""
        if self.top in (_EMPTY, _NOT_FINITE):
            return np.zeros(self.shape) if self.top == _EMPTY else np.full(self.shape, np.nan)
        if self._digits is None and self._latest is not None:  # its digits would add up to this
            total = np.trunc(self._latest * 2.0**_BELOW_TOP) + 0.0
            return _scaled(total, BITS * self.top - _BELOW_TOP)
        total = np.zeros(self.shape)
        for place in self.digits()[::-1]:
            total = total * 2.0**-BITS + place
        return _scaled(total, BITS * self.top)


def _scaled(values: np.ndarray, power: int) -> np.ndarray:
    return values * 2.0**power if abs(power) < 1000 else np.ldexp(values, power)


def allreduce(world: World, sums: Sequence[ExactSum]) -> list[np.ndarray]:
    """The total of each sum over all ranks."""
    with world.timer.phase("allreduce"):
        if world.size > 1:
            tops = world.max(np.array([part.top for part in sums], np.int64))
            for part, top in zip(sums, tops, strict=True):
                part.raise_top(int(top))
            if own := [part.digits() for part in sums if part.top != _EMPTY]:
                flat = world.sum(np.concatenate([digits.ravel() for digits in own]))
                ends = np.cumsum([digits.size for digits in own])
                for digits, total in zip(own, np.split(flat, ends[:-1]), strict=True):
                    digits[...] = total.reshape(digits.shape)
        return [part.value() for part in sums]
