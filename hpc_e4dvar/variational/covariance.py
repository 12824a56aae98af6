"""Square roots of covariances that stay the same in every window, as operators."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hpc_e4dvar.analysis.information import spectrum
from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.cycle.noise import Noise, Sizes
from hpc_e4dvar.errors import DivergenceError, InputError
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.variational.dynamics import Dynamics

#: Draws that estimate a standard deviation with no closed form, to about 9%.
DRAWS = 64
#: The length of the free run that gives the climatology, and the largest state that it suits.
CLIMATE_STEPS = 10_000
CLIMATE_SIZE = 2_000


class Root(ABC):
    """S, with B = SSᵀ. It takes `size` controls to a change of the state."""

    size: int

    @abstractmethod
    def apply(self, control: np.ndarray) -> np.ndarray:
        """S control."""

    @abstractmethod
    def transpose(self, sensitivity: np.ndarray) -> np.ndarray:
        """Sᵀ sensitivity."""

    def draws(self) -> Iterator[np.ndarray]:
        """A fixed sample of N(0, B)."""
        random = np.random.default_rng(0)
        return (self.apply(random.standard_normal(self.size)) for _ in range(DRAWS))

    @cached_property
    def spread(self) -> np.ndarray:
        """The square root of B's diagonal."""
        return np.sqrt(sum(draw**2 for draw in self.draws()) / DRAWS)


class Diagonal(Root):
    """Independent errors with the standard deviations `spread`."""

    def __init__(self, spread: np.ndarray) -> None:
        self.size, self.spread = len(spread), spread

    def apply(self, control: np.ndarray) -> np.ndarray:
        return self.spread * control

    def transpose(self, sensitivity: np.ndarray) -> np.ndarray:
        return self.spread * sensitivity


class Correlated(Root):
    """The covariance from which members are drawn, with each variable's `spreads` × `factor`."""

    def __init__(self, noise: Noise, spreads: Sizes, factor: float = 1.0) -> None:
        self._noise, model = noise, noise.model
        self.size, self._scale = model.size, factor * model.grid.per_row(spreads)
        if not model.correlate:
            self.spread = self._scale
        elif not model.correlate_adjoint:
            raise InputError(
                f"model: {model.title} has correlate(), so an adjoint method needs its transpose. "
                "Add correlate_adjoint()."
            )

    def apply(self, control: np.ndarray) -> np.ndarray:
        noise = control[None].copy()
        self._noise.correlate(noise)
        return self._scale * noise[0]

    def transpose(self, sensitivity: np.ndarray) -> np.ndarray:
        scaled = self._scale * sensitivity[None]
        self._noise.correlate(scaled, transpose=True)
        return scaled[0]


class Dense(Root):
    """The symmetric square root of a `covariance` matrix."""

    def __init__(self, covariance: np.ndarray) -> None:
        values, vectors = spectrum(covariance)
        self.matrix = vectors * np.sqrt(values) @ vectors.T
        self.size, self.spread = len(values), np.sqrt(np.diag(covariance))

    def apply(self, control: np.ndarray) -> np.ndarray:
        return self.matrix @ control

    def transpose(self, sensitivity: np.ndarray) -> np.ndarray:
        return sensitivity @ self.matrix


def preconditioner(root: Root, grid: Grid, metric: str) -> Root:
    """For a cost with no background term: by the `metric`, at the overall size of `root`."""
    weight = grid.per_row({name: v.weight for name, v in grid.variables.items()})
    if metric == "spread" or np.ptp(weight) == 0 or not weight.all():
        return Diagonal(root.spread)
    return Diagonal(np.sqrt(np.mean(weight * root.spread**2) / weight))


def climatology(model: Model) -> np.ndarray:
    """The covariance over time of a free run from the model's initial state."""
    dynamics = Dynamics(model)
    if model.size > CLIMATE_SIZE:
        raise InputError(
            f"variational.covariance: a climatology is a matrix for at most {CLIMATE_SIZE:,} "
            f'values, and the model has {model.size:,}. Use "spread" or "ensemble".'
        )
    states = np.empty((min(CLIMATE_STEPS, model.last_step or CLIMATE_STEPS) + 1, model.size))
    states[0] = model.initial_state()
    for step in range(len(states) - 1):
        states[step + 1] = dynamics.advance(states[step], step, 1)
        if not np.isfinite(states[step + 1]).all():
            raise DivergenceError(
                f"variational.covariance: the free run for the climatology is not finite at step "
                f'{step + 1}. Use "spread" or "ensemble".'
            )
    states -= states.mean(axis=0)
    return states.T @ states / (len(states) - 1)
