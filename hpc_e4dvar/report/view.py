"""Which part of a variable on a product of axes is drawn."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from hpc_e4dvar.grid.variables import Axis


class View(NamedTuple):
    """The values that are drawn, `array[selection]`, on no, one or two `axes`.

    A map has its first axis upright, and needs the values `transposed` if so marked. `fixed` axes
    are held at their first point. `shortened` is the full length of a line that was cut short.
    """

    selection: tuple[int | slice, ...]
    axes: list[Axis]
    transposed: bool
    fixed: list[Axis]
    shortened: int | None


def view_of(axes: Sequence[Axis], along: int, across: int) -> View:
    """A line of at most `along` points, or a map of at most `across` a side. Only they are read."""
    values: list[Any] = [axis.values for axis in axes]
    long = [i for i, points in enumerate(values) if len(points) > 1]
    free = sorted(sorted(long, key=lambda i: axes[i].kind != "vertical")[-2:])
    index: list[int | slice] = [0] * len(axes)
    for i in free:
        index[i] = slice(None, None, math.ceil(len(values[i]) / across))
    shortened = None
    if len(free) == 1 and len(values[free[0]]) > along:
        index[free[0]], shortened = slice(along), len(values[free[0]])
    drawn = [replace(axes[i], values=values[i][index[i]]) for i in free]
    turn = len(drawn) == 2 and (drawn[0].kind == "longitude" or drawn[1].kind == "vertical")
    fixed = [axes[i] for i in long if i not in free]
    return View(tuple(index), drawn[::-1] if turn else drawn, turn, fixed, shortened)
