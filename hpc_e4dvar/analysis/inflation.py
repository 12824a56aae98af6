"""Keeping an ensemble's spread honest: adaptive inflation, relaxation and rotation."""

import numpy as np

#: How firmly adaptive inflation is held near 1. The finite-size filter's own value is 1.
CERTAINTY = 2.0


def adaptive_inflation(values: np.ndarray, projected: np.ndarray, members: int) -> float:
    """The most probable factor on the covariance, by the finite-size filter (EnKF-N).

    `values` are the eigenvalues g of ZR⁻¹Zᵀ and `projected` is ZR⁻¹d in its eigenvectors. The
    factor is the fixed point of ρ = (e + |β(ρ)|²/(N−1))/c, which needs no memory of past
    windows. The constants are shifted so that uninformative observations give ρ = 1.
    """
    e, c = (members + 1) / members, members / (members - 1)
    retained = (np.sum(1 / (1 + values)) + members - len(values)) / members
    shift = (e / c) ** (retained / 2)
    e, c = CERTAINTY * e / shift, CERTAINTY * c * shift
    inflation = 1.0
    for _ in range(200):
        beta = projected / (1 / inflation + values)
        previous, inflation = inflation, float((e + beta @ beta / (members - 1)) / c)
        if abs(inflation - previous) < 1e-10 * inflation:
            break
    return inflation


def relaxation_factor(prior: np.ndarray, posterior: np.ndarray, share: float) -> np.ndarray:
    """What multiplies the departures to take the spread `share` of the way back to `prior`."""
    ratio = np.divide(prior, posterior, out=np.ones_like(prior), where=posterior > 0)
    return 1 + share * (ratio - 1)


def rotations(draws: np.ndarray) -> np.ndarray:
    """Uniformly distributed orthogonal (..., N, N) matrices that leave the mean alone.

    `draws` are (..., N − 1, N − 1) standard normal numbers.
    """
    q, r = np.linalg.qr(draws)
    q *= np.sign(r.diagonal(axis1=-2, axis2=-1))[..., None, :]
    axes = _departure_axes(draws.shape[-1] + 1)
    return axes @ q @ axes.T + 1 / len(axes)


def _departure_axes(members: int) -> np.ndarray:
    """The other columns of the reflection that swaps the first axis with the mean's direction."""
    normal = np.full(members, members**-0.5) - np.eye(1, members)[0]
    return (np.eye(members) - 2 * np.outer(normal, normal) / (normal @ normal))[:, 1:].copy()
