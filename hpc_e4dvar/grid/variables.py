"""The classes that describe a model's state, and where its steps lie in time."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Axis:
    """One dimension of a variable, with strictly increasing or decreasing `values`.

    `kind` says how the axis enters distances. Longitudes and latitudes are in degrees.
    `period` is the length after which a horizontal axis wraps around.
    """

    name: str
    values: ArrayLike
    units: str = ""
    kind: Literal["horizontal", "vertical", "longitude", "latitude"] = "horizontal"
    period: float | None = None

    @cached_property
    def points(self) -> np.ndarray:
        """`values` as a float array."""
        return np.asarray(self.values, dtype=float)


@dataclass(frozen=True, eq=False)
class Variable:
    """A named stretch of the state vector: the product of its `axes`, last axis fastest.

    `lower`, `upper` and the POD `weight` are numbers, or arrays that broadcast to `shape`.
    So is `mask`, which is 0 where there is no value, as on land: observations are then simulated
    from the other places alone. A `diagnostic` is worked out by each step, so has no value at
    step 0, and the model need not read it.
    """

    name: str
    axes: Sequence[Axis] = ()
    units: str = ""
    long_name: str = ""
    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf
    weight: ArrayLike = 1.0
    _: KW_ONLY
    mask: ArrayLike | None = None
    diagnostic: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(len(axis.points) for axis in self.axes)

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class Parameter:
    """A model constant that can be estimated with the state: one value, or a field on `axes`.

    `spread` is its prior standard deviation. With `log`, its natural logarithm is estimated
    and `spread` refers to that; `value`, `lower` and `upper` stay in the model's units.
    """

    name: str
    value: ArrayLike
    spread: float
    axes: Sequence[Axis] = ()
    units: str = ""
    lower: float = -math.inf
    upper: float = math.inf
    log: bool = False


@dataclass(frozen=True)
class Clock:
    """Step 0 is at `start` (UTC), and steps are `step_seconds` apart."""

    start: np.datetime64
    step_seconds: float
