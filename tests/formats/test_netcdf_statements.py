"""What a netCDF file of observations states beside its numbers: projections, flags and zones."""

import netCDF4
import numpy as np
import pytest
from grid_files import write
from numpy.testing import assert_allclose

from hpc_e4dvar.config.sources import Sources
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.readers import read_sources
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis, Variable

LON, LAT = Axis("lon", [0, 20], kind="longitude"), Axis("lat", [0, 90], kind="latitude")
PLANE = [Axis("y", [-1e3, 1e3], "km"), Axis("x", [-1e3, 1e3], "km")]
GLOBE = Variable("t", [LAT, LON], "degC")
CURVED = Variable("t", PLANE, longitude=[[0, 1], [0, 1]], latitude=[[0, 0], [1, 1]])
POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": -45.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 70.0,
    "earth_radius": 6371e3,
}
GOOD_BAD = {"flag_values": [1, 4], "flag_meanings": "good bad", "standard_name": "status_flag"}


def table(path, variable=GLOBE, **keys):
    return read_sources(Sources(files=[path], error=1.0, **keys), Grid([variable]))[0]


def polar(path, dimensions=("x", "y"), mapping=POLAR, **more):
    x, y = (
        (dimension, own, {"units": "km", "standard_name": f"projection_{name}_coordinate"})
        for name, dimension, own in zip(
            "xy", dimensions, ([100.0, -300], [-500.0, 40]), strict=True
        )
    )
    shape = " ".join(dict.fromkeys(dimensions[::-1]))
    t = shape, np.ones([2] * len(shape.split())), {"grid_mapping": "crs"}
    return write(path, x=x, y=y, crs=("", 0, mapping), t=t, step=("", 0), **more)


@pytest.mark.slow
@pytest.mark.parametrize("variable", [GLOBE, CURVED])
@pytest.mark.parametrize("dimensions", [("x", "y"), ("n", "n")])
def test_observations_lie_where_their_own_projection_puts_them(tmp_path, variable, dimensions):
    x, y = np.array([[100.0, -300], [-500, 40]])
    x, y = (own.ravel() for own in np.meshgrid(x, y)) if "x" in dimensions else (x, y)
    coords = table(polar(tmp_path / "o.nc", dimensions), variable).coords
    colatitude = 2 * np.arctan(np.hypot(x, y) / (6371 * (1 + np.sin(np.radians(70)))))
    assert_allclose(coords["lat"], 90 - np.degrees(colatitude))
    assert_allclose(coords["lon"] % 360, (np.degrees(np.arctan2(x, -y)) - 45) % 360)


@pytest.mark.parametrize("names", [("rlon", "rlat"), ("lon", "lat")])
def test_observations_on_a_rotated_globe(tmp_path, names):
    pole = {"grid_north_pole_latitude": 43.0, "grid_north_pole_longitude": -170.0}
    axes = {name: (name, own) for name, own in zip(names, ([360.0, 362], [0.0]), strict=True)}
    path = write(
        tmp_path / "o.nc",
        pole=("", 0, {"grid_mapping_name": "rotated_latitude_longitude"} | pole),
        t=(f"{names[1]} {names[0]}", [[1.0, 1]], {"grid_mapping": "pole"}),
        step=("", 0),
        **axes,
    )
    coords = table(path).coords
    assert_allclose([coords["lon"], coords["lat"]], [[10, 12.93], [47, 46.96]], atol=0.005)


def test_own_longitudes_come_before_a_projection(tmp_path):
    places = {"a": ("n", [1.0, 2], {"units": "degrees_east"}), "lat": ("n", [3.0, 4])}
    coords = table(polar(tmp_path / "o.nc", ("n", "n"), **places), CURVED).coords
    assert (coords["lon"].tolist(), coords["lat"].tolist()) == ([1, 2], [3, 4])


def test_a_projection_that_cannot_be_used_is_named(tmp_path):
    found = table(polar(tmp_path / "o.nc", ("n", "n")), Variable("t", PLANE))
    assert found.coords["x"].tolist() == [100, -300]
    assert "the model has no longitudes" in found.warnings[0]
    with pytest.raises(InputError, match="grid_mapping 'crs' cannot be used"):
        table(polar(tmp_path / "o.nc", mapping={"grid_mapping_name": "flat_earth"}))


def points(path, keys=(), time=(), **more):
    """Three readings of 50, an hour apart."""
    clock = "n", [0.0, 1, 2], {"units": "hours since 2024-03-14 12:00", **dict(time)}
    return write(path, t=("n", [50.0] * 3, keys), Time=clock, lon=("", 1.0), lat=("", 1.0), **more)


def test_every_flag_counts(tmp_path):
    flags = {"a": ("n", [1, 4, 1], GOOD_BAD), "b": ("n", [1, 1, 4], GOOD_BAD)}
    flags["c_qc"] = "n", [0, 0, 7]
    path = points(tmp_path / "o.nc", {"ancillary_variables": "c_qc a b"}, **flags)
    found = table(path)
    assert found.fate.tolist() == [0, 9, 9]
    assert ["'c_qc' of 't' are not used" in text for text in found.warnings] == [True]
    assert table(path, accept_flags=[1, 4]).fate.tolist() == [0, 0, 0]
    assert table(path, columns={"flag": "b"}).fate.tolist() == [0, 0, 9]


def test_a_flag_for_a_whole_station_counts_and_an_aggregate_stands_for_its_tests(tmp_path):
    flags = {"a": ("n", [1, 4, 1], GOOD_BAD), "b": ("", 4, GOOD_BAD)}
    keys = {"ancillary_variables": "b a"}
    assert table(points(tmp_path / "o.nc", keys, **flags)).fate.tolist() == [9, 9, 9]
    flags["a"] = "n", [1, 4, 1], GOOD_BAD | {"standard_name": "aggregate_quality_flag"}
    assert table(points(tmp_path / "o.nc", keys, **flags)).fate.tolist() == [0, 9, 0]


@pytest.mark.parametrize(
    ("meanings", "fates", "named"),
    [
        ("accepted range_out inversion", [0, 9, 9], "says range_out, inversion."),
        ("ok spike not_evaluated", [0, 9, 0], "says spike."),
        ("no_qc_performed good_data value_changed", [0, 0, 0], ""),
        ("not_good probably_good bad_data_that_are_potentially_correctable", [9, 0, 9], ""),
    ],
)
def test_only_meanings_that_are_known_to_be_harmless_pass(tmp_path, meanings, fates, named):
    flag = "n", [0, 1, 2], {"flag_values": [0, 1, 2], "flag_meanings": meanings}
    found = table(points(tmp_path / "o.nc", {"ancillary_variables": "state"}, state=flag))
    assert found.fate.tolist() == fates
    assert [named in text for text in found.warnings] == [True] * bool(named)


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        *(({name: "degF"}, 10) for name in ("Units", "UNITS", "unit", "Unit")),
        ({"Units": "degF", "units": "degC"}, 50),
        ({"ScaleFactor": 0.1, "Add_Offset": 2.0}, 7),
        ({"MissingValue": 50.0}, np.nan),
    ],
)
def test_attributes_count_however_they_are_spelt(tmp_path, keys, value):
    assert_allclose(table(points(tmp_path / "o.nc", keys)).value, value)


@pytest.mark.parametrize(
    ("time", "keys", "hour"),
    [
        ({"time_zone": "UTC-8"}, {}, "20:00"),
        ({"TimeZone": "America/Los_Angeles"}, {"time_zone": "+01:00"}, "19:00"),
        ({"utc_offset": 5.5}, {}, "06:30"),
        ({"time_zone": "UTC (GMT)"}, {}, "12:00"),
        ({"time_zone": "local"}, {"time_zone": "+01:00"}, "11:00"),
        ({"time_zone": "local", "units": "hours since 2024-03-14 12:00Z"}, {}, "12:00"),
    ],
)
def test_a_time_zone_in_an_attribute(tmp_path, time, keys, hour):
    found = table(points(tmp_path / "o.nc", time=time), **keys)
    assert found.time[0] == np.datetime64(f"2024-03-14T{hour}")


def test_a_zone_of_the_whole_file_is_used_or_refused(tmp_path):
    path = points(tmp_path / "o.nc")
    with netCDF4.Dataset(path, "r+") as file:
        file.timezone = "PST"
    assert table(path).time[0] == np.datetime64("2024-03-14T20:00")
    with pytest.raises(InputError, match="time_zone, 'local', names no one zone"):
        table(points(path, time={"time_zone": "local"}))
