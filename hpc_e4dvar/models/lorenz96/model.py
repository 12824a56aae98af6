"""The Lorenz-96 model, dxᵢ/dt = (xᵢ₊₁ − xᵢ₋₂)xᵢ₋₁ − xᵢ + F on a ring, stepped by RK4."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.variables import Axis, Parameter, Variable
from hpc_e4dvar.models.lorenz96.stepping import (
    AHEAD,
    BEHIND,
    STEPS_PER_PASS,
    advance_rings,
    advance_stretches,
)
from hpc_e4dvar.models.shares import Share
from hpc_e4dvar.models.stepwise import Stepwise

STANDARD_FORCING = 8.0
STANDARD_TIME_STEP = 0.05


class Lorenz96(Stepwise):
    """`size` variables on a ring. A `time_step` of 0.05 stands for six hours of weather.

    Each rank of `comm` holds one stretch of the ring, its `rows`.
    """

    def __init__(
        self,
        *,
        size: int = 40,
        forcing: float = STANDARD_FORCING,
        time_step: float = STANDARD_TIME_STEP,
        comm: Any = None,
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
        self.variables = [Variable("state", [Axis("x", range(size), period=self.size)])]
        self.parameters = [Parameter("forcing", self.forcing, spread=1.0)]
        self._share = Share(self.size, comm)
        self.rows = slice(self._share.start, self._share.stop)

    def initial_state(self) -> np.ndarray:
        """A point on the attractor of F = 8, in this rank's rows. It depends on `size` alone.

        The spin-up starts from noise with about the attractor's mean and variance, so that the
        100 steps which the longest rings get, five damping times, are enough. A rank spins up its
        own rows with all the neighbours that can reach them in that time, so it needs no messages.
        """
        share, steps = self._share, min(max(10**8 // self.size, 100), 1000)
        first, length = share.start - BEHIND * steps, share.count + (BEHIND + AHEAD) * steps
        if length >= self.size:
            first, length = 0, self.size
        state = _noise(first % self.size, length, self.size)
        advance_rings(state[None], np.array([STANDARD_FORCING]), STANDARD_TIME_STEP, steps)
        return state[share.start - first : share.stop - first]

    def advance(
        self,
        states: np.ndarray,
        step: int,
        count: int,
        parameters: Mapping[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Take (members, rows) states forward by `count` steps, with the other ranks of `comm`.

        Writable float64 states with contiguous rows are advanced in place, and others in a copy.
        `parameters` may give each member's `forcing`, (members,).
        """
        states, held = np.asarray(states, float), self._share.count
        if states.ndim != 2 or states.shape[1] != held:
            raise InputError(f"Lorenz-96 states must be (members, {held}), not {states.shape}.")
        if not states.flags.writeable or states.strides[1] != 8:
            states = states.copy()
        if parameters and "forcing" in parameters:
            forcing = np.full(len(states), parameters["forcing"], float)
        else:
            forcing = np.array([self.forcing], float)
        if held == self.size:
            advance_rings(states, forcing, self.time_step, count)
        elif held:
            for done in range(0, count, STEPS_PER_PASS):
                steps = min(STEPS_PER_PASS, count - done)
                halos = self._share.halos(states, BEHIND * steps, AHEAD * steps)
                advance_stretches(states, halos, forcing, self.time_step, steps)
        return states

    def _tangent_step(self, state: np.ndarray, perturbation: np.ndarray, step: int) -> np.ndarray:
        from hpc_e4dvar.models.lorenz96.adjoint import tangent_step

        return tangent_step(state, perturbation, self.forcing, self.time_step)

    def _adjoint_step(self, state: np.ndarray, sensitivity: np.ndarray, step: int) -> np.ndarray:
        from hpc_e4dvar.models.lorenz96.adjoint import adjoint_step

        return adjoint_step(state, sensitivity, self.forcing, self.time_step)


def _noise(first: int, length: int, size: int) -> np.ndarray:
    """`length` values from `first` on, round a ring of `size` that takes one draw for each."""
    values = np.empty(length)
    for start, part in (first, values[: size - first]), (0, values[size - first :]):
        stream = np.random.Generator(np.random.PCG64(96).advance(start))
        for piece in np.array_split(part, 16):  # so that no second copy is held
            piece[:] = stream.uniform(-4.0, 8.6, len(piece))
    return values


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
