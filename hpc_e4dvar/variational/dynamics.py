"""A model's forecast and derivatives on single states, checked as they come back."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.calls import called
from hpc_e4dvar.coupling.model import Model

#: The relative step at which truncation and round-off balance in a central difference.
DIFFERENCE_STEP = 1e-6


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

    def __init__(self, model: Model) -> None:
        self._model, self._exact = model, model.derivatives

    def advance(self, state: np.ndarray, step: int, count: int) -> np.ndarray:
        """M(state). Estimated parameters keep their first guess."""

        def advance(states: np.ndarray) -> np.ndarray:
            self._model.advance(states, step, count)
            return states

        if not count:
            return state
        return called("the model's advance", advance, (1, len(state)), state[None])[0]

    def tangent(
        self, state: np.ndarray, perturbation: np.ndarray, step: int, count: int
    ) -> np.ndarray:
        """M′(state) perturbation."""
        if "tangent" not in self._exact:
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
        if count and "second_adjoint" in self._exact:
            return self._call("second_adjoint", state, perturbation, sensitivity, step, count)
        return difference(lambda x: self.adjoint(x, sensitivity, step, count), state, perturbation)

    def _call(self, name: str, state: np.ndarray, *arguments: Any) -> np.ndarray:
        label, steps = f"the model's {name}", arguments[-2:]
        return called(label, self._exact[name], state.shape, state, *arguments, steps=steps)


class Persistence(Dynamics):
    """3D-Var's stand-in for M: a departure from the `background` run stays as it is."""

    def __init__(self, background: dict[int, np.ndarray]) -> None:
        self._exact, self._background = {}, background

    def advance(self, state: np.ndarray, step: int, count: int) -> np.ndarray:
        return self._background[step + count] + (state - self._background[step])

    def adjoint(
        self, state: np.ndarray, sensitivity: np.ndarray, step: int, count: int
    ) -> np.ndarray:
        return sensitivity
