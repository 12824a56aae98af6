"""Derivatives of the soil step, from its own source compiled for complex numbers.

A step from x + ihd gives M(x) + ihM′(x)d, with no cancellation however small h is. Branches
follow the real parts, so this differentiates what the kernel does: its limiters, and the
dependence of each sub-step's length on the state. At a kink it takes one side's derivative.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import numpy as np

from hpc_e4dvar.compiled import kernel
from hpc_e4dvar.models.soil import richards
from hpc_e4dvar.models.soil.layers import LAYERS
from hpc_e4dvar.models.soil.power import power

IMAGINARY_STEP = 2.0**-200


@numba.njit
def _max(first: complex, second: complex) -> complex:
    return second + 0j if second.real > first.real else first + 0j


@numba.njit
def _min(first: complex, second: complex) -> complex:
    return second + 0j if second.real < first.real else first + 0j


@numba.njit
def _abs(value: complex) -> complex:
    return -value if value.real < 0 else value


@numba.njit(error_model="numpy")
def _power(base: complex, exponent: complex) -> complex:
    """Exponents come from the soil's parameters, which are not perturbed."""
    value = power(base.real, exponent.real)
    return complex(value, value * exponent.real * base.imag / base.real)


def _complex_kernel() -> Any:
    """`richards.step_columns`, with the four functions above in place of their namesakes."""
    names: dict[str, Any] = dict(vars(richards), max=_max, min=_min, abs=_abs, power=_power)

    def rebound(name: str) -> Callable:
        function = FunctionType(names[name].py_func.__code__, names)
        function.__qualname__ = f"complex_{name}"  # its own place in the cache
        return function

    for name in ("_retention", "_fluxes", "_solve", "_accept_or_shorten"):
        names[name] = numba.njit(rebound(name), error_model="numpy")
    return kernel()(rebound("step_columns"))


_step_columns = _complex_kernel()


def tangent_step(state: np.ndarray, directions: np.ndarray, arguments: tuple) -> np.ndarray:
    """(count, size) `directions`, one step later. `arguments` are the kernel's, ks to drains."""
    states = state + 1j * IMAGINARY_STEP * directions
    _step_columns(states, *arguments, np.empty((0, 0, 0)))
    return states.imag / IMAGINARY_STEP


def adjoint_step(state: np.ndarray, sensitivity: np.ndarray, arguments: tuple) -> np.ndarray:
    """The transpose. Columns are independent, so one direction per layer gives every Jacobian."""
    by_layer = tangent_step(state, np.tile(np.eye(LAYERS), len(state) // LAYERS), arguments)
    return (by_layer * sensitivity).reshape(LAYERS, -1, LAYERS).sum(axis=2).T.ravel()
