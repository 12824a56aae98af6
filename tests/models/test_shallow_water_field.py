from datetime import datetime

import netCDF4
import numpy as np
import pytest

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.models.shallow_water.field import read_field
from hpc_e4dvar.models.shallow_water.flows import steady
from hpc_e4dvar.models.shallow_water.sphere import GRAVITY, RADIUS, ROTATION, Sphere, tilted_sine

SPHERE, TILT = Sphere(36), 1.0


def write(
    path,
    lat=range(-90, 91, 5),
    lon=range(0, 360, 5),
    names=("gh", "u", "v"),
    units=("m", "m s**-1", "m/s"),
    factors=(1, 1, 1),
    order=("lat", "lon"),
    levels=(500,),
    level_units="hPa",
    times=(6,),
    packed=False,
    kind="NETCDF4",
):
    """Williamson's tilted case 2, at the first time and 500 hPa. The rest is 10% larger."""
    phi, lam = np.meshgrid(np.radians(lat), np.radians(lon), indexing="ij")
    speed = 2 * np.pi * RADIUS / (12 * 86400)
    fields = (
        (2.94e4 - (RADIUS * ROTATION + speed / 2) * speed * tilted_sine(phi, lam, TILT) ** 2)
        / GRAVITY,
        speed * (np.cos(phi) * np.cos(TILT) + np.sin(phi) * np.cos(lam) * np.sin(TILT)),
        -speed * np.sin(lam) * np.sin(TILT),
    )
    axes = {
        "time": (times, "hours since 2020-02-01"),
        "level": (levels, level_units),
        "lat": (lat, "degrees_north"),
        "lon": (lon, "degrees_east"),
    }
    wanted = np.outer(np.arange(len(times)) == 0, np.isin(levels, (500, 50000)))
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name in order:
            file.createDimension(name, len(axes[name][0]))
            file.createVariable(name, "f4", name)[:], file[name].units = axes[name]
        for name, unit, factor, field in zip(names, units, factors, fields, strict=False):
            values = np.where(wanted, 1, 1.1)[:, :, None, None] * field * factor
            variable = file.createVariable(name, "i2" if packed else "f8", order)
            if unit:
                variable.units = unit
            if packed:
                variable.add_offset = (values.max() + values.min()) / 2
                variable.scale_factor = np.ptp(values) / 60000
            variable[:] = np.einsum(values, range(4), [list(axes).index(axis) for axis in order])
    return path


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"lat": range(90, -91, -3), "lon": range(-180, 181, 3), "kind": "NETCDF3_CLASSIC"},
        {"lat": np.arange(-87, 90, 6), "lon": np.arange(357, 0, -6)},
        {"lat": np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0]))},
        {"lat": np.arange(-90, 90.1, 1), "lon": np.arange(0, 360, 0.9)},
        {
            "names": ("z", "U", "V"),
            "units": ("m**2 s**-2", "knots", "meters/second"),
            "factors": (9.80665, 3600 / 1852, 1),
        },
        {"names": ("Z500", "U500", "V500"), "units": ("", "", ""), "factors": (9.80665, 1, 1)},
        {
            "names": ("hgt", "uwnd", "vwnd"),
            "packed": True,
            "levels": (850, 500, 200),
            "times": (6, 12),
            "order": ("time", "level", "lat", "lon"),
        },
        {"order": ("lon", "level", "lat", "time"), "levels": (25000, 50000), "level_units": "Pa"},
    ],
)
def test_layouts_give_the_same_state(tmp_path, layout):
    found = SPHERE.split(read_field(write(tmp_path / "f.nc", **layout), SPHERE).state)
    exact = SPHERE.split(steady(SPHERE, TILT))
    # Finer fields become cell means, which differ from point values by up to Δ²∇²h/24 = 2.4 m.
    for ours, theirs, tolerance in zip(found, exact, (2.4, 0.05, 0.05), strict=True):
        assert np.abs(ours - theirs).max() < tolerance


def test_choices_are_noted_and_the_clock_is_set(tmp_path):
    order = ("time", "level", "lat", "lon")
    field = read_field(write(tmp_path / "f.nc", order=order, levels=(500, 9), times=(6, 9)), SPHERE)
    assert field.time == datetime(2020, 2, 1, 6)
    assert field.notes == [
        "The model starts from the first of 2 times in the field.",
        "The model starts from 500 hPa, of 2 levels in the field.",
    ]


def test_standard_names_identify_variables(tmp_path):
    path = write(tmp_path / "f.nc", names=("a", "b", "c"))
    with netCDF4.Dataset(path, "a") as file:
        file["a"].standard_name = "geopotential_height"
        file["b"].standard_name, file["c"].standard_name = "eastward_wind", "northward_wind"
    usual = read_field(write(tmp_path / "usual.nc"), SPHERE)
    assert (read_field(path, SPHERE).state == usual.state).all()


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ({"names": ("gh", "u")}, r"no northward wind among its fields \(gh, u\)"),
        ({"lat": range(0, 91, 5)}, "from pole to pole"),
        ({"lon": range(0, 180, 5)}, "gap of 185°"),
        ({"units": ("K", "m/s", "m/s")}, "'gh' has the units 'K'"),
        ({"factors": (-1, 1, 1)}, "height must lie between"),
        ({"factors": (1, 100, 1)}, "eastward wind must lie between"),
        ({"factors": (1, 1, np.nan)}, "'v' lacks 2664 of its 2664 values"),
        ({"order": ("level", "lat", "lon"), "levels": (850, 200)}, "850, 200, and none is 500"),
        ({"order": ("level", "lat")}, "lacks one-dimensional latitude and longitude"),
    ],
)
def test_unusable_fields_are_explained(tmp_path, layout, message):
    with pytest.raises(InputError, match=message):
        read_field(write(tmp_path / "f.nc", **layout), SPHERE)


def test_other_files_are_explained(tmp_path):
    (tmp_path / "f.grib").write_bytes(b"GRIB" + bytes(100))
    with pytest.raises(InputError, match="cannot be read as netCDF"):
        read_field(tmp_path / "f.grib", SPHERE)


def test_a_truncated_file_is_refused(tmp_path):
    path = write(tmp_path / "f.nc", kind="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(InputError, match="shorter than its variables"):
        read_field(path, SPHERE)


def test_real_heights_arrive_unchanged(data):
    path, sphere = data / "fields" / "gfs_500hPa_2p5deg_20110115T12.nc", Sphere(72)
    with netCDF4.Dataset(path) as file:
        expected = file["gh"][0, ::-1]
    np.testing.assert_allclose(sphere.split(read_field(path, sphere).state)[0], expected, 1e-12)
