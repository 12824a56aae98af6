"""The dot-product and Taylor tests of the derivatives of a model and of its operator."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpc_e4dvar.coupling.calls import called
from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.coupling.observer import Observer
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.variational.dynamics import Dynamics
from hpc_e4dvar.variational.misfit import RowOperator

#: The two sides of a dot-product test may differ by this share of their terms' size.
DOT_PRODUCT_LIMIT = 1e-11
#: The steps of a Taylor test, in units of the direction.
TAYLOR_STEPS = 4.0 ** -np.arange(14)
#: A remainder below this share of the function's size is round-off.
ROUND_OFF = 1e-13
#: The most rows at which an operator is tested where there are no observations.
OBSERVED_ROWS = 100

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Observed:
    """The `rows` that a run observes at some steps, and any `observer` of the user's.

    The operator's adjoint is `needed` by the adjoint methods, even if JAX must derive it.
    """

    rows: Mapping[int, np.ndarray]
    observer: Observer | None
    needed: bool = False


def dot_product_gap(
    vector: np.ndarray, image: np.ndarray, weights: np.ndarray, pulled_back: np.ndarray
) -> float:
    """How far (L vector)·weights is from vector·(Lᵀ weights), relative to their terms' size."""
    forward, backward = image * weights, vector * pulled_back
    size = max(abs(forward.sum()), np.linalg.norm(forward), np.linalg.norm(backward))
    return float(abs(forward.sum() - backward.sum()) / (size or 1.0))


def taylor_order(
    function: Function, state: np.ndarray, direction: np.ndarray, slope: np.ndarray
) -> float:
    """The order at which f(x + hd) − f(x) − h·slope vanishes; infinite if it is always round-off.

    It is the median over the last three steps above round-off, since longer ones may cross a kink.
    """
    base = function(state)
    floor = ROUND_OFF * (np.linalg.norm(base) + np.linalg.norm(slope))
    remainders = []
    for step in TAYLOR_STEPS:
        remainder = np.linalg.norm(function(state + step * direction) - base - step * slope)
        if remainder <= floor:
            break
        remainders.append(remainder)
    if len(remainders) < 2:
        return np.inf
    return float(np.median(-np.diff(np.log(remainders))[-3:]) / np.log(4))


def check_derivatives(
    model: Model, state: np.ndarray, direction: np.ndarray, steps: int
) -> list[str]:
    """What holds at `state` along `direction`, over `steps` steps. A fault raises InputError."""
    dynamics, span = Dynamics(model), (0, steps)
    weights = np.random.default_rng(1).standard_normal(model.size)
    advance: Function = partial(dynamics.advance, step=0, count=steps)
    gradient, findings = dynamics.adjoint(state, weights, *span), []
    if "tangent" in model.derivatives:
        image = dynamics.tangent(state, direction, *span)
        findings.append(_taylor("tangent", "advance", advance, state, direction, image))
        findings.append(_transposes("adjoint", "tangent", direction, image, weights, gradient))
    else:
        findings.append(
            _gradient("adjoint", "advance", advance, state, direction, weights, gradient)
        )
    if "second_adjoint" in model.derivatives:
        adjoint: Function = partial(dynamics.adjoint, sensitivity=weights, step=0, count=steps)
        change = dynamics.second_adjoint(state, direction, weights, *span)
        findings.append(_taylor("second_adjoint", "adjoint", adjoint, state, direction, change))
    if model.correlate and model.correlate_adjoint:
        noise = np.random.default_rng(2).standard_normal(model.size)
        image, back = (
            called(name, function, (1, model.size), vector[None])[0]
            for name, function, vector in (
                ("correlate", model.correlate, noise),
                ("correlate_adjoint", model.correlate_adjoint, weights),
            )
        )
        findings.append(_transposes("correlate_adjoint", "correlate", noise, image, weights, back))
    return findings


def check_operator(
    model: Model, observed: Observed, state: np.ndarray, moved: Iterable[np.ndarray]
) -> list[str]:
    """Test the operator's adjoint between `state` and each of the `moved` states, all (size,).

    Each moves one variable, so that a large variable cannot hide the fault in a small one.
    """
    if not ((observer := observed.observer) and (observer.adjoint or observed.needed)):
        return []
    name, operator, random = observer.name, RowOperator(observer), np.random.default_rng(1)
    label = f"{name}_adjoint" if observer.adjoint else f"JAX's adjoint of {name}"
    rows = observed.rows or {0: np.arange(0, model.size, -(-model.size // OBSERVED_ROWS))}
    findings = []
    for other in moved:
        middle, direction = (state + other) / 2, (other - state) / 2
        for step, index in rows.items():
            values = partial(_observe, operator, step, index)
            weights = random.standard_normal(len(index))
            back = operator.adjoint(middle, weights, step, index)
            findings.append(_gradient(label, name, values, middle, direction, weights, back))
    return sorted(findings)[:1]  # the lowest order


def _observe(operator: RowOperator, step: int, index: np.ndarray, state: np.ndarray) -> np.ndarray:
    return operator.values(state[None], step, index)[0]


def _transposes(name: str, of: str, *vectors: np.ndarray) -> str:
    gap = dot_product_gap(*vectors)
    if not gap <= DOT_PRODUCT_LIMIT:
        raise InputError(
            f"model: {name}() fails the dot-product test by {gap:.1e}, and the limit is "
            f"{DOT_PRODUCT_LIMIT:g}. Make it the exact transpose of {of}(), in 64-bit floats."
        )
    return f"{name}() passes the dot-product test, to {gap:.0e}"


def _taylor(name: str, of: str, function: Function, *vectors: np.ndarray) -> str:
    order = taylor_order(function, *vectors)
    if not order > 1.7:
        raise InputError(
            f"model: {name}() fails the Taylor test: the remainder falls at order {order:.2f}, "
            f"not 2. Make it the derivative of what {of}() computes, at the state it is given."
        )
    outcome = "with no remainder" if np.isinf(order) else f"at order {order:.2f}"
    return f"{name}() passes the Taylor test, {outcome}"


def _gradient(
    name: str,
    of: str,
    function: Function,
    state: np.ndarray,
    direction: np.ndarray,
    weights: np.ndarray,
    gradient: np.ndarray,
) -> str:
    """With no tangent to compare it with, an adjoint is tested as the gradient of weights·f."""

    def terms(x: np.ndarray) -> np.ndarray:
        return np.array([function(x) @ weights, size])  # `size` sets the scale of round-off

    size = np.abs(function(state)) @ np.abs(weights)
    return _taylor(name, of, terms, state, direction, np.array([gradient @ direction, 0.0]))
