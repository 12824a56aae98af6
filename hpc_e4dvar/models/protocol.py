"""What a model provides, and the classes with which it describes its state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol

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
    """

    name: str
    axes: Sequence[Axis] = ()
    units: str = ""
    long_name: str = ""
    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf
    weight: ArrayLike = 1.0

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


class Model(Protocol):
    """The least that a model provides. It needs no base class.

    Optional attributes:

    - `variables`: the `Variable`s that make up the state, in order.
    - `coordinates`: (size, dimensions) Cartesian positions, for a state with no regular grid.
    - `start_time` (a datetime, UTC if naive) and `step_seconds`: its clock.
    - `last_step`: the step at which its forcing ends.
    - `parameters`: `Parameter`s. Those being estimated reach `advance` as the keyword
      `parameters`, a dict of (members, *shape) arrays in the model's units.
    - `observe(states, step, index)`: (members, len(index)) simulated observations, in place of
      `states[:, index]`.
    - `correlate(noise)`: a linear map from (members, size) white noise to perturbations, in
      place of `ensemble.correlation`.
    - `initial_members(numbers)` with `member_count`: those members at step 0, (len(numbers), size),
      in place of perturbations. They are centred on `initial_state()`.
    - For the adjoint methods: `adjoint`, `tangent`, `second_adjoint`, `correlate_adjoint` and
      `observe_adjoint`, or `jax_step`. See docs/adjoint.md.
    - `close()`: called when the run ends.
    - `notes`: sentences for the run's summary.

    Constructor arguments annotated as `Path` are resolved against the configuration's folder.
    """

    size: int

    def initial_state(self) -> np.ndarray:
        """The first guess at step 0, (size,)."""

    def advance(self, states: np.ndarray, step: int, count: int) -> np.ndarray:
        """Take (members, size) states valid at `step` forward by `count` steps, maybe in place."""
