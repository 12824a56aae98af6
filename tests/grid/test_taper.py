"""Localization's checks, regions and domains, and the neighbour search against brute force."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_e4dvar.analysis.local import LocalSolver
from hpc_e4dvar.analysis.localization import Localization
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.taper import Taper, domains

# Each geometry, with the lower and upper corners of the box that its points are drawn from.
SPACES = {
    "line": (Taper(2.0), [-15], [15]),
    "ring": (Taper(3.0, (20.0,)), [-30], [30]),
    "ring of three cells": (Taper(3.0, (10.0,)), [0], [10]),
    "ring of two cells": (Taper(4.0, (10.0,)), [0], [10]),
    "ring shorter than the radius": (Taper(30.0, (10.0,)), [0], [10]),
    "plane far from the origin": (Taper(2.0), [1e9, -1e9], [1e9 + 12, -1e9 + 12]),
    "channel": (Taper(2.0, (11.0, None)), [0, -5], [11, 5]),
    "torus": (Taper(3.0, (7.0, 16.0)), [0, 0], [7, 16]),
    "five dimensions": (Taper(2.0, (None, 9.0, None, None, 5.0)), [-2] * 5, [3] * 5),
    "column": (Taper(1.0, vertical_radius=0.3), [-2], [2]),
    "layers": (Taper(3.0, (13.0, None), vertical_radius=0.5), [0, -4, -1], [13, 4, 1]),
    "globe": (Taper(2500.0, great_circle=True), [-180, -90], [360, 90]),
    "pole": (Taper(150.0, great_circle=True), [0, 86], [360, 90]),
    "date line": (Taper(100.0, great_circle=True), [177, -2], [183, 2]),
    "whole globe": (Taper(30000.0, great_circle=True), [0, -90], [360, 90]),
    "atmosphere": (Taper(4000.0, None, True, 2.0), [0, -90, 0], [360, 90, 9]),
}


def draw(space, count, rng):
    geometry, lower, upper = SPACES[space]
    coords = rng.uniform(lower, upper, (count, len(lower)))
    if geometry.vertical_radius:
        coords[rng.random(count) < 0.1, -1] = np.nan
    return coords


def gaspari_cohn(distance, radius):
    """Equation 4.10 of Gaspari and Cohn (1999), in its expanded form."""
    z = 2 * distance / radius
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.select([z <= 1, z < 2], [near, np.maximum(far, 1e-300)])


def weights(geometry, points, observations):
    """The taper between every pair, (points, observations)."""
    gaps = points[:, None] - observations
    taper = 1.0
    if geometry.vertical_radius:
        taper = gaspari_cohn(np.nan_to_num(abs(gaps[..., -1])), geometry.vertical_radius)
        gaps = gaps[..., :-1]
    for axis, period in enumerate(geometry.period or ()):
        if period:
            gaps[..., axis] -= period * np.round(gaps[..., axis] / period)
    distance = np.linalg.norm(gaps, axis=-1)
    if geometry.great_circle:
        halves = np.sin(np.radians(gaps) / 2) ** 2
        cosines = np.outer(np.cos(np.radians(points[:, 1])), np.cos(np.radians(observations[:, 1])))
        distance = 2 * 6371 * np.arcsin(np.sqrt(halves[..., 1] + cosines * halves[..., 0]))
    return taper * gaspari_cohn(distance, geometry.radius)


@pytest.mark.parametrize("space", SPACES)
def test_search_finds_every_neighbour_with_its_weight(space):
    rng = np.random.default_rng(0)
    geometry, points, sites = SPACES[space][0], draw(space, 200, rng), draw(space, 300, rng)
    innovation = rng.normal(size=300)
    solver = LocalSolver(geometry, sites, np.ones((300, 1)), innovation, inflation=1.0, members=2)
    increments, _ = solver.solve(points, np.arange(200), np.ones((200, 1)))
    taper = weights(geometry, points, sites)
    assert taper.any(axis=1).mean() > 0.9
    np.testing.assert_allclose(increments, taper @ innovation / (1 + taper.sum(axis=1)), atol=1e-10)


@pytest.mark.parametrize("radius", [0.1, 3.0, 49.0, 1e-30, 1e30])
def test_observation_exactly_one_radius_away_is_out_of_reach(radius):
    sites = np.array([[-radius], [radius]])
    solver = LocalSolver(
        Taper(radius), sites, np.ones((2, 1)), np.ones(2), inflation=2.0, members=2
    )
    _, inflation = solver.solve(np.array([[0], [radius / 100]]), np.arange(2), np.ones((2, 1)))
    np.testing.assert_array_equal(inflation, [np.nan, 2])


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.sampled_from(list(SPACES)), st.integers(0, 200), st.integers(0, 2**32))
def test_near_holds_every_point_within_reach(space, count, seed):
    rng = np.random.default_rng(seed)
    geometry, points, sites = SPACES[space][0], draw(space, 1000, rng), draw(space, 200, rng)
    points = points[np.argsort(points[:, 0])[:count]]
    near = geometry.near(pickle.loads(pickle.dumps(geometry.region(points))), sites)
    assert near[weights(geometry, points, sites).any(axis=0)].all()
    assert count or not near.any()


@pytest.mark.parametrize("space", SPACES)
def test_a_few_points_need_only_the_boxes_and_observations_around_them(space):
    rng = np.random.default_rng(1)
    geometry, points, sites = SPACES[space][0], draw(space, 60, rng), draw(space, 300, rng)
    reached, region = weights(geometry, points, sites) > 0, geometry.region(points)  # a box each
    for pair in np.split(np.arange(20), 10):
        assert geometry.touched(region, sites[pair])[reached[:, pair].any(axis=1)].all()

    def solved(*observations):
        solver = LocalSolver(geometry, *observations, inflation=None, members=4)
        vectors, coefficients = np.tile(np.eye(3), (2, 1)), np.zeros((2, 3))
        shift, _ = solver.solve(points[:2], np.arange(6) // 3, vectors, coefficients=coefficients)
        np.testing.assert_allclose(coefficients.ravel(), shift, atol=1e-12)
        return solver, np.r_[shift, vectors.ravel(), coefficients.ravel()]

    solver, expected = solved(sites, rng.normal(size=(300, 3)), rng.normal(size=300))
    np.testing.assert_array_equal(solver.counts(points), reached.sum(axis=1))
    np.testing.assert_array_equal(solved(*solver.around(points[:2]))[1], expected)


def test_near_is_tight_for_a_slab_of_a_torus():
    geometry, grid = Taper(4.5, (100.0, 100.0)), np.indices((100, 100)).reshape(2, -1).T * 1.0
    near = geometry.near(geometry.region(grid[:2000]), grid)
    assert set(grid[near, 0]) == {*range(96, 100), *range(24)}
    touched = geometry.touched(geometry.region(grid[:6400]), grid[9900:])
    assert np.flatnonzero(touched).tolist() == [0, 1, 2, 3]


def test_domains_join_equal_rows_in_order_of_appearance():
    coords = np.array([[2, np.nan], [0, 1], [2, np.nan], [-0.0, 1], [2, 1], [0, 1]])
    unique, index = domains(coords)
    assert index.tolist() == [0, 1, 0, 1, 2, 1]
    np.testing.assert_array_equal(unique[index], coords)
    assert domains(coords[3:5])[1].tolist() == [0, 1]
    assert domains(coords[:0])[0].shape == (0, 2)


def test_checked_accepts_plain_lists():
    geometry, state, observed = Localization(2, range(3), [], period=np.int64(3)).checked(3, 0)
    assert geometry == Taper(2.0, (3.0,))
    assert (state.shape, state.dtype, observed.shape) == ((3, 1), float, (0, 1))
    layered = Localization(1, [[0, 0, np.nan]], [[1, 1, 1]], period=[4, None], vertical_radius=2)
    assert layered.checked(1, 1)[0] == Taper(1.0, (4.0, None), False, 2.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"radius": 0}, "radius is 0"),
        ({"radius": np.nan}, "radius is nan"),
        ({"radius": "5"}, "radius is '5'"),
        ({"radius": [1, 2]}, r"radius is \[1, 2\]"),
        ({"vertical_radius": -1}, "vertical_radius is -1"),
        ({"state_coords": None}, "state_coords is missing"),
        ({"state_coords": np.zeros((2, 3))}, r"shape \(2, 3\).*\(3, dimensions\)"),
        ({"state_coords": [[0, 0], [1], [2, 2]]}, "unequal length"),
        ({"state_coords": ["a", "b", "c"]}, "not real numbers"),
        ({"observation_coords": [0.0]}, "1 columns, but state_coords has 2"),
        ({"observation_coords": [[0, np.nan]]}, "nan in row 0, column 1"),
        ({"observation_coords": np.ma.masked_equal([[0, -999]], -999)}, "nan in row 0"),
        ({"observation_coords": [[0, np.inf]], "vertical_radius": 1}, "inf in row 0"),
        ({"observation_coords": [[40, 120]], "great_circle": True}, "longitude first"),
        ({"great_circle": True, "vertical_radius": 1}, "needs 2 horizontal columns"),
        ({"great_circle": True, "period": 360}, "period cannot go with great_circle"),
        ({"great_circle": "no"}, "True or False"),
        ({"period": [5]}, "2 horizontal columns"),
        ({"period": [5, 0]}, "period is 0"),
    ],
)
def test_checked_names_the_bad_argument(changes, message):
    valid = {"radius": 1, "state_coords": np.zeros((3, 2)), "observation_coords": [[0, 0]]}
    with pytest.raises(InputError, match=message):
        Localization(**valid | changes).checked(3, 1)
