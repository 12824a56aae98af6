"""One file means the same as observations and as a member."""

from datetime import timedelta

import cftime
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hpc_e4dvar.config.sources import Sources
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.members import open_member
from hpc_e4dvar.formats.readers import read_sources
from hpc_e4dvar.formats.times import TimeScale
from hpc_e4dvar.grid.units import conversion


def save(path, stored=(1.0, 2.0, 3.0), since="hours since 2020-01-01", **attributes):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        for name, points in (("time", [6]), ("x", [0, 1, 2])):
            file.createDimension(name, len(points))
            file.createVariable(name, "f8", [name])[:] = points
        file["time"].units = since
        file.createVariable("v", np.asarray(stored).dtype, ["time", "x"])[0] = stored
        file["v"].setncatts(attributes)
    return path


def as_member(path):
    with open_member(path, ["v"], "key") as file:
        return file.grid, file.read(file.grid)[0], file.times.dates[0]


def as_observations(path, grid):
    return read_sources(Sources(files=[path], error=1.0), grid)[0]


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.float32([1, -999.9, 3]), {"missing_value": -999.9}, [1, np.nan, 3]),
        (np.float32([1, -9999, 3]), {"missing_value": "-9999"}, [1, np.nan, 3]),
        (np.int8([1, -1, -128]), {"_Unsigned": "true"}, [1, 255, 128]),
        (
            np.int16([0, 2, 400]),
            {"scale_factor": 0.5, "add_offset": 280.0, "valid_range": [173.15, 373.15]},
            [280, 281, np.nan],
        ),
    ],
)
def test_values_are_unpacked_alike(tmp_path, stored, attributes, expected):
    path = save(tmp_path / "f.nc", stored, **attributes)
    grid, values, _ = as_member(path)
    assert_array_equal(values, expected)
    assert_array_equal(as_observations(path, grid).value, expected)


@pytest.mark.parametrize(
    "origin",
    [
        "2020-01-01 12",
        "2020-01-01T12Z",
        "2020-1-1  12:00:00",
        "2020-01-01_12:00:00",
        "2020-01-01 06:00 -6:00",
        "2020-01-01 13:00 Europe/Berlin",
    ],
)
def test_origins_are_read_alike(tmp_path, origin):
    path = save(tmp_path / "f.nc", since=f"hours since {origin}")
    grid, _, date = as_member(path)
    assert date.isoformat() == "2020-01-01T18:00:00"
    assert (as_observations(path, grid).time == np.datetime64("2020-01-01T18")).all()


def test_a_file_without_its_last_value_is_refused_alike(tmp_path):
    path = save(tmp_path / "f.nc")
    grid = as_member(path)[0]
    path.write_bytes(path.read_bytes()[:-8])
    for read in (as_member, lambda path: as_observations(path, grid)):
        with pytest.raises(InputError, match="shorter than its variables"):
            read(path)


@pytest.mark.parametrize(
    ("units", "calendar"),
    [
        ("days since 0001-01-01", "standard"),
        ("hours since 1900-01-01 00:00:0.0", "gregorian"),
        ("seconds since 2000-02-28 06:30:15 +01:00", "noleap"),
        ("days since 0000-01-01", "365_day"),
        ("months since 2000-02-30", "360_day"),
    ],
)
def test_dates_and_counts_agree_with_cftime(units, calendar):
    counts = np.random.default_rng(0).integers(0, 10**6, 50) / 24
    scale, expected = TimeScale("here", units, calendar), cftime.num2date(counts, units, calendar)
    assert np.abs(scale.dates(counts) - expected).max() <= timedelta(microseconds=1)
    assert [scale.count(date) for date in expected] == pytest.approx(counts, abs=1e-6)


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        ("gpdam", "m", 10),
        ("geopotential_metres", "m", 1),
        ("meters per second", "km h-1", 3.6),
        ("cms-1", "m/s", 0.01),
        ("Jkg-1", "m2 s-2", 1),
        ("kWh/m2/day", "W m-2", 1000 / 24),
        ("Ly", "kJ m-2", 41.84),
    ],
)
def test_units_of_fields_and_of_weather(source, target, factor):
    assert conversion(source, target)(np.ones(1)) == pytest.approx(factor, rel=1e-14)
