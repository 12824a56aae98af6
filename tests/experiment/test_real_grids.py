"""`analyze` by longitude and latitude, on the grids of real models."""

import shutil

import netCDF4
import numpy as np
import pytest
from grid_files import analyse, read, write
from numpy.testing import assert_allclose

pytestmark = pytest.mark.slow

HEADER = "step,lon,lat,value,error,withheld"
#: The file, its variable, its positions, `[fields]`, and the column that observations also need.
GRIDS = {
    "wrf": ("wrf_mercator", "T2", ("XLONG", "XLAT"), {}, {}),
    "wrf-u": ("wrf_mercator", "U", ("XLONG_U", "XLAT_U"), {}, {"bottom_top": 0}),
    "roms": ("roms_his", "temp", ("lon_rho", "lat_rho"), {}, {"depth": 30}),
    "roms-v": ("roms_his", "v", ("lon_v", "lat_v"), {}, {"depth": 30}),
    "nemo": (
        "nemo_T",
        "toce",
        ("nav_lon", "nav_lat"),
        {"mask": "nemo_mesh_mask.nc:tmask"},
        {"depth": 50},
    ),
    "fesom": ("fesom_ugrid_sst", "sst", ("lon", "lat"), {"mesh": "fesom_ugrid_mesh.nc"}, {}),
    "mpas": ("mpas_mesh", "meshDensity", ("lonCell", "latCell"), {}, {}),
    "rotated": ("rotated_pole", "air_pressure_at_sea_level", None, {}, {}),
}


def unit_vectors(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def positions(folder, file, names):
    """(..., 2) in degrees. The rotated pole's come from its own rotation, and not from PROJ."""
    path = folder / f"{file.replace('_sst', '_mesh')}.nc"
    if names is None:
        axes = np.meshgrid(read(path, "grid_longitude"), read(path, "grid_latitude"))
        origin, pole = unit_vectors(-2.5, 52.5), unit_vectors(177.5, 37.5)
        x, y, z = (unit_vectors(*axes) @ np.array([origin, np.cross(pole, origin), pole])).T
        return np.degrees([np.arctan2(y, x), np.arcsin(z)]).T
    found = np.stack([read(path, name) for name in names], axis=-1)
    return np.degrees(found) if "mpas" in file else found[0] if "wrf" in file else found


def waves(places, seed):
    """A smooth random field of the `places`' own extent, as a function of (..., 2) degrees."""
    vectors = unit_vectors(*places.reshape(-1, 2).T)
    random, extent = np.random.default_rng(seed), np.linalg.norm(vectors.std(axis=0))
    numbers, phases = random.normal(size=(3, 6)) * 0.7 / extent, random.uniform(0, 7, 6)
    return lambda at: np.sin(unit_vectors(at[..., 0], at[..., 1]) @ numbers + phases).mean(axis=-1)


@pytest.mark.parametrize("grid", GRIDS)
def test_a_twin_beats_its_background_at_withheld_points(data, tmp_path, grid):
    file, name, names, keys, level = GRIDS[grid]
    places = positions(data / "grids", file, names)
    fields = [waves(places, seed) for seed in range(9)]
    for number, field in enumerate(fields[1:]):
        copy = shutil.copyfile(data / "grids" / f"{file}.nc", tmp_path / f"m{number}.nc")
        with netCDF4.Dataset(copy, "r+") as member:
            sea = member[name][...] != 0 if "mask" in keys else np.ones(member[name].shape)
            member[name][...] = (10 + field(places)) * sea
    if places.ndim == 3:  # the middles of cells
        points = (places[1:-2, 1:-2] + places[2:-1, 2:-1]).reshape(-1, 2) / 2
    else:
        points = places[np.abs(places[:, 1]) < 89] + 0.01
    points = np.random.default_rng(0).permutation(points)[:60]
    rows = [
        (0, *point, 10 + fields[0](point), 0.05, int(n % 3 == 0), *level.values())
        for n, point in enumerate(points)
    ]
    sections = {name: {key: f"{data}/grids/{own}" for key, own in keys.items()}}
    _, found = analyse(tmp_path, [name], ",".join([HEADER, *level]), rows, fields=sections)
    used = np.isfinite(found.background.values)
    assert used.mean() > 0.8 if grid == "fesom" else used.all()  # its coast is at its nodes
    mean = 10 + np.mean([field(points) for field in fields[1:]], axis=0)
    assert_allclose(found.background[used], mean[used], atol=0.01)
    withheld = used & (np.arange(len(rows)) % 3 == 0)
    before, after = (
        np.linalg.norm((found[key] - found.value)[withheld]) for key in ("background", "analysis")
    )
    assert after < 0.7 * before


def test_a_cubed_sphere_takes_observations_on_edges_and_poles(tmp_path):
    a, b = np.meshgrid(*[np.tan(np.radians(np.arange(-42.5, 45, 5)))] * 2)
    faces = [np.roll([sign + 0 * a, a, b], turn, axis=0) for turn in range(3) for sign in (1, -1)]
    x, y, z = np.swapaxes(faces, 0, 1)
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    slope = np.array([0.3, -0.5, 0.8])
    for number in range(2):
        field = ("nf j i", unit_vectors(lon, lat) @ slope + number, {"coordinates": "lons lats"})
        write(tmp_path / f"m{number}.nc", lons=("nf j i", lon), lats=("nf j i", lat), v=field)
    points = np.array([(45, 0), (180, 45), (45, 35.26), (0, 90), (-100, -20)])
    _, found = analyse(tmp_path, ["v"], HEADER, [(0, *point, 0, 1, 0) for point in points])
    assert_allclose(found.background, unit_vectors(*points.T) @ slope + 0.5, atol=3e-3)
