"""The cost and its derivatives: the observations' term, and the whole that the minimiser sees."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpc_e4dvar.grid.bounds import Bounds
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.variational.covariance import Root
from hpc_e4dvar.variational.dynamics import Dynamics
from hpc_e4dvar.variational.misfit import Misfit
from hpc_e4dvar.variational.subspace import Subspace


class Cost:
    """Jₒ along the run from step `start`. The model only ever starts from within its `bounds`.

    `errors`, (steps, size), are added to the state after each step, for the weak constraint.
    """

    def __init__(
        self, dynamics: Dynamics, misfit: Misfit, bounds: Bounds | None, start: int
    ) -> None:
        self._dynamics, self._misfit, self._start = dynamics, misfit, start
        self._clip = bounds.clipped if bounds else lambda state: (state, np.ones(len(state), bool))

    def run(
        self, state: np.ndarray, steps: Iterable[int], errors: np.ndarray | None = None
    ) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
        """The states at the start and at `steps`, and masks of the rows that no bound has moved.

        A run that is no longer finite ends there.
        """
        stops = sorted({self._start, *steps})
        if errors is not None:
            stops = list(range(self._start, stops[-1] + 1))
        state, inside = self._clip(state)
        states, free = {self._start: state}, {self._start: inside}
        for step, stop in pairwise(stops):
            state = self._dynamics.advance(state, step, stop - step)
            if not np.isfinite(state).all():
                break
            if errors is not None:
                state, free[stop] = self._clip(state + errors[step - self._start])
            states[stop] = state
        return states, free

    def gradient(
        self, state: np.ndarray, errors: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        """Jₒ and its gradient, from one forward and one adjoint run. A failed run costs infinity.

        The gradient's first row is by `state`, and the others are by `errors`.
        """
        misfit = self._misfit
        gradient = np.zeros((1 if errors is None else 1 + len(errors), len(state)))
        states, free = self.run(state, misfit.assimilated, errors)
        if not states.keys() >= set(misfit.assimilated):
            return math.inf, gradient
        value, weighted = misfit.evaluate(states)
        if not math.isfinite(value):
            return math.inf, gradient
        sensitivity, later = np.zeros(len(state)), max(states)
        for step in reversed(states):
            sensitivity = self._dynamics.adjoint(states[step], sensitivity, step, later - step)
            sensitivity += misfit.sensitivity(states[step], weighted, step)
            if step in free:
                sensitivity *= free[step]
                gradient[step - self._start] = sensitivity
            later = step
        return value, gradient

    def hessian_products(self, state: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """∇²Jₒ times each of (count, size) `directions`, with the model's second derivatives."""
        products, dynamics, misfit = np.empty(directions.shape), self._dynamics, self._misfit
        if not len(directions):
            return products
        states, free = self.run(state, misfit.assimilated)
        weighted, spans = misfit.evaluate(states)[1], list(pairwise(states))
        arriving, sensitivity = {}, np.zeros(len(state))
        for step, stop in reversed(spans):
            arriving[stop] = sensitivity + misfit.sensitivity(states[stop], weighted, stop)
            sensitivity = dynamics.adjoint(states[step], arriving[stop], step, stop - step)
        for product, direction in zip(products, directions, strict=True):
            moved = {self._start: direction * free[self._start]}
            for step, stop in spans:
                moved[stop] = dynamics.tangent(states[step], moved[step], step, stop - step)
            change = misfit.curvature(states, moved)
            for step, stop in reversed(spans):
                x, span = states[step], (step, stop - step)
                change[step] += dynamics.adjoint(x, change[stop], *span)
                change[step] += dynamics.second_adjoint(x, moved[step], arriving[stop], *span)
            product[:] = change[self._start] * free[self._start]
        return products


@dataclass(frozen=True)
class Objective:
    """J(v, w) = ½|v|² + ½|w|² + Jₒ, for the run from `origin` + B^½v with model errors Q^½w.

    `root` is B^½, and `model_error` is Q^½ for each of the window's `steps`. Without a `prior`,
    ½|v|² is left out. Every rank of `world` calls each method; rank 0 runs the model.
    """

    world: World
    cost: Cost
    origin: np.ndarray
    root: Root
    prior: bool = True
    model_error: Root | None = None
    steps: int = 0

    @property
    def size(self) -> int:
        """The number of controls."""
        return self.root.size + (self.steps * self.model_error.size if self.model_error else 0)

    def expand(self, control: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The first state, and the (steps, size) model errors if there are any."""
        first, rest = np.split(control, [self.root.size])
        state = self.origin + self.root.apply(first)
        if self.model_error is None:
            return state, None
        return state, np.array([self.model_error.apply(w) for w in rest.reshape(self.steps, -1)])

    def gradient(self, control: np.ndarray) -> tuple[float, np.ndarray]:
        """J and ∇J."""
        state, errors = self.expand(control)
        value, by_state = self.world.on_root(lambda: self.cost.gradient(state, errors))
        parts = [self.root.transpose(by_state[0])]
        if self.model_error:
            parts += [self.model_error.transpose(row) for row in by_state[1:]]
        penalised = control.copy()
        penalised[: self.root.size] *= self.prior
        return value + 0.5 * float(penalised @ penalised), np.concatenate(parts) + penalised

    def hessian(self, control: np.ndarray) -> np.ndarray:
        """∇²J in a subspace, under the strong constraint. The ranks share the products."""
        assert isinstance(self.root, Subspace)
        state = self.expand(control)[0]
        products = self.root.mapped(lambda share: self.cost.hessian_products(state, share))
        matrix = self.root.inner(products)
        return (matrix + matrix.T) / 2 + self.prior * np.eye(self.size)
