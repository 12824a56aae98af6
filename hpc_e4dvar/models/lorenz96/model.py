"""The Lorenz-96 model, dxᵢ/dt = (xᵢ₊₁ − xᵢ₋₂)xᵢ₋₁ − xᵢ + F on a ring, stepped by RK4.

Values are copied, with a halo of their neighbours, into a work array that fits the first-level
cache. Short rings go in side by side, and long ones a tile at a time. Every value meets the same
operations in the same order either way, with none fused or reordered, so its bits depend neither
on the tiling nor on the other members.
"""

import math
from collections.abc import Mapping
from numbers import Real

import numpy as np

from hpc_e4dvar.compiled import kernel
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.variables import Axis, Parameter, Variable
from hpc_e4dvar.models.stepwise import Stepwise

STANDARD_FORCING = 8.0
STANDARD_TIME_STEP = 0.05

#: How far one step reaches: each of its four stages reads two values back and one ahead.
BEHIND, AHEAD = 8, 4
#: The values in each row of the work array, halos included.
WIDTH = 704
#: The most steps that a tile takes before it is written back. Its halo grows with each.
STEPS_PER_PASS = 4

# Where the work array's rows start. Constant offsets show the compiler that rows are apart.
STATE, FORCING, TOTAL, ODD, EVEN, WORK = range(0, 6 * WIDTH, WIDTH)


@kernel(forceinline=True)
def _tendency(work: np.ndarray, row: int, i: int) -> float:
    """dx/dt at position i + 2 of `row`."""
    at = row + i
    return (work[at + 3] - work[at]) * work[at + 1] - work[at + 2] + work[FORCING + i + 2]


@kernel("void(f8[::1], i8, f8)")
def _step(work: np.ndarray, length: int, dt: float) -> None:
    """Step the first `length` values of the state row, bar BEHIND and AHEAD at the two ends."""
    inner = min(length, WIDTH) - 3
    for i in range(inner):
        slope = _tendency(work, STATE, i)
        work[TOTAL + i + 2] = slope
        work[ODD + i + 2] = work[STATE + i + 2] + dt / 2 * slope
    for i in range(inner):
        slope = _tendency(work, ODD, i)
        work[TOTAL + i + 2] += 2 * slope
        work[EVEN + i + 2] = work[STATE + i + 2] + dt / 2 * slope
    for i in range(inner):
        slope = _tendency(work, EVEN, i)
        work[TOTAL + i + 2] += 2 * slope
        work[ODD + i + 2] = work[STATE + i + 2] + dt * slope
    for i in range(inner):
        work[STATE + i + 2] += dt / 6 * (work[TOTAL + i + 2] + _tendency(work, ODD, i))


@kernel("void(f8[::1], i8, f8[::1], i8, i8)", forceinline=True)
def _copy(source: np.ndarray, start: int, target: np.ndarray, to: int, count: int) -> None:
    """target[to:][:count] = source[start:][:count]. Unsigned indices let the loop vectorise."""
    for i in range(count):
        target[np.uint64(to + i)] = source[np.uint64(start + i)]


@kernel("f8[::1](f8[::1])")
def _aligned(space: np.ndarray) -> np.ndarray:
    """`space` from where position 2, the first that a stage writes, starts a 64-byte cache line."""
    return space[-(np.int64(space.ctypes.data) // 8 + 2) % 8 :]


@kernel("void(f8[:, :], f8[::1], f8, i8, f8[::1])")
def _advance_short(
    states: np.ndarray, forcing: np.ndarray, dt: float, count: int, work: np.ndarray
) -> None:
    """Advance rings that fit the work array whole, as many at once as it holds."""
    members, size = states.shape
    pitch = BEHIND + size + AHEAD
    for first in range(0, members, WIDTH // pitch):
        rings = min(WIDTH // pitch, members - first)
        for ring in range(rings):
            _copy(np.ascontiguousarray(states[first + ring]), 0, work, ring * pitch + BEHIND, size)
            value = forcing[first + ring]
            for i in range(pitch):
                work[np.uint64(FORCING + ring * pitch + i)] = value
        for _ in range(count):
            for start in range(BEHIND, rings * pitch, pitch):
                # Working outward lets a halo go round a ring that is shorter than itself.
                for i in range(BEHIND):
                    work[np.uint64(start - 1 - i)] = work[np.uint64(start + size - 1 - i)]
                for i in range(AHEAD):
                    work[np.uint64(start + size + i)] = work[np.uint64(start + i)]
            _step(work, rings * pitch, dt)
        for ring in range(rings):
            _copy(work, ring * pitch + BEHIND, np.ascontiguousarray(states[first + ring]), 0, size)


@kernel("void(f8[:, :], f8[::1], f8, i8, f8[::1], f8[::1])")
def _advance_long(
    states: np.ndarray,
    forcing: np.ndarray,
    dt: float,
    count: int,
    work: np.ndarray,
    saved: np.ndarray,
) -> None:
    """Advance rings tile by tile.

    Tiles are written back in place, so `saved` keeps the old values that later halos need: those
    behind the next tile, and then those at the ring's start.
    """
    members, size = states.shape
    for member in range(members):
        ring, value = np.ascontiguousarray(states[member]), forcing[member]
        for i in range(WIDTH):
            work[FORCING + i] = value
        for done in range(0, count, STEPS_PER_PASS):
            steps = min(STEPS_PER_PASS, count - done)
            behind, ahead = BEHIND * steps, AHEAD * steps
            _copy(ring, size - behind, saved, 0, behind)
            _copy(ring, 0, saved, behind, ahead)
            for start in range(0, size, WIDTH - behind - ahead):
                tile = min(WIDTH - behind - ahead, size - start)
                unwrapped = min(tile + ahead, size - start)
                _copy(saved, 0, work, 0, behind)
                _copy(ring, start, work, behind, unwrapped)
                _copy(saved, behind, work, behind + unwrapped, tile + ahead - unwrapped)
                _copy(work, tile, saved, 0, behind)
                for _ in range(steps):
                    _step(work, behind + tile + ahead, dt)
                _copy(work, behind, ring, start, tile)


def _integrate(states: np.ndarray, forcing: np.ndarray, dt: float, count: int) -> None:
    """Advance (members, size) `states`, whose rows are contiguous, in place."""
    work = _aligned(np.zeros(WORK + 7))
    if BEHIND + states.shape[1] + AHEAD <= WIDTH:
        _advance_short(states, forcing, dt, count, work)
    else:
        saved = np.empty((BEHIND + AHEAD) * STEPS_PER_PASS)
        _advance_long(states, forcing, dt, count, work, saved)


class Lorenz96(Stepwise):
    """`size` variables on a ring. A `time_step` of 0.05 stands for six hours of weather."""

    def __init__(
        self,
        *,
        size: int = 40,
        forcing: float = STANDARD_FORCING,
        time_step: float = STANDARD_TIME_STEP,
    ) -> None:
        if not isinstance(size, int | np.integer) or size < 4:
            raise InputError(
                f"model.size: {size!r} is not a ring's size. Give a whole number of at least 4."
            )
        if not _is_finite(forcing):
            raise InputError(
                f"model.forcing: {forcing!r} is not a finite number. The usual forcing is 8."
            )
        if not _is_finite(time_step) or time_step <= 0:
            raise InputError(
                f"model.time_step: {time_step!r} is not a positive number. The usual step is 0.05."
            )
        self.size: int = int(size)
        self.forcing: float = float(forcing)
        self.time_step: float = float(time_step)
        self.variables = [Variable("state", [Axis("x", np.arange(size), period=self.size)])]
        self.parameters = [Parameter("forcing", self.forcing, spread=1.0)]

    def initial_state(self) -> np.ndarray:
        """A point on the attractor of F = 8, (size,). It depends on `size` alone.

        The spin-up starts from noise with about the attractor's mean and variance, so that the
        100 steps which the longest rings get, five damping times, are enough.
        """
        state = np.random.default_rng(96).uniform(-4.0, 8.6, (1, self.size))
        steps = min(max(10**8 // self.size, 100), 1000)
        _integrate(state, np.array([STANDARD_FORCING]), STANDARD_TIME_STEP, steps)
        return state[0]

    def advance(
        self,
        states: np.ndarray,
        step: int,
        count: int,
        parameters: Mapping[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Take (members, size) states forward by `count` steps.

        Writable float64 states with contiguous rows are advanced in place, and others in a copy.
        `parameters` may give each member's `forcing`, (members,).
        """
        states = np.asarray(states, dtype=float)
        if states.ndim != 2 or states.shape[1] != self.size:
            raise InputError(
                f"Lorenz-96 states must be (members, {self.size}), not {states.shape}."
            )
        if not states.flags.writeable or states.strides[1] != states.itemsize:
            states = states.copy()
        forcing = np.empty(len(states))
        forcing[:] = (parameters or {}).get("forcing", self.forcing)
        _integrate(states, forcing, self.time_step, count)
        return states

    def _tangent_step(self, state: np.ndarray, perturbation: np.ndarray, step: int) -> np.ndarray:
        from hpc_e4dvar.models.lorenz96.adjoint import tangent_step

        return tangent_step(state, perturbation, self.forcing, self.time_step)

    def _adjoint_step(self, state: np.ndarray, sensitivity: np.ndarray, step: int) -> np.ndarray:
        from hpc_e4dvar.models.lorenz96.adjoint import adjoint_step

        return adjoint_step(state, sensitivity, self.forcing, self.time_step)


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
