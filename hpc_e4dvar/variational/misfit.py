"""The observations' term of the cost, ½(H(x) − y)ᵀR⁻¹(H(x) − y), and the adjoint of H."""

import numpy as np

from hpc_e4dvar.boundary.calls import Inside
from hpc_e4dvar.coupling.calls import called
from hpc_e4dvar.coupling.observer import Observer
from hpc_e4dvar.errors import Error, InputError, locate_cause
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.models.autodiff import load_jax
from hpc_e4dvar.observations.groups import Grouped, decorrelate
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.variational.dynamics import difference

ADJOINT_SIGNATURE = "(state, sensitivity, step, index)"


class RowOperator:
    """What is observed at rows of a state: their values, or else what an `observer` makes of them.

    If the observer has no adjoint, JAX derives one.
    """

    def __init__(self, observer: Observer | None) -> None:
        self._observer, self.linear = observer, observer is None
        if observer and not observer.adjoint:
            self._jax = load_jax(
                f"With no {observer.name}_adjoint{ADJOINT_SIGNATURE}, {observer.name}()"
            )

    def values(self, states: np.ndarray, step: int, index: np.ndarray) -> np.ndarray:
        """(members, len(index)) values for (members, size) `states`."""
        return self._observer.values(states, step, index) if self._observer else states[:, index]

    def adjoint(
        self, state: np.ndarray, sensitivity: np.ndarray, step: int, index: np.ndarray
    ) -> np.ndarray:
        """`sensitivity` to the values at the distinct rows `index`, as one to the (size,) state."""
        if self._observer is None:
            return np.bincount(index, sensitivity, len(state))
        name, observe = self._observer.name, self._observer.function
        if adjoint := self._observer.adjoint:
            arguments = state, sensitivity, step, index
            return called(f"{name}_adjoint", adjoint, state.shape, *arguments, steps=(step,))
        try:
            with Inside(f"{name}()", step):
                _, transpose = self._jax.vjp(lambda x: observe(x[None], step, index)[0], state)
                return np.array(transpose(sensitivity)[0])
        except Error:
            raise
        except Exception as error:
            raise InputError(
                f"{name}() has no adjoint, and JAX cannot derive one "
                f"({locate_cause(error).splitlines()[0]}). Define {name}_adjoint"
                f"{ADJOINT_SIGNATURE} beside it, or write it with jax.numpy. Or use pod."
            ) from None


class Misfit:
    """A window's observations. Errors within a group have the `correlation`.

    States come as a mapping from step to (size,) state, and so do sensitivities.
    """

    def __init__(
        self, observations: Located, operator: RowOperator, correlation: float = 0.0
    ) -> None:
        self.observations, self._operator, self._correlation = observations, operator, correlation
        used = observations.fate == Fate.ASSIMILATED
        self.count = int(used.sum())
        self._used, self._error = used, observations.error[used]
        self._group = observations.group[used] if isinstance(observations, Grouped) else None
        self._levels = {}
        order = np.argsort(observations.step, kind="stable")
        steps, starts = np.unique(observations.step[order], return_index=True)
        for step, which in zip(steps.tolist(), np.split(order, starts[1:]), strict=False):
            rows = observations.rows[which]
            index, inverse = np.unique(rows, return_inverse=True)
            self._levels[step] = which, index, inverse.reshape(rows.shape)
        #: The steps with any observation, and those with one that is assimilated.
        self.steps: list[int] = list(self._levels)
        self.assimilated: list[int] = np.unique(observations.step[used]).tolist()

    def simulate(self, states: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Which observations are at `step`, and their values for (members, size) `states`."""
        which, index, inverse = self._levels[step]
        values = self._operator.values(states, step, index)[:, inverse]
        return which, (values * self.observations.weights[which]).sum(axis=2)

    def predict(self, states: dict[int, np.ndarray]) -> np.ndarray:
        """H(x) for every observation. Those at steps that `states` lacks get 0."""
        predicted = np.zeros(len(self.observations))
        for step in self._levels.keys() & states.keys():
            which, values = self.simulate(states[step][None], step)
            predicted[which] = values[0]
        return predicted

    def evaluate(self, states: dict[int, np.ndarray]) -> tuple[float, np.ndarray]:
        """The term's value, and R⁻¹(H(x) − y)."""
        residual = self.predict(states) - self.observations.value
        weighted = self._weigh(residual)
        return 0.5 * float(residual[self._used] @ weighted[self._used]), weighted

    def sensitivity(self, state: np.ndarray, weighted: np.ndarray, step: int) -> np.ndarray:
        """H′(state)ᵀ applied to the entries of `weighted` that belong to `step`."""
        if step not in self._levels:
            return np.zeros(len(state))
        which, index, inverse = self._levels[step]
        terms = weighted[which, None] * self.observations.weights[which]
        return self._operator.adjoint(
            state, np.bincount(inverse.ravel(), terms.ravel(), len(index)), step, index
        )

    def curvature(
        self, states: dict[int, np.ndarray], perturbations: dict[int, np.ndarray]
    ) -> dict[int, np.ndarray]:
        """The change in each step's `sensitivity` as the states move along `perturbations`."""
        if self._operator.linear:
            weighted = self._weigh(self.predict(perturbations))
            return {step: self.sensitivity(x, weighted, step) for step, x in states.items()}

        def sensitivities(stack: np.ndarray) -> np.ndarray:
            moved = dict(zip(states, stack, strict=True))
            weighted = self.evaluate(moved)[1]
            return np.array([self.sensitivity(x, weighted, step) for step, x in moved.items()])

        stacks = (np.array([levels[step] for step in states]) for levels in (states, perturbations))
        return dict(zip(states, difference(sensitivities, *stacks), strict=True))

    def _weigh(self, values: np.ndarray) -> np.ndarray:
        """R⁻¹ values, with 0 for observations that are not assimilated."""
        white, result = values[self._used] / self._error, np.zeros(len(values))
        if self._group is not None:
            for _ in range(2):
                white = decorrelate(white, self._group, self._correlation)
        result[self._used] = white / self._error
        return result
