"""An array that a file states about a grid, and how it lies on a variable's axes."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import permutations

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.variables import Axis

ANGLES = ("longitude", "latitude")


class Misfit(InputError):
    """An array that does not lie on a variable's axes."""


@dataclass(frozen=True, eq=False)
class Turned(Axis):
    """Longitudes that a file has in two pieces, as 0 to 10 and 350 to 359 are, joined into one.

    Rolling what the file stores by `shift` points puts it in this order.
    """

    shift: int = field(default=0, kw_only=True)


def shift_of(axis: Axis) -> int:
    """How far what a file stores along `axis` must be rolled."""
    return axis.shift if isinstance(axis, Turned) else 0


def turned(values: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """`values`, as a file stores them on `axes`, in the order of the axes' points."""
    for number, axis in enumerate(axes):
        values = np.roll(values, shift_of(axis), number) if shift_of(axis) else values
    return values


@dataclass(frozen=True, eq=False)
class Stated:
    """`values` on `axes`, none of which is a time or has length 1. NaN is unknown.

    If it `moves`, other times in its file have other values.
    """

    name: str
    values: np.ndarray
    axes: Sequence[Axis] = ()
    units: str = ""
    positive: str | None = None
    moves: bool = False
    _fitted: dict[tuple, np.ndarray] = field(default_factory=dict, init=False)

    def on(self, axes: Sequence[Axis], level: Collection[int] = ()) -> np.ndarray:
        """The values with a dimension for each of `axes`, of length 1 where they do not vary.

        Dimensions are paired by name, and the rest by length and order. A flat list stands for
        the last axes together, and the reverse. The axes numbered in `level` are horizontal.
        Variables on the same axes get the same array, and so share what is built from it.
        """
        key = (*((axis.name, len(axis.points)) for axis in axes), frozenset(level))
        if key not in self._fitted:
            self._fitted[key] = self._fit(axes, level)
        return self._fitted[key]

    def _fit(self, axes: Sequence[Axis], level: Collection[int]) -> np.ndarray:
        shape = [len(axis.points) for axis in axes]
        if (places := self._pairing(axes, level)) is None:
            flat = len(self.axes) == 1 or len(axes) == 1
            for first in range(len(axes))[::-1] if flat and not self._is_vertical else ():
                if math.prod(shape[first:]) == self.values.size:
                    return turned(self.values.reshape([1] * first + shape[first:]), axes)
            raise Misfit(f"'{self.name}', on {_listed(self.axes)}, does not fit {_listed(axes)}")
        values = self.values
        for number, (own, place) in enumerate(zip(self.axes, places, strict=True)):
            if own.index or axes[place].index:  # so both are in the order of their files
                shift = shift_of(axes[place]) - shift_of(own)
                values = np.roll(values, shift, number) if shift else values
                continue
            order = matching_order(own, axes[place])
            if order is None and own.kind in ANGLES and axes[place].kind in ANGLES:
                raise Misfit(f"'{self.name}' lies at other points along '{axes[place].name}'")
            if order is not None and (np.diff(order) != 1).any():
                values = values.take(order, number)
        others = [place for place in range(len(axes)) if place not in places]
        return np.expand_dims(values.transpose(np.argsort(places)), others)

    @property
    def _is_vertical(self) -> bool:
        return all(axis.kind == "vertical" for axis in self.axes)

    def _pairing(self, axes: Sequence[Axis], level: Collection[int]) -> tuple[int, ...] | None:
        """Which of `axes` each of its own is."""
        names, own_names = [axis.name for axis in axes], [axis.name for axis in self.axes]

        def suits(own: Axis, place: int) -> bool:
            axis = axes[place]
            if len(own.points) != len(axis.points):
                return False
            if own.name in names or axis.name in own_names:
                return own.name == axis.name
            if own.kind == "vertical" and place in level:
                return False
            return own.kind == axis.kind or "horizontal" in (own.kind, axis.kind)

        def doubts(places: tuple[int, ...]) -> tuple[int, bool]:
            unlike = sum(own.kind != axes[n].kind for own, n in zip(self.axes, places, strict=True))
            return unlike, list(places) != sorted(places)

        found = [
            places
            for places in permutations(range(len(axes)), len(self.axes))
            if all(map(suits, self.axes, places))
        ]
        best = [places for places in found if doubts(places) == min(map(doubts, found))]
        if len(best) > 1 and len(self.axes) == 1:
            raise InputError(
                f"'{self.name}' could lie along '{names[best[0][0]]}' or '{names[best[1][0]]}'. "
                "Name its dimension as one of them"
            )
        return max(best, default=None)


def _listed(axes: Sequence[Axis]) -> str:
    return "(" + ", ".join(f"{axis.name} = {len(axis.points)}" for axis in axes) + ")"


def matching_order(own: Axis, wanted: Axis) -> np.ndarray | None:
    """The position on `own` of each point of `wanted`, or None if their points differ."""
    first, second = own.points, wanted.points
    if len(first) != len(second):
        return None
    tolerance = 1e-3 * np.abs(np.diff(second)).min() if len(second) > 1 else 1e-6 * abs(second[0])
    if wanted.kind == "longitude" and np.abs(np.sort(first) - np.sort(second)).max() > tolerance:
        first, second = ((points + tolerance) % 360 for points in (first, second))
    order = np.empty(len(first), np.int64)
    order[np.argsort(second)] = np.argsort(first)
    return order if np.abs(first[order] - second).max() <= tolerance else None
