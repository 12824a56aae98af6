"""The whole cost, in the variables that the minimiser sees."""

from dataclasses import dataclass

import numpy as np

from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.variational.cost import Cost
from hpc_e4dvar.variational.covariance import Root
from hpc_e4dvar.variational.subspace import Subspace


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
