"""A model's forecast and derivatives on single states, checked as they come back."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpc_e4dvar.boundary.calls import Inside
from hpc_e4dvar.coupling.model import System
from hpc_e4dvar.coupling.registry import build_model, find_class
from hpc_e4dvar.errors import Error, InputError, RunError, locate_cause
from hpc_e4dvar.models.autodiff import Derivatives, load_jax

#: The relative step at which truncation and round-off balance in a central difference.
DIFFERENCE_STEP = 1e-6


def build_with_jax(name: str, arguments: Mapping[str, Any]) -> Any:
    """An instance of the model. One with `jax_step` gets 64-bit floats, and needs no `advance`."""
    if hasattr(find_class(name), "jax_step"):
        load_jax()
    model = build_model(name, arguments)
    if hasattr(model, "jax_step") and not hasattr(model, "advance"):
        object.__setattr__(model, "advance", Derivatives(model.jax_step).advance)
    return model


def is_differentiable(model: Any) -> bool:
    """Whether the model has an adjoint, or a JAX step to derive one from."""
    return hasattr(model, "adjoint") or hasattr(model, "jax_step")


def require_adjoint(model: Any, method: str) -> None:
    """Refuse a model on which `method` cannot run."""
    if not is_differentiable(model):
        raise InputError(
            f"method.name: '{method}' needs an adjoint, and {type(model).__name__} has none. Give "
            "it adjoint(state, sensitivity, step, count), or write its step in JAX as "
            "jax_step(state, step). Or use pod, which needs neither."
        )


def called(
    name: str,
    function: Callable,
    shape: tuple[int, ...],
    *arguments: Any,
    steps: tuple[int, ...] = (),
) -> np.ndarray:
    """The result of a user's `function`, which gets copies and so may work in place.

    `steps` is the call's step and count of steps, where it has them, for messages.
    """
    copies = [item.copy() if isinstance(item, np.ndarray) else item for item in arguments]
    with Inside(f"{name}()", *steps):
        try:
            result = function(*copies)
        except (Error, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            raise RunError(f"{name}() failed: {locate_cause(error)}") from error
    if np.shape(result) != shape:
        got = "None" if result is None else f"shape {np.shape(result)}"
        raise InputError(f"{name}() returned {got}. Return an array of shape {shape}.")
    return np.array(result, dtype=float)


def difference(
    function: Callable[[np.ndarray], np.ndarray], state: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """The derivative of `function` at `state` along `direction`, by a central difference."""
    length = np.abs(direction).max()
    step = DIFFERENCE_STEP * (np.abs(state).max() or 1.0) / (length or 1.0)
    return (function(state + step * direction) - function(state - step * direction)) / (2 * step)


class Dynamics:
    """M, which takes a (size,) state from `step` by `count` steps, and its derivatives.

    A tangent or second-order adjoint that the model lacks is found by differences.
    """

    def __init__(self, system: System) -> None:
        self._system, self._source = system, system.model
        if not hasattr(system.model, "adjoint") and hasattr(system.model, "jax_step"):
            self._source = Derivatives(system.model.jax_step)

    def has(self, name: str) -> bool:
        """Whether the derivative of this name is exact."""
        return hasattr(self._source, name)

    def advance(self, state: np.ndarray, step: int, count: int) -> np.ndarray:
        """M(state). Estimated parameters keep their first guess."""

        def advance(states: np.ndarray) -> np.ndarray:
            return self._system.model.advance(states, step, count)

        if not count:
            return state
        shape = 1, len(state)
        return called("the model's advance", advance, shape, state[None], steps=(step, count))[0]

    def tangent(
        self, state: np.ndarray, perturbation: np.ndarray, step: int, count: int
    ) -> np.ndarray:
        """M′(state) perturbation."""
        if not self.has("tangent"):
            return difference(lambda x: self.advance(x, step, count), state, perturbation)
        return self._call("tangent", state, perturbation, step, count) if count else perturbation

    def adjoint(
        self, state: np.ndarray, sensitivity: np.ndarray, step: int, count: int
    ) -> np.ndarray:
        """M′(state)ᵀ sensitivity."""
        return self._call("adjoint", state, sensitivity, step, count) if count else sensitivity

    def second_adjoint(
        self,
        state: np.ndarray,
        perturbation: np.ndarray,
        sensitivity: np.ndarray,
        step: int,
        count: int,
    ) -> np.ndarray:
        """The derivative of `adjoint` with respect to `state`, along `perturbation`."""
        if count and self.has("second_adjoint"):
            return self._call("second_adjoint", state, perturbation, sensitivity, step, count)
        return difference(lambda x: self.adjoint(x, sensitivity, step, count), state, perturbation)

    def _call(self, name: str, state: np.ndarray, *arguments: Any) -> np.ndarray:
        function = getattr(self._source, name)
        label, steps = f"the model's {name}", arguments[-2:]
        return called(label, function, state.shape, state, *arguments, steps=steps)


class Persistence(Dynamics):
    """3D-Var's stand-in for M: a departure from the `background` run stays as it is."""

    def __init__(self, background: dict[int, np.ndarray]) -> None:
        self._source, self._background = None, background

    def advance(self, state: np.ndarray, step: int, count: int) -> np.ndarray:
        return self._background[step + count] + (state - self._background[step])

    def adjoint(
        self, state: np.ndarray, sensitivity: np.ndarray, step: int, count: int
    ) -> np.ndarray:
        return sensitivity
