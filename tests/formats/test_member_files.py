"""Reading and writing members in the forms that netCDF and CF allow."""

import netCDF4
import numpy as np
import pytest
from member_files import COORDINATES, FIELD, line, save
from numpy.testing import assert_allclose, assert_array_equal

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.ensemble import find_members
from hpc_e4dvar.formats.netcdf.members import open_member


def read(path, like=None):
    with open_member(like or path, ["v"], "key") as file:
        grid = file.grid
    with open_member(path, ["v"], "key") as file:
        return file.read(grid)


def write(path, values):
    with open_member(path, ["v"], "key", writable=True) as file:
        return file.write(file.grid, np.reshape(values, (file.levels, -1)))


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("kind", "stored", "attributes"),
    [
        ("i2", [-32767, -5, 9], {"scale_factor": 0.5, "add_offset": 100.0}),
        ("i2", [3, 4, 5], {"_FillValue": 4, "missing_value": np.int16(5), "scale_factor": -2.0}),
        ("i2", [-1, 0, 11], {"valid_range": np.int16([0, 10])}),
        ("i1", [-1, -2, 3], {"_Unsigned": "true", "_FillValue": -1, "scale_factor": 0.25}),
        ("f4", [1e20, 1, 2], {"missing_value": np.float32(1e20)}),
        ("f4", [netCDF4.default_fillvals["f4"], -1, 2], {"valid_min": np.float32(0)}),
    ],
)
def test_values_are_those_that_the_library_gives(tmp_path, form, kind, stored, attributes):
    path = save(tmp_path / "m.nc", stored, kind=kind, form=form, axes=line(3), **attributes)
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    assert np.isnan(expected).any()
    assert_array_equal(read(path)[0], expected)
    assert write(path, expected) == 0
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        assert_array_equal(file["v"][:], np.array(stored, kind))


@pytest.mark.parametrize(
    ("kind", "attributes", "wanted", "stored", "clipped"),
    [
        ("i2", {"_FillValue": -32768}, [-1e9, 1e9, 2.6], [-32767, 32767, 3], 2),
        (
            "i2",
            {"_FillValue": 32767, "missing_value": 32766},
            [32767, 1e9, 0],
            [32765, 32765, 0],
            2,
        ),
        ("i2", {"_FillValue": 0, "scale_factor": 0.1}, [0.01, -0.01, 1], [0.1, -0.1, 1], 0),
        ("i2", {}, [-32767.2, -32766.9, 0], [-32768, -32766, 0], 0),
        ("i1", {"_Unsigned": "true", "_FillValue": -1}, [-3, 200, 300], [0, 200, 254], 2),
        ("i2", {"scale_factor": 0.5, "valid_range": [1.0, 9.0]}, [0, 8, 20], [1, 8, 9], 2),
        ("i8", {}, [1e30, 0, -1e30], [2**53, 0, -(2**53)], 2),
        ("f4", {"valid_min": 0.0, "_FillValue": 2}, [-1, 2, 3], [0, 2 + 2**-22, 3], 1),
    ],
)
def test_what_is_written_never_wraps_or_becomes_missing(
    tmp_path, kind, attributes, wanted, stored, clipped
):
    path = save(tmp_path / "m.nc", [5, 5, 5], kind=kind, axes=line(3), **attributes)
    assert write(path, wanted) == clipped
    assert_allclose(read(path)[0], stored, rtol=1e-15)


def test_a_variable_that_is_rounded_keeps_its_mask(tmp_path):
    path = save(tmp_path / "m.nc", [-999.9, 1], axes=line(2), _FillValue=-999.9)
    with netCDF4.Dataset(path, "r+") as file:
        file["v"].least_significant_digit = 1
    write(path, [np.nan, 2])
    assert_array_equal(read(path), [[np.nan, 2]])


def test_a_file_in_another_order_is_read_and_written_on_the_first_grid(tmp_path):
    first = save(tmp_path / "first.nc")
    axes = {
        "lon": ([-180, -90, 0, 90], {}),
        "number": ([3], {}),
        "time": COORDINATES["time"],
        "lat": ([10, 0, -10], {}),
    }
    turned = np.roll(FIELD[:, ::-1], 2, axis=2).transpose(2, 0, 1)[:, None]
    other = save(tmp_path / "other.nc", turned, axes=axes)
    assert_array_equal(read(other, like=first), FIELD.reshape(2, 12))
    with open_member(first, ["v"], "key") as file:
        grid = file.grid
    with open_member(other, ["v"], "key", writable=True) as file:
        file.write(grid, -FIELD.reshape(2, 12))
    with netCDF4.Dataset(other) as file:
        assert_array_equal(file["v"][:], -turned)


def test_a_variable_with_no_dimensions_is_one_row_at_every_level(tmp_path):
    with open_member(save(tmp_path / "m.nc"), ["v", "other"], "key", writable=True) as file:
        values = file.read(file.grid)
        assert values[:, -1].tolist() == [7, 7]
        file.write(file.grid, values + 1)
        assert_array_equal(file.read(file.grid), values + 1)


@pytest.mark.parametrize(
    ("calendar", "days"),
    [("standard", [1, 2, 32]), ("noleap", [np.inf, 1, 31]), ("360_day", [1, 3, np.inf])],
)
def test_dates_go_by_their_names_on_the_calendar(tmp_path, calendar, days):
    time = [0, 1], {"units": "days since 2000-02-28", "calendar": calendar}
    path = save(tmp_path / "m.nc", axes=COORDINATES | {"time": time})
    dates = np.array(["2000-02-29", "2000-03-01", "2000-03-31", "NaT"], "datetime64[us]")
    with open_member(path, ["v"], "key") as file:
        assert_array_equal(file.times.seconds_at(dates) / 86400, [*days, np.nan])


@pytest.mark.parametrize(
    ("axes", "attributes", "message"),
    [
        ({"lat": ([-10, 0, 20], {})}, {}, "3 points from -10 to 20 along 'lat'"),
        ({"lat": ([0, -10, 10], {})}, {}, "does not strictly increase or decrease"),
        ({"time": ([1, 1], {"units": "days since 2000-1-1"})}, {}, "do not strictly increase"),
        ({"time": ([0, 1], {"units": "moons since then"})}, {}, "cannot be read as 'moons"),
        ({}, {"units": "degC"}, "is in 'degC', not 'K'"),
    ],
)
def test_a_file_that_does_not_fit_is_named(tmp_path, axes, attributes, message):
    odd = save(tmp_path / "odd.nc", axes=COORDINATES | axes, **attributes)
    with pytest.raises(InputError, match=f"odd.nc.*{message}"):
        read(odd, like=save(tmp_path / "first.nc", units="K"))


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("lost", [4000, 40])
def test_a_file_that_is_cut_short_is_refused(tmp_path, form, lost):
    path = save(tmp_path / "m.nc", np.ones(1000), form=form, axes=line(1000))
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(InputError, match="written in full"):
        read(path)


def test_wildcards_match_in_numerical_order_under_any_folder(tmp_path):
    (folder := tmp_path / "run [1]").mkdir()
    for name in ("m10.nc", "m2.nc", "m1.nc"):
        (folder / name).touch()
    assert [p.name for p in find_members([folder / "m*.nc"], "key")] == ["m1.nc", "m2.nc", "m10.nc"]
    for names, message in (
        (["m*.nc", "m2.nc"], "named twice"),
        (["m1.nc"], "at least 2"),
        (["x*.nc"], "no file matches"),
    ):
        with pytest.raises(InputError, match=message):
            find_members([folder / name for name in names], "key")
