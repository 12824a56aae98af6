"""Rotation and adaptive inflation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from hpc_e4dvar.analysis.inflation import CERTAINTY, adaptive_inflation, rotations


@given(st.integers(2, 30), st.integers(0, 99))
def test_a_rotation_is_orthogonal_and_keeps_the_mean(members, seed):
    rotation = rotations(np.random.default_rng(seed).standard_normal((members - 1,) * 2))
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
