"""Interpolation on grids that are given by positions, against closed forms."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull, Delaunay

from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis, Variable

pytestmark = pytest.mark.slow


def variable(shape, name="v", **places):
    axes = [Axis(f"d{i}_{n}", np.arange(n), index=True) for i, n in enumerate(shape)]
    return Variable(name, axes, **places)


def interpolate(own, values, *places):
    """The values at the places, or NaN outside."""
    places = [np.array(place, float, ndmin=1) for place in places]
    stencil = Grid([own]).geometries[own.name].stencil(places, len(places[0]), 0)
    assert (stencil.weights >= 0).all()
    found = (np.broadcast_to(values, own.shape).ravel()[stencil.rows] * stencil.weights).sum(axis=1)
    return np.where(stencil.index < 0, np.nan, found)


def vectors(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def angles(x, y, z):
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def smooth(lon, lat):
    x, y, z = vectors(lon, lat)
    return x + 0.7 * y * z - 0.5 * y + z


def lon_lat(n, halo=0, poles=False):
    lat = np.linspace(-90, 90, n + 1) if poles else (np.arange(n) + 0.5) * 180 / n - 90
    return np.meshgrid(np.arange(-halo, 2 * n + halo) * 180 / n, lat)


def rotated(n):
    x, y, z = vectors(*lon_lat(n))
    return angles(0.6 * x + 0.8 * z, y, 0.6 * z - 0.8 * x)


def cube(n):
    a, b = np.meshgrid(*[np.tan((np.arange(n) + 0.5) * np.pi / 2 / n - np.pi / 4)] * 2)
    faces = [np.roll([side + 0 * a, a, b], k, axis=0) for k in range(3) for side in (1, -1)]
    return angles(*np.stack(faces, axis=1))


def folded(n):
    """Confocal ellipses about a cut across the north pole, which the last row runs along twice."""
    turn, out = np.meshgrid(np.arange(2 * n) * np.pi / n, (np.arange(n)[::-1] + 0.5) * 3 / n)
    plane = 0.3 * np.cosh(out + 1j * turn)
    return np.degrees(np.angle(plane)), 90 - 2 * np.degrees(np.arctan(np.abs(plane)))


def spiral(n):
    k = np.arange(2 * n * n) + 0.5
    return k * 137.50776405 % 360, np.degrees(np.arcsin(1 - k / n**2))


GLOBES = {
    "periodic": lon_lat,
    "halo": lambda n: lon_lat(n, halo=1),
    "poles": lambda n: lon_lat(n, poles=True),
    "rotated": rotated,
    "cube": cube,
    "faces last": lambda n: [np.moveaxis(own, 0, -1) for own in cube(n)],
    "faces stacked": lambda n: [own.reshape(-1, n) for own in cube(n)],
    "fold": folded,
    "list": spiral,
    "flattened": lambda n: [own.ravel() for own in lon_lat(n)],
    "mesh": spiral,
}


@pytest.mark.parametrize("kind", GLOBES)
def test_the_whole_globe_is_second_order_across_seams_and_poles(kind):
    random = np.random.default_rng(0)
    lon, lat = (
        random.uniform(-360, 360, 6000),
        random.uniform(-40 if kind == "fold" else -90, 90, 6000),
    )
    lat[:3], lon[3:50] = 90, 0
    errors = []
    for n in (24, 48):
        east, north = GLOBES[kind](n)
        cells = ConvexHull(vectors(east, north).T).simplices if kind == "mesh" else None
        own = variable(east.shape, longitude=east, latitude=north, cells=cells)
        errors.append(np.abs(interpolate(own, smooth(east, north), lon, lat) - smooth(lon, lat)))
    assert errors[1].max() < 0.006
    assert errors[0].max() > 3 * errors[1].max()
    assert errors[0].mean() > 3.5 * errors[1].mean()


def horseshoe(i, j):
    return (10 + j) * np.cos(i / 10), (10 + j) * np.sin(i / 10)


@pytest.mark.parametrize("kind", ["curvilinear", "mesh", "list"])
@pytest.mark.parametrize("names", [("x", "y"), ("longitude", "latitude")])
def test_a_linear_field_is_exact_inside_a_concave_outline_and_nothing_is_outside(kind, names):
    x, y = horseshoe(*np.meshgrid(np.arange(48), np.arange(8)))
    k = np.arange(x.size).reshape(x.shape)
    cells = np.stack([k[:-1, :-1], k[1:, :-1], k[1:, 1:], k[:-1, 1:]], axis=-1).reshape(-1, 4)
    x, y = (x, y) if kind == "curvilinear" else (x.ravel(), y.ravel())
    own = variable(
        x.shape, cells=cells if kind == "mesh" else None, **dict(zip(names, (x, y), strict=True))
    )
    i, j = np.random.default_rng(1).uniform([0, 0], [47, 6.9], (2000, 2)).T
    a, b = horseshoe(i, j)
    np.testing.assert_allclose(interpolate(own, 2 * x - y, a, b), 2 * a - b, atol=1e-7)
    np.testing.assert_allclose(interpolate(own, x, x.ravel(), y.ravel()), x.ravel(), atol=1e-12)
    for outside in (horseshoe(i, -1.2 - j), horseshoe(i, 8.2 + j), horseshoe(48 + 2 * j, 3)):
        assert np.isnan(interpolate(own, x, *outside)).all()
    half = interpolate(own, np.hypot(x, y), *horseshoe(i, 7.4))
    np.testing.assert_allclose(half, np.nan if kind == "mesh" else 17, atol=0.3)
    assert np.isnan(interpolate(own, x, [np.nan, np.inf, -999], [0, 0, 0])).all()


def test_a_hole_in_a_mesh_is_outside_for_values_on_nodes_and_on_faces():
    random = np.random.default_rng(2)
    nodes, places = random.uniform(-1, 1, (500, 2)), random.uniform(-1.1, 1.1, (3000, 2))
    mesh = Delaunay(nodes)
    kept = np.hypot(*nodes[mesh.simplices].mean(axis=1).T) > 0.3
    cells, cell = mesh.simplices[kept], mesh.find_simplex(places)
    centres = nodes[cells].mean(axis=1)
    inside = (cell >= 0) & kept[cell]
    for points, more in ((nodes, {"cells": cells}), (centres, {"outline": (*nodes.T, cells)})):
        own = variable([len(points)], x=points[:, 0], y=points[:, 1], **more)
        found = np.isfinite(interpolate(own, 1.0, *places.T))
        assert found[inside].all()
        assert found[~inside].mean() < 0.01  # those within rounding of an edge


def test_random_points_leave_no_gaps_and_a_line_of_them_is_linear():
    random = np.random.default_rng(3)
    (x, y), (a, b) = random.random((2, 20000)), random.uniform(0.03, 0.97, (2, 20000))
    np.testing.assert_allclose(
        interpolate(variable(x.shape, x=x, y=y), x - y, a, b), a - b, atol=1e-9
    )
    x = np.array([0.0, 1, 5, 6])
    found = interpolate(variable([4], x=x, y=2 * x), x, [0.5, 1.2, 3], [1, 2.4, -9])
    np.testing.assert_allclose(found, [0.5, 1.2, np.nan])


def test_terrain_following_levels_are_exact_and_reach_the_surface_and_the_bed():
    x, y = np.meshgrid(np.arange(5.0), np.arange(4.0))
    depth = (np.arange(6)[::-1, None, None] + 0.5) / 6 * (50 + 10 * x + 5 * y)
    tracer = np.arange(2).reshape(2, 1, 1, 1)
    own = variable((2, 6, 4, 5), x=x + 0.3 * y, y=y, vertical=depth, positive="down")
    assert [a.name for a in Grid([own]).geometries["v"].coordinates] == ["x", "y", "d0_2", "depth"]
    places = [2.1] * 5, [1.0] * 5, [1] * 5, [31, 0, 73, -1, 74]  # the bed is at 73
    found = interpolate(own, depth + 100 * tracer, *places)
    np.testing.assert_allclose(found - 100, [31, 73 / 12, 73 * 11 / 12, np.nan, np.nan])


def test_levels_may_vary_over_a_product_of_longitude_and_latitude():
    lon, lat = Axis("lon", [0, 10, 20], kind="longitude"), Axis("lat", [0, 5], kind="latitude")
    pressure = np.array([0.9, 0.5, 0.1])[:, None, None] * (1000 - lon.points)
    own = Variable("t", [Axis("k", range(3)), lat, lon], vertical=pressure, vertical_units="hPa")
    assert interpolate(own, pressure + lon.points, 2, 13, 640) == pytest.approx(653)


def test_the_outer_half_of_a_product_holds_the_edge_value():
    depth = Variable("v", [Axis("depth", [5, 20, 50], kind="vertical")])
    found = interpolate(depth, [1, 2, 3], [-1, 0, 64, 66])
    np.testing.assert_array_equal(found, [np.nan, 1, 3, np.nan])
    lat = Variable("v", [Axis("lat", [79, 83, 87], kind="latitude")])
    np.testing.assert_array_equal(
        interpolate(lat, [1, 2, 3], [76, 78, 90, 91]), [np.nan, 1, 3, np.nan]
    )
    lon = Variable("v", [Axis("lon", [0, 10], kind="longitude")])
    np.testing.assert_array_equal(
        interpolate(lon, [1, 2], [354, 356, 14, 16]), [np.nan, 1, 2, np.nan]
    )
