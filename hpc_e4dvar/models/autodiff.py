"""Forecasts and their exact derivatives, from one time step written in JAX.

The step and the count are arguments of the compiled loops, so each loop compiles once in a
process. JAX's disk cache is left off: its files are not replaced atomically, so ranks and jobs
that share one could read each other's half-written entries.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.parallel.launch import preset_jax

#: The most memory that a backward sweep spends on a stretch of stored states.
TRAJECTORY_BYTES = 2**28
#: The most states that one call of a compiled loop stores.
SEGMENT = 16
#: Keep `lax.optimization_barrier`s through fusion, so that a model can say what is worth storing.
COMPILER_OPTIONS = {"xla_disable_hlo_passes": "cse_barrier_expander"}

Step = Callable[[Any, Any], Any]


def load_jax(purpose: str = "A model with `jax_step`") -> ModuleType:
    """JAX, set to 64-bit floats on the CPU. `purpose` names what needs it, should it be missing.

    JAX sizes its thread pools when it makes its first array, so call this before that.
    """
    preset_jax()
    try:
        import jax
    except ImportError as error:
        raise InputError(
            f"{purpose} needs JAX, which cannot be imported ({error}). Install the [jax] extra: "
            "run pip install '.[jax]' in the hpc_e4dvar source folder."
        ) from None
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    jax.config.update("jax_platforms", "cpu")
    return jax


class _Sweeps:
    """Forward and backward sweeps of `function(state, step)`, for states of any one shape."""

    def __init__(self, function: Step) -> None:
        jax = load_jax()
        loop = jax.lax.fori_loop

        def forward(state: Any, step: Any, count: Any) -> Any:
            return loop(step, step + count, lambda now, state: function(state, now), state)

        def record(state: Any, step: Any, count: Any) -> Any:
            def body(k: Any, carried: Any) -> Any:
                state, stored = carried
                return function(state, step + k), stored.at[k].set(state)

            stored = jax.numpy.zeros((_segment(state), *state.shape))
            return loop(0, count, body, (state, stored))

        def unwind(stored: Any, sensitivity: Any, step: Any, count: Any) -> Any:
            def body(done: Any, sensitivity: Any) -> Any:
                k = count - 1 - done
                _, transpose = jax.vjp(lambda state: function(state, step + k), stored[k])
                return transpose(sensitivity)[0]

            return loop(0, count, body, sensitivity)

        self.forward, self._record, self._unwind = (
            jax.jit(sweep, compiler_options=COMPILER_OPTIONS) for sweep in (forward, record, unwind)
        )

    def backward(self, state: Any, sensitivity: Any, step: int, count: int) -> Any:
        """Carry `sensitivity` back from `step + count` to `step`, where `state` is valid.

        A stretch too long to store is halved at a checkpoint, so memory grows as log(count).
        """
        if count > 1 and count * state.nbytes > TRAJECTORY_BYTES:
            half = count // 2
            middle = self.forward(state, step, half)
            sensitivity = self.backward(middle, sensitivity, step + half, count - half)
            return self.backward(state, sensitivity, step, half)
        segments, length = [], _segment(state)
        for first in range(step, step + count, length):
            steps = min(length, step + count - first)
            state, stored = self._record(state, first, steps)
            segments.append((stored, first, steps))
        while segments:
            stored, first, steps = segments.pop()
            sensitivity = self._unwind(stored, sensitivity, first, steps)
        return sensitivity


def _segment(state: Any) -> int:
    """How many states like this one a compiled loop stores."""
    return max(1, min(SEGMENT, TRAJECTORY_BYTES // (8 * state.size)))


class Derivatives:
    """The forecast, tangent, adjoint and second-order adjoint of `jax_step(state, step)`.

    `jax_step` is a pure JAX function that takes a (size,) state one step forward from `step`,
    which reaches it as a traced integer. The methods take and return NumPy arrays.
    """

    def __init__(self, jax_step: Step) -> None:
        jax = load_jax()

        def checked(state: Any, step: Any) -> Any:
            result = jax_step(state, step)
            shape, dtype = getattr(result, "shape", None), getattr(result, "dtype", type(result))
            if shape != state.shape or dtype != state.dtype:
                raise InputError(
                    f"jax_step must return a float64 array of shape {state.shape}, like its "
                    f"state. It returned {dtype} of shape {shape}."
                )
            return result

        def paired(pair: Any, step: Any) -> Any:
            both = jax.jvp(lambda state: checked(state, step), (pair[0],), (pair[1],))
            return jax.numpy.stack(both)

        self._states = _Sweeps(checked)
        self._pairs = _Sweeps(paired)  # of a state and a perturbation, (2, size)

    def advance(self, states: np.ndarray, step: int, count: int) -> np.ndarray:
        """Take (members, size) states forward by `count` steps, one member at a time."""
        states, span = np.asarray(states, dtype=float), _span(step, count)
        if states.ndim != 2:
            raise InputError(f"States must be (members, size), not {states.shape}.")
        result = np.empty(states.shape)
        for member, state in enumerate(states):
            result[member] = self._states.forward(state, *span)
        return result

    def tangent(
        self, state: np.ndarray, perturbation: np.ndarray, step: int, count: int
    ) -> np.ndarray:
        """M′(state) perturbation, (size,), where M advances from `step` by `count` steps."""
        pair = _stack(state, perturbation)
        return np.asarray(self._pairs.forward(pair, *_span(step, count)))[1].copy()

    def adjoint(
        self, state: np.ndarray, sensitivity: np.ndarray, step: int, count: int
    ) -> np.ndarray:
        """M′(state)ᵀ sensitivity, (size,). `state` is valid at `step`, `sensitivity` at the end."""
        state, sensitivity = _stack(state, sensitivity)
        return np.array(self._states.backward(state, sensitivity, *_span(step, count)))

    def second_adjoint(
        self,
        state: np.ndarray,
        perturbation: np.ndarray,
        sensitivity: np.ndarray,
        step: int,
        count: int,
    ) -> np.ndarray:
        """The derivative of `adjoint` with respect to `state` along `perturbation`, (size,).

        Second derivatives commute, so this is the gradient of sensitivity · `tangent`.
        """
        vectors = _stack(state, perturbation, np.zeros(np.shape(state)), sensitivity)
        pair = self._pairs.backward(vectors[:2], vectors[2:], *_span(step, count))
        return np.asarray(pair)[0].copy()


def _span(step: int, count: int) -> tuple[int, int]:
    """Plain integers, since each other integer type would compile the loops again."""
    if count < 0:
        raise InputError(f"A model cannot advance by {count} steps. Give a count of 0 or more.")
    return int(step), int(count)


def _stack(*vectors: np.ndarray) -> np.ndarray:
    shapes = [np.shape(vector) for vector in vectors]
    if len(shapes[0]) != 1 or len(set(shapes)) > 1:
        raise InputError(
            "A state, its perturbation and its sensitivity must each be (size,), not "
            f"{' and '.join(map(str, dict.fromkeys(shapes)))}."
        )
    return np.array(vectors, dtype=float)
