"""Localisation and perturbations by true distance, on made and on real grids."""

from importlib import import_module

import netCDF4
import numpy as np
import pytest
from grid.test_placed import angles, interpolate, smooth, spiral, variable, vectors

from hpc_e4dvar.coupling.declarations import as_variable
from hpc_e4dvar.grid.correlation import Correlation
from hpc_e4dvar.grid.names import find_axis, opposites
from hpc_e4dvar.grid.positions import Positions
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis, Parameter, Variable

LON = Axis("lon", np.arange(0, 360, 6), kind="longitude")
LAT = Axis("lat", np.arange(-87, 90, 6), kind="latitude")


@pytest.mark.slow
@pytest.mark.parametrize(("n", "length"), [(12, 2000), (50, 600), (50, 3000), (None, 3000)])
def test_perturbations_have_unit_variance_and_a_gaussian_correlation(n, length):
    lon, lat = spiral(n) if n else np.meshgrid(LON.points, LAT.points)
    own = Variable("v", [LAT, LON], correlation=length)
    own = variable(lon.shape, longitude=lon, latitude=lat) if n else own
    root, chosen = Correlation(Grid([own]), length if n else 0.0), np.arange(0, own.size, 241)
    fields = (np.arange(own.size) == chosen[:, None]).astype(float)
    root.apply(fields, transpose=True)
    alone = fields[1:2].copy()
    root.apply(fields)
    root.apply(alone)
    points = 6371 * vectors(lon.ravel(), lat.ravel()).T
    squares = ((points[chosen, None] - points) ** 2).sum(axis=2)
    np.testing.assert_allclose(fields[np.arange(len(chosen)), chosen], 1, atol=1e-9)
    np.testing.assert_allclose(fields, np.exp(-squares / 2 / length**2), atol=0.04)
    np.testing.assert_allclose(alone[0], fields[1], rtol=0, atol=1e-13 * (n == 12))


@pytest.mark.slow
def test_grids_of_two_kinds_go_together_with_observations_at_their_own_places():
    lon, lat = np.meshgrid([10.0, 12, 14], [50.0, 51])
    skin = variable((2, 3), longitude=lon, latitude=lat, vertical=2.0, positive="up")
    grid = Grid([Variable("t", [Axis("deptht", [5, 15], kind="vertical"), LAT, LON]), skin])
    positions = Positions(grid, 900, 10)
    for name, given, expected in (
        ("t", [7, 1, 13], [13, 1, 7]),
        ("t", [0, 89, 12], [12, 89, 0]),
        ("v", [11.5, 50.2], [11.5, 50.2, -2]),
    ):
        places = np.array(given, float)[:, None]
        stencil = grid.geometries[name].stencil(list(places), 1, grid.rows[name].start)
        homes = positions(slice(0, grid.size))[stencil.index]
        np.testing.assert_allclose(positions.of(stencil.place, stencil.index, homes), [expected])
    assert not positions.warnings


def test_indices_and_useless_radii_are_remarked_on():
    globe, counted = Grid([Variable("v", [LAT, LON])]), Grid([variable((9, 9))])
    assert "whole grid" in Positions(globe, 30000, None).warnings[0]
    assert "less than the grid's spacing" in Positions(globe, 5, None).warnings[0]
    assert "counts grid points" in Positions(counted, 3, None).warnings[0]
    assert "counts grid points" in Correlation(counted, 3.0).warnings[0]
    assert not Correlation(globe, 3.0).warnings


def test_layers_that_are_counted_beside_a_true_distance_are_no_mistake():
    axes = [Axis(name, np.arange(3), index=True) for name in ("layer", "cell")]
    places = {"x": np.arange(3.0), "y": np.ones(3)}
    placed, bare = (Grid([Variable("k", axes, correlation=2.0, **own)]) for own in (places, {}))
    assert not Correlation(placed, {"layer": 10}).warnings
    assert "cell" in Correlation(bare, {"layer": 10}).warnings[0]


def test_a_parameter_shares_the_places_and_mask_of_its_axes():
    x, mask = np.arange(6.0).reshape(2, 3), np.arange(24).reshape(4, 2, 3) == 1
    own = variable((4, 2, 3), x=x, y=-x, mask=mask)
    shared = as_variable(Parameter("k", 1.0, 1.0, own.axes[:0:-1]), [own])
    np.testing.assert_array_equal([shared.x, shared.mask], [x.T, x.T == 1])
    assert as_variable(Parameter("k", 1.0, 1.0, own.axes[:1]), [own]).x is None


def test_depth_finds_its_kin_but_never_a_count_of_levels():
    assert find_axis(Axis("deptht", [5, 15], "m", "vertical"), ["depth"]) == "depth"
    assert not find_axis(Axis("deptht", [0, 1], kind="vertical", index=True), ["depth"])
    upward = Axis("z", [-15, -5], "m", "vertical", positive="up")
    assert (find_axis(upward, ["depth"]), opposites(upward)) == (None, ["depth"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "east", "north"),
    [
        ("wrf_mercator", "XLONG_U", "XLAT_U"),
        ("roms_grid", "lon_rho", "lat_rho"),
        ("nemo_mesh_mask", "glamt", "gphit"),
        ("fesom_ugrid_mesh", "lon", "lat"),
        ("mpas_mesh", "lonCell", "latCell"),
        ("rotated_pole", "grid_longitude", "grid_latitude"),
    ],
)
def test_real_grids_are_second_order_and_localise_by_true_distance(data, file, east, north):
    with netCDF4.Dataset(data / "grids" / f"{file}.nc") as source:
        lon, lat = (np.array(source[name][:], float) for name in (east, north))
        joins = {"fesom": "face_nodes", "mpas": "cellsOnVertex"}.get(file.split("_")[0])
        cells = joins and np.array(source[joins][:], int) - 1
    lon, lat = (lon[0], lat[0]) if lon.ndim == 3 else (lon, lat)
    if file == "rotated_pole":
        x, y, z = vectors(*np.meshgrid(lon, lat))
        lon, lat = angles(0.6 * x - 0.8 * z, y, 0.6 * z + 0.8 * x)
    if file == "mpas_mesh":
        lon, lat, corners, cells = np.degrees(lon), np.degrees(lat), cells, None
    elif joins:
        corners = cells = cells.T
    else:
        k = np.arange(lon.size).reshape(lon.shape)
        corners = np.stack([k[:-1, :-1], k[1:, :-1], k[1:, 1:], k[:-1, 1:]], -1).reshape(-1, 4)
    points = vectors(lon.ravel(), lat.ravel())[:, corners]
    places = angles(*points.mean(axis=2))
    size = np.linalg.norm(points - points.mean(axis=2, keepdims=True), axis=0).max(axis=1)
    own = variable(lon.shape, longitude=lon, latitude=lat, cells=cells)
    error = np.abs(interpolate(own, smooth(lon, lat), *places) - smooth(*places))
    assert (error < 2.5 * size**2).all()

    grid, place = Grid([own]), [side[len(side) // 2 :][:1] for side in places]
    distance = 6371 * np.arccos((vectors(*place).T @ vectors(lon.ravel(), lat.ravel()))[0])
    radius = np.sort(distance)[40:42].mean() * 1.001
    positions, stencil = Positions(grid, radius, None), grid.geometries["v"].stencil(place, 1, 0)
    rows = positions(slice(0, grid.size))
    site = positions.of(stencil.place, stencil.index, rows[stencil.index])
    solver = import_module("hpc_e4dvar.analysis.local").LocalSolver(
        positions.taper, site, np.ones((1, 1)), np.ones(1), inflation=1.0, members=2
    )
    shift = solver.solve(rows, np.arange(len(rows)), np.ones((len(rows), 1)))[0]
    assert (shift[distance < 0.99 * radius] > 0).all()
    assert not shift[distance > radius].any()
