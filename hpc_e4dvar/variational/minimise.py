"""The minimisers. Each starts from zero, and stops once the gradient has shrunk enough."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from hpc_e4dvar.errors import RunError
from hpc_e4dvar.variational.cost import Objective

Algorithm = Literal["L-BFGS-B", "BFGS", "Newton"]

#: The pairs of steps and gradient changes that L-BFGS remembers.
MEMORY = 20
#: A Newton step is halved at most this many times.
HALVINGS = 20
#: The relative round-off in a cost, below which no line search can tell two points apart.
RESOLUTION = 1e-13


@dataclass
class Minimum:
    """The best `control` found. `costs` has J at the start and after each iteration.

    `reduction` is the length of the gradient over that of the first. `evaluations` counts
    gradients.
    """

    control: np.ndarray
    costs: list[float] = field(default_factory=list)
    reduction: float = 0.0
    converged: bool = True
    evaluations: int = 0


def minimise(
    objective: Objective, algorithm: Algorithm, iterations: int, tolerance: float
) -> Minimum:
    """Rank 0 searches, and the other ranks of the objective's world join in each evaluation."""
    world = objective.world
    if not world.is_root:
        request: Any
        while isinstance(request := world.broadcast(None), tuple):
            getattr(objective, request[0])(request[1])
        return request

    def shared(name: str, control: np.ndarray) -> Any:
        world.broadcast((name, control))
        return getattr(objective, name)(control)

    search = _Search(shared, objective.size, tolerance)
    with suppress(_Finished):
        search.begin()
        if algorithm == "Newton":
            search.newton(iterations)
        else:
            search.quasi_newton(algorithm, iterations)
    return world.broadcast(search.result())


class _Finished(Exception):
    """The gradient is small enough."""


class _Search:
    """Keeps the best point that has been evaluated, so that a failed line search loses nothing."""

    def __init__(self, call: Callable[[str, np.ndarray], Any], size: int, tolerance: float) -> None:
        self._call, self._tolerance = call, tolerance
        self._best = Minimum(np.zeros(size), evaluations=1)

    def begin(self) -> None:
        self._value, self._gradient = self._call("gradient", self._best.control)
        self._first = float(np.linalg.norm(self._gradient))
        self._best.costs.append(self._value)
        if not math.isfinite(self._value + self._first):
            raise RunError(
                "the cost or its gradient is not finite at the background. Test the model's "
                "adjoint with `hpc-e4dvar check`, or shorten window.steps."
            )
        if not self._first:
            raise _Finished

    def result(self) -> Minimum:
        best = self._best
        if self._value < best.costs[-1]:
            best.costs.append(self._value)
        if self._first:
            best.reduction = float(np.linalg.norm(self._gradient)) / self._first
        best.converged = best.reduction <= self._tolerance
        return best

    def _evaluate(self, control: np.ndarray) -> tuple[float, np.ndarray]:
        if np.array_equal(control, self._best.control):
            return self._value, self._gradient
        value, gradient = self._call("gradient", control)
        self._best.evaluations += 1
        length = float(np.linalg.norm(gradient))
        if not math.isfinite(value + length):  # a wall, from which the line search steps back
            return 10 * self._best.costs[0], np.zeros(len(control))
        if value <= self._value * (1 + RESOLUTION):
            self._best.control, self._value, self._gradient = control, value, gradient
            if length <= self._tolerance * self._first:
                raise _Finished
        return value, gradient

    def quasi_newton(self, algorithm: str, iterations: int) -> None:
        """SciPy first tries a step of length 1, so the problem is scaled to suit that.

        The unit is the step along which the cost, at its first slope, would reach zero.
        """
        from scipy.optimize import minimize

        height, unit = self._value, self._value / self._first

        def scaled(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._evaluate(unit * point)
            return value / height, gradient / self._first

        options = {"maxiter": iterations, "gtol": 0.0}
        if algorithm == "L-BFGS-B":
            options |= {"maxcor": MEMORY, "ftol": 0.0, "maxfun": 20 * (iterations + 1)}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="scipy.optimize")  # `converged` tells of it
            minimize(
                scaled,
                self._best.control,
                jac=True,
                method=algorithm,
                options=options,
                callback=lambda _: self._best.costs.append(self._value),
            )

    def newton(self, iterations: int) -> None:
        """Negative curvature is turned positive, and a step is halved until the cost falls."""
        for _ in range(iterations):
            start, before = self._best.control, self._value
            hessian = self._call("hessian", start)
            if not np.isfinite(hessian).all():
                return
            values, vectors = np.linalg.eigh(hessian)
            values = np.maximum(np.abs(values), 1e-12 * np.abs(values).max())
            step = -vectors @ (self._gradient @ vectors / values)
            if not any(self._evaluate(start + step / 2**k)[0] < before for k in range(HALVINGS)):
                return
            self._best.costs.append(self._value)


def condition_number(hessian: np.ndarray) -> float:
    """The largest curvature over the smallest, in size. NaN for an empty or failed Hessian."""
    if not (hessian.size and np.isfinite(hessian).all()):
        return math.nan
    sizes = np.abs(np.linalg.eigvalsh(hessian))
    return float(sizes.max() / sizes.min()) if sizes.min() else math.inf
