"""The minimum of the cost in a reduced space, and the ensemble that goes with it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpc_e4dvar.analysis.basis import Basis, Moments, departure_gram
from hpc_e4dvar.analysis.frames import on_frame
from hpc_e4dvar.analysis.inflation import adaptive_inflation
from hpc_e4dvar.analysis.information import from_gram, least_squares, spectrum
from hpc_e4dvar.analysis.methods import Method

#: Members that are to be rerun keep at least this share of their spread in every direction.
#: Smaller departures would drown in round-off, which undoing the transform magnifies.
RERUN_SPREAD = 1e-3


@dataclass(frozen=True)
class Solution:
    """One analysis. `matrix` times the frame of the runs gives the analysed runs.

    `matrix` is None where nothing changes. `cost` is J before and after. `step` is how far this
    iteration moved the coefficients `beta`, in analysis standard deviations. `total` takes the
    window's first runs to the analysed ones.
    """

    eigenvalues: np.ndarray
    cost: tuple[float, float]
    matrix: np.ndarray | None = None
    inflation: float = 1.0
    step: float = 0.0
    beta: np.ndarray | None = None
    total: np.ndarray | None = None


def unchanged(moments: Moments, basis: Basis) -> Solution:
    """The background as the analysis."""
    values = basis.eigenvalues
    if values is None:
        values = spectrum(departure_gram(moments, moments.observed))[0]
    cost = moments.squares(moments.innovation(basis.centre)) / 2
    return Solution(values, (cost, cost))


def solve(
    method: Method,
    moments: Moments,
    basis: Basis,
    inflation: float | None,
    noise: np.ndarray | None = None,
    previous: Solution | None = None,
    is_last: Callable[[float], bool] | None = None,
) -> Solution:
    """Minimise J = ½|β|²/ρ + ½|d − Zᵀβ|² in the norm of R⁻¹, with ρ the `inflation`.

    With G = ZR⁻¹Zᵀ, β = (I/ρ + G)⁻¹ZR⁻¹d and Z ← (I/ρ + G)^(−½)Z. Directions outside the basis
    keep their spread. An inflation of None is adaptive. Perturbed observations need `noise`,
    (members, members) standard normal numbers.

    Adding the covariance of the basis's dropped directions to R gives the same β and covariance
    as solving with them and keeping the basis's part, which needs no matrix over observations.

    For a Gauss–Newton iteration, `moments` come from rerunning the analysis `previous`. Undoing
    its transform gives the prior, linearised about that analysis, so the prior stays the same
    and no observation counts twice. `is_last` says from its step whether no rerun will follow.
    With none there are no iterations, and the step is not worked out.
    """
    if not len(basis.encode) or not moments.responds():
        return unchanged(moments, basis)
    if method.fit == "least squares":
        return _least_squares(moments, basis)
    undo = None if previous is None or previous.total is None else np.linalg.inv(previous.total)
    whole = basis.whole if undo is None else basis.whole @ undo
    centre = basis.centre if undo is None else basis.centre @ undo
    seen = moments.information(whole, centre)
    rho = inflation or adaptive_inflation(seen.values, seen.projected, moments.members)
    variance = 1 / (1 / rho + seen.values)
    vectors, roots = seen.vectors, np.sqrt(variance)
    beta = vectors.dot(variance * seen.projected)
    residual = moments.innovation(centre)
    before = moments.squares(residual)
    residual[:-2] -= beta.dot(whole)[:-1]
    after = moments.squares(residual) + float(beta.dot(beta)) / rho
    if basis.dropped is not None:
        kept = slice(len(basis.dropped), None)
        vectors, roots, _ = np.linalg.svd(vectors[kept] * roots, full_matrices=False)
        beta = beta[kept]

    step, shrunk = 0.0, roots
    if is_last:
        moved = beta if previous is None or previous.beta is None else beta - previous.beta
        step = math.sqrt(np.square(moved.dot(vectors) / roots).mean())
        shrunk = roots if is_last(step) else np.maximum(roots, RERUN_SPREAD)
    if noise is None:
        change = basis.decode.dot(vectors) * (shrunk - 1)
    else:
        # ZR⁻¹ε is N(0, G), so the observations' perturbations are drawn in the reduced space.
        change = basis.decode @ vectors * (variance / np.sqrt(rho) - 1)
        change += (noise - noise.mean(axis=0)) @ vectors * (np.sqrt(seen.values) * variance)
    total = (beta + change.dot(vectors.T)).dot(basis.encode)
    total.reshape(-1)[:: moments.runs + 1] += 1.0

    values = seen.values * (moments.members - 1) if basis.eigenvalues is None else basis.eigenvalues
    return Solution(
        eigenvalues=previous.eigenvalues if previous else values,
        cost=(before / 2, after / 2),
        matrix=on_frame(total if undo is None else total @ undo, 1.0),
        inflation=rho,
        step=step,
        beta=beta,
        total=total,
    )


def _least_squares(moments: Moments, basis: Basis) -> Solution:
    """Fit the modes to the observations with no prior. Members keep their departures.

    Combinations of modes that the observations do not see keep the mean's coefficients.
    """
    assert basis.eigenvalues is not None
    response = basis.encode @ on_frame(np.eye(moments.runs), 1.0)
    start = basis.encode @ basis.centre @ response
    residual = np.append(-start, 1.0)
    residual[-2] += 1.0
    if (factor := moments.factor) is not None:
        rows = np.column_stack([factor[:, :-1] @ response.T, factor @ residual])
        fitted = least_squares(rows) @ response
    else:
        seen = from_gram(moments.observed, response, residual)
        some = seen.values > 0
        fitted = seen.vectors[:, some] @ (seen.projected[some] / seen.values[some]) @ response
    residual[:-1] -= fitted
    before, after = map(moments.squares, (moments.innovation(basis.centre), residual))
    matrix = start + fitted + on_frame(moments.departures(), 0.0)
    return Solution(basis.eigenvalues, (before / 2, after / 2), matrix)
