"""The minimum of the cost in a reduced space, and the ensemble that goes with it."""

from dataclasses import dataclass

import numpy as np

from hpc_e4dvar.analysis.basis import Basis, Moments, departure_gram, spectrum
from hpc_e4dvar.analysis.frames import on_frame
from hpc_e4dvar.analysis.inflation import adaptive_inflation
from hpc_e4dvar.analysis.methods import Method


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


def misfit(moments: Moments, centre: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights on the observation stack that give the innovation d, and dᵀR⁻¹d."""
    weights = np.append(-on_frame(centre, 0.0), 1.0)
    return weights, max(float(weights @ moments.observed @ weights), 0.0)


def unchanged(moments: Moments, basis: Basis) -> Solution:
    """The background as the analysis."""
    values = basis.eigenvalues
    if values is None:
        values = spectrum(departure_gram(moments, moments.observed))[0]
    cost = misfit(moments, basis.centre)[1] / 2
    return Solution(values, (cost, cost))


def solve(
    method: Method,
    moments: Moments,
    basis: Basis,
    inflation: float | None,
    noise: np.ndarray | None = None,
    previous: Solution | None = None,
) -> Solution:
    """Minimise J = ½|β|²/ρ + ½|d − Zᵀβ|² in the norm of R⁻¹, with ρ the `inflation`.

    With G = ZR⁻¹Zᵀ, β = (I/ρ + G)⁻¹ZR⁻¹d and Z ← (I/ρ + G)^(−½)Z. Directions outside the basis
    keep their spread. An inflation of None is adaptive. Perturbed observations need `noise`,
    (members, members) standard normal numbers.

    For a Gauss–Newton iteration, `moments` come from rerunning the analysis `previous`. Undoing
    its transform gives the prior, linearised about that analysis, so the prior stays the same
    and no observation counts twice.
    """
    if not len(basis.encode) or not moments.observed[: moments.runs - 1].any():
        return unchanged(moments, basis)
    if method.fit == "least squares":
        return _least_squares(moments, basis)
    undo = None if previous is None or previous.total is None else np.linalg.inv(previous.total)
    encode = basis.encode if undo is None else basis.encode @ undo
    innovation, squares = misfit(moments, basis.centre if undo is None else basis.centre @ undo)
    response = on_frame(encode, 0.0)
    products = response @ moments.observed[:-1]
    values, vectors = spectrum(products[:, :-1] @ response.T)
    projected = np.where(values > 0, vectors.T @ (products @ innovation), 0.0)
    rho = inflation or adaptive_inflation(values, projected, moments.members)
    variance = 1 / (1 / rho + values)
    beta = vectors @ (variance * projected)

    if noise is None:
        change = basis.decode @ vectors * (np.sqrt(variance) - 1)
    else:
        # ZR⁻¹ε is N(0, G), so the observations' perturbations are drawn in the reduced space.
        change = basis.decode @ vectors * (variance / np.sqrt(rho) - 1)
        change += (noise - noise.mean(axis=0)) @ vectors * (np.sqrt(values) * variance)
    total = np.eye(moments.runs) + (beta + change @ vectors.T) @ basis.encode

    moved = beta if previous is None or previous.beta is None else beta - previous.beta
    spread = values * (moments.members - 1) if basis.eigenvalues is None else basis.eigenvalues
    return Solution(
        eigenvalues=previous.eigenvalues if previous else spread,
        cost=(squares / 2, max(squares - float(variance @ projected**2), 0.0) / 2),
        matrix=on_frame(total if undo is None else total @ undo, 1.0),
        inflation=rho,
        step=float(np.sqrt(np.mean((vectors.T @ moved) ** 2 / variance))),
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
    products = response @ moments.observed[:-1]
    values, vectors = spectrum(products[:, :-1] @ response.T)
    seen = vectors[:, values > 0]
    fitted = seen @ (seen.T @ (products @ residual) / values[values > 0]) @ response
    residual[:-1] -= fitted
    cost = misfit(moments, basis.centre)[1], max(float(residual @ moments.observed @ residual), 0)
    matrix = start + fitted + on_frame(moments.departures(), 0.0)
    return Solution(basis.eigenvalues, (cost[0] / 2, cost[1] / 2), matrix)
