"""Correlated noise, rotation and adaptive inflation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from hpc_e4dvar import Axis, Variable
from hpc_e4dvar.analysis.inflation import CERTAINTY, adaptive_inflation, random_rotation
from hpc_e4dvar.grid.correlation import Correlation
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.observations.quality import diverged_windows


def correlation(axes, lengths):
    """The correlation matrix that the root implies, once its transpose is checked."""
    variable = Variable("v", axes)
    root, transposed = np.eye(variable.size), np.eye(variable.size)
    Correlation(Grid([variable]), lengths).apply(root)
    Correlation(Grid([variable]), lengths).apply(transposed, transpose=True)
    np.testing.assert_allclose(root.T, transposed, atol=1e-12)
    return root.T @ root


def gaussian(distance, length):
    return np.exp(-0.5 * (distance / length) ** 2)


def test_uneven_axes_get_a_product_of_gaussians():
    y, z = np.array([0.0, 1, 3]), np.array([0.1, 0.2, 0.7, 2.0])
    expected = np.kron(gaussian(y[:, None] - y, 2), gaussian(z[:, None] - z, 0.5))
    actual = correlation([Axis("y", y), Axis("z", z)], {"y": 2, "z": 0.5})
    np.testing.assert_allclose(actual, expected, atol=1e-12)


@pytest.mark.parametrize(("count", "period"), [(700, 700), (700, None), (200, 200)])
def test_long_and_periodic_axes(count, period):
    actual = correlation([Axis("x", np.arange(count), period=period)], 4.0)
    np.testing.assert_allclose(np.diag(actual), 1, atol=1e-9)
    np.testing.assert_allclose(actual[100], gaussian(np.arange(count) - 100, 4), atol=2e-3)
    assert actual[0, -1] == pytest.approx(gaussian(1, 4) if period else 0, abs=1e-3)


@given(st.integers(2, 30), st.integers(0, 99))
def test_a_rotation_is_orthogonal_and_keeps_the_mean(members, seed):
    rotation = random_rotation(members, np.random.default_rng(seed))
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(members), atol=1e-12)
    np.testing.assert_allclose(rotation.sum(axis=0), 1, atol=1e-12)


@given(st.integers(0, 99))
def test_adaptive_inflation_minimises_the_finite_size_cost(seed):
    random, n = np.random.default_rng(seed), 10
    z, d = random.normal(size=(n, 6)) / 3, 1.5 * random.normal(size=6)
    values, vectors = np.linalg.eigh(z @ z.T)
    shift = (1 - 1 / n**2) ** (np.mean(1 / (1 + values)) / 2)

    def cost(rho):
        prior = (n - 1) * (n + 1) / n / shift / rho + n * shift * np.log(rho)
        return d @ np.linalg.solve(np.eye(6) + rho * z.T @ z, d) + CERTAINTY * prior

    best = minimize_scalar(cost, bounds=(0.5, 20), options={"xatol": 1e-9}).x
    assert adaptive_inflation(values, vectors.T @ z @ d, n) == pytest.approx(best, rel=1e-5)


def test_uninformative_observations_do_not_inflate():
    assert adaptive_inflation(np.zeros(5), np.zeros(5), 8) == pytest.approx(1)


def test_divergence_needs_a_run_of_large_innovations():
    ratios = np.ones(40)
    ratios[[5, 6, 7]], ratios[10:15] = 50, np.nan
    assert not len(diverged_windows(ratios))
    ratios[30:] = 9
    assert diverged_windows(ratios).tolist() == [35, 36, 37, 38, 39]
