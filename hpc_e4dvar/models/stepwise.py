"""Tangents and adjoints over many steps, for a model that has them for one."""

from abc import ABC, abstractmethod

import numpy as np

from hpc_e4dvar.models.autodiff import TRAJECTORY_BYTES


class Stepwise(ABC):
    """The derivatives of `advance`. States, perturbations and sensitivities are (size,)."""

    size: int

    @abstractmethod
    def advance(self, states: np.ndarray, step: int, count: int) -> np.ndarray:
        """Take (members, size) states forward."""

    @abstractmethod
    def _tangent_step(self, state: np.ndarray, perturbation: np.ndarray, step: int) -> np.ndarray:
        """`tangent` for one step."""

    @abstractmethod
    def _adjoint_step(self, state: np.ndarray, sensitivity: np.ndarray, step: int) -> np.ndarray:
        """`adjoint` for one step."""

    def tangent(
        self, state: np.ndarray, perturbation: np.ndarray, step: int, count: int
    ) -> np.ndarray:
        """M′(state) perturbation, where M advances from `step` by `count` steps."""
        state, perturbation = self._vector(state), self._vector(perturbation)
        for now in range(step, step + count):
            perturbation = self._tangent_step(state, perturbation, now)
            state = self._after(state, now, 1)
        return perturbation

    def adjoint(
        self, state: np.ndarray, sensitivity: np.ndarray, step: int, count: int
    ) -> np.ndarray:
        """M′(state)ᵀ sensitivity. A stretch too long to store is halved at a checkpoint."""
        states, sensitivity = [self._vector(state)], self._vector(sensitivity)
        if count > 1 and count * sensitivity.nbytes > TRAJECTORY_BYTES:
            half = count // 2
            middle = self._after(states[0], step, half)
            sensitivity = self.adjoint(middle, sensitivity, step + half, count - half)
            return self.adjoint(state, sensitivity, step, half)
        for now in range(step, step + count - 1):
            states.append(self._after(states[-1], now, 1))
        for now in reversed(range(step, step + count)):
            sensitivity = self._adjoint_step(states.pop(), sensitivity, now)
        return sensitivity

    def _after(self, state: np.ndarray, step: int, count: int) -> np.ndarray:
        return self.advance(state[None].copy(), step, count)[0]

    def _vector(self, values: np.ndarray) -> np.ndarray:
        return np.array(values, dtype=float).reshape(self.size)
