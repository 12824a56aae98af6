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

    `kind` says how the axis enters distances, and "other" that it is not space. Longitudes and
    latitudes are in degrees.
    `period` is the length after which a horizontal axis wraps around. A vertical axis grows in
    the direction `positive`. An `index` axis only counts its points, so says nothing of distance.
    """

    name: str
    values: ArrayLike
    units: str = ""
    kind: Literal["horizontal", "vertical", "longitude", "latitude", "other"] = "horizontal"
    period: float | None = None
    _: KW_ONLY
    positive: Literal["up", "down"] | None = None
    index: bool = False

    @cached_property
    def points(self) -> np.ndarray:
        """`values` as a float array."""
        if isinstance(own := self.values, range):
            return np.arange(own.start, own.stop, own.step, dtype=float)
        return np.asarray(own, dtype=float)

    @property
    def size(self) -> int:
        """The number of values. A `range` of them takes no memory until its `points` are needed."""
        return len(self.values if isinstance(self.values, range) else self.points)

    def at(self, indices: ArrayLike) -> np.ndarray:
        """Some of the `points`, by their `indices` from 0."""
        if isinstance(own := self.values, range):
            return own.start + own.step * np.asarray(indices, float)
        return self.points[np.asarray(indices)]


@dataclass(frozen=True, eq=False)
class Variable:
    """A named stretch of the state vector: the product of its `axes`, last axis fastest.

    `lower`, `upper` and the POD `weight` are numbers, or arrays that broadcast to `shape`.
    So is `mask`, which is 0 where there is no value, as on land. Values that equal `missing` are
    no data either. Both are left as they are, and observations are simulated without them.

    Where the axes are not places themselves, `longitude` and `latitude` in degrees, or `x` and `y`,
    give each value's position, as arrays that broadcast to `shape`. Axes along which they do not
    vary share a column. `cells`, (cells, corners) and padded with -1, joins the points of a mesh.
    Values on a mesh's faces or edges have its `outline` instead: the nodes' longitudes or x, their
    latitudes or y, and the cells. `horizontal_units` are those of `x` and `y`.
    `vertical` is such an array too, or the level at which a surface field lies, and grows in the
    direction `positive`.

    With a `transform`, "log" or "logit", the variable is perturbed and analysed in that space, to
    which its spread refers. A logit spans its bounds, or else 0 to 1. `correlation` is the length
    of its perturbations, by true distance. A `diagnostic` is worked out by each step, so has no
    value at step 0, and the model need not read it.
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
    missing: float | None = None
    longitude: ArrayLike | None = None
    latitude: ArrayLike | None = None
    x: ArrayLike | None = None
    y: ArrayLike | None = None
    cells: ArrayLike | None = None
    outline: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None
    horizontal_units: str = ""
    vertical: ArrayLike | None = None
    vertical_units: str = ""
    positive: Literal["up", "down"] | None = None
    transform: Literal["log", "logit"] | None = None
    correlation: float | None = None
    diagnostic: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(axis.size for axis in self.axes)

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
    """Step 0 is at `start` (UTC), and steps are `step_seconds` apart on the CF `calendar`."""

    start: np.datetime64
    step_seconds: float
    calendar: str = "proleptic_gregorian"
