"""What products of axes and scattered points tell localisation, perturbations and maps."""

import numpy as np
import pytest

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.correlation import Correlation
from hpc_e4dvar.grid.positions import Positions
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis, Variable

LON = Axis("lon", [10, 20, 30], kind="longitude")
LAT = Axis("lat", [-5, 5], kind="latitude")
DEPTH = Axis("depth", [1, 7], kind="vertical")
INDEX = Axis("index", range(3))
POINTS = np.array([[0.0, 0], [3, 4], [0, 1]])


def test_positions_are_longitude_latitude_and_height_in_any_order_of_axes():
    grid = Grid([Variable("t", [LAT, DEPTH, LON]), Variable("ice", [LON, LAT])])
    expected = [[20, 5, 7], [30, 5, 7], [10, -5, np.nan], [10, 5, np.nan]]
    np.testing.assert_array_equal(Positions(grid, 100, 2)(slice(10, 14)), expected)
    np.testing.assert_array_equal(Positions(grid, None, 2)(slice(11, 13)), [[7], [np.nan]])


def test_coordinates_take_the_place_of_axes():
    grid = Grid([Variable("a"), Variable("b", [DEPTH])], POINTS)
    np.testing.assert_array_equal(Positions(grid, 1, None)(slice(0, 3)), POINTS)
    with pytest.raises(InputError, match="`coordinates` replace any axes"):
        Positions(grid, 1, 1)
    with pytest.raises(InputError, match=r"'k' .* has no place"):
        Positions(Grid([Variable("a", [LON]), Variable("k", [LON])], POINTS), 1, None)


def test_fields_on_scattered_points_share_their_places_and_correlation():
    grid = Grid([Variable("state", [INDEX]), Variable("k", [INDEX, DEPTH])], POINTS, named=False)
    np.testing.assert_array_equal(Positions(grid, 1, None)(slice(3, 9)), POINTS.repeat(2, axis=0))
    root = np.eye(9)
    Correlation(grid, {"index": 2.0}).apply(root)
    expected = np.exp(-((POINTS[:, None] - POINTS) ** 2).sum(axis=2) / 8)
    np.testing.assert_allclose((root.T @ root)[:3, :3], expected, atol=1e-12)
    np.testing.assert_allclose((root.T @ root)[3::2, 3::2], expected, atol=1e-12)
