"""Correlated noise against Gaussians."""

import numpy as np
import pytest

from hpc_e4dvar import Axis, Variable
from hpc_e4dvar.grid.correlation import Correlation
from hpc_e4dvar.grid.state import Grid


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
