"""The tangent of Lorenz-96's RK4 step, and its transpose."""

import numpy as np

from hpc_e4dvar.compiled import kernel

#: How far into the step each stage lies, and the weight of its slope.
OFFSETS = np.array([0.0, 0.5, 0.5, 1.0])
WEIGHTS = np.array([1.0, 2.0, 2.0, 1.0]) / 6


@kernel()
def _stages(state: np.ndarray, forcing: float, dt: float) -> np.ndarray:
    """(4, size): the states at which a step takes its slopes. Negative indices close the ring."""
    size = len(state)
    stages = np.empty((4, size))
    for i in range(size):
        stages[0, i] = state[i]
    for stage in range(1, 4):
        x = stages[stage - 1]
        for i in range(size):
            slope = (x[i + 1 - size] - x[i - 2]) * x[i - 1] - x[i] + forcing
            stages[stage, i] = state[i] + dt * OFFSETS[stage] * slope
    return stages


@kernel("f8[::1](f8[::1], f8[::1], f8, f8)")
def tangent_step(
    state: np.ndarray, perturbation: np.ndarray, forcing: float, dt: float
) -> np.ndarray:
    """`perturbation` of `state`, one step later."""
    size, stages = len(state), _stages(state, forcing, dt)
    result, slope, d = perturbation.copy(), np.zeros(size), np.empty(size)
    for stage in range(4):
        x = stages[stage]
        for i in range(size):
            d[i] = perturbation[i] + dt * OFFSETS[stage] * slope[i]
        for i in range(size):
            ahead = i + 1 - size
            slope[i] = (d[ahead] - d[i - 2]) * x[i - 1] + (x[ahead] - x[i - 2]) * d[i - 1] - d[i]
            result[i] += dt * WEIGHTS[stage] * slope[i]
    return result


@kernel("f8[::1](f8[::1], f8[::1], f8, f8)")
def adjoint_step(
    state: np.ndarray, sensitivity: np.ndarray, forcing: float, dt: float
) -> np.ndarray:
    """`sensitivity` to the step's result, as one to `state`."""
    size, stages = len(state), _stages(state, forcing, dt)
    result, later, s = sensitivity.copy(), np.zeros(size), np.empty(size)
    for stage in range(3, -1, -1):
        x = stages[stage]
        for i in range(size):
            s[i] = dt * (WEIGHTS[stage] * sensitivity[i] + later[i])
        for i in range(size):
            one, two = i + 1 - size, i + 2 - size
            by_stage = s[i - 1] * x[i - 2] - s[two] * x[one] + s[one] * (x[two] - x[i - 1]) - s[i]
            later[i] = OFFSETS[stage] * by_stage
            result[i] += by_stage
    return result
