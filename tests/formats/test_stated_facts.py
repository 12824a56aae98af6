"""What netCDF, IODA and DART files state about their observations is used, or refused by name."""

import dart_sequences as dart
import netCDF4
import numpy as np
import pytest

from hpc_e4dvar.config.sources import Sources
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.readers import read_sources
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis, Variable

TIME = {"time": ("n", [1.0, 1, 1], {"units": "hours since 2024-03-01"})}
DEPTH = Axis("depth", [0.0, 11000], "m", "vertical")
PRESSURE = Axis("pressure", [1000.0, 100], "hPa", "vertical")
SPHERE = [Axis("lat", [-90, 90], kind="latitude"), Axis("lon", [0, 180], kind="longitude")]


def model(units="K", *axes, name="temp"):
    return Grid([Variable(name, axes, units)])


def flagged(table):
    return (table.fate == Fate.FLAGGED_BY_SOURCE).tolist()


def characters(*rows):
    return np.array([list(row) for row in rows], "S1")


@pytest.fixture
def read(tmp_path):
    """Reads `content`: bytes, or netCDF variables as (dimensions, stored values, attributes)."""

    def read(content, grid, attributes=(), **keys):
        path = tmp_path / "observations"
        if isinstance(content, bytes):
            path.write_bytes(content)
        else:
            with netCDF4.Dataset(path, "w") as dataset:
                dataset.setncatts(dict(attributes))
                for name, (dimensions, values, *rest) in content.items():
                    values = np.asarray(values)
                    for dimension, size in zip(dimensions.split(), values.shape, strict=True):
                        if dimension not in dataset.dimensions:
                            dataset.createDimension(dimension, size)
                    variable = dataset.createVariable(name, values.dtype, dimensions.split())
                    variable[...] = values
                    variable.setncatts(dict(*rest))
        return read_sources(Sources(files=[path], **{"error": 1.0, **keys}), grid)[0]

    return read


@pytest.mark.parametrize(
    ("of_value", "of_error", "of_model", "expected"),
    [
        ("m", "cm", "mm", 90),
        ("degC", "degF", "K", 5),
        ("m s-1", "%", "m s-1", 18),
        ("%", "percent", "1", 0.09),
        ("K", "K2", "K", None),
        ("ppb", "%", "ppb", None),
    ],
)
def test_errors_have_their_own_units(read, of_value, of_error, of_model, expected):
    content = TIME | {
        "temp": ("n", [200.0] * 3, {"units": of_value}),
        "temp_error": ("n", [9.0] * 3, {"units": of_error}),
    }
    if expected is None:
        with pytest.raises(InputError, match=f"errors of 'temp' are in '{of_error}'"):
            read(content, model(of_model))
    else:
        assert read(content, model(of_model)).error == pytest.approx([expected] * 3)


@pytest.mark.parametrize(
    ("axis", "sign"),
    [
        (DEPTH, -1),
        (Axis("depth", [-50.0, 0], "m", "vertical"), 1),
        (Axis("z", [0.0, 50], "m", "vertical", positive="down"), -1),
        (Axis("height", [-50.0, 50], "m", "vertical"), 1),
        (Axis("z", [0.0, 50], "m", "vertical"), None),
    ],
)
def test_the_direction_of_the_vertical(read, axis, sign):
    places = np.array([0.0, -10, -20])
    content = TIME | {"temp": ("n", [1.0] * 3), axis.name: ("n", places, {"positive": "up"})}
    if sign is None:
        with pytest.raises(InputError, match="positive"):
            read(content, model("K", axis))
    else:
        assert read(content, model("K", axis)).coords[axis.name].tolist() == list(sign * places)


def test_codes_and_ranges_of_another_type(read):
    coded = ("n", np.float32([1, -999.9, 2]), {"missing_value": -999.9})
    np.testing.assert_array_equal(read(TIME | {"temp": coded}, model()).value, [1, np.nan, 2])
    packing = {"scale_factor": 0.5, "add_offset": 270.0, "valid_range": [200.0, 300.0]}
    table = read(TIME | {"temp": ("n", np.int16([20, 22, 100]), packing)}, model())
    np.testing.assert_array_equal(table.value, [280, 281, np.nan])


def test_argo(read):
    dbar, levels = {"units": "decibar", "standard_name": "sea_water_pressure"}, "prof level"
    content = {
        "JULD": ("prof", [0.25, 1], {"standard_name": "time", "units": "days since 2024-03-01"}),
        "JULD_QC": ("prof", characters("14")[0]),
        "LATITUDE": ("prof", [30.0, 30]),
        "PRES": (levels, [[1.0, 2, 3, 4]] * 2, dbar),
        "PRES_ADJUSTED": (levels, [[10000.0, 2, 3, 4]] * 2, dbar),
        "TEMP": (levels, [[1.0] * 4] * 2),
        "TEMP_QC": (levels, characters("4111", "1111")),
        "TEMP_ADJUSTED": (levels, [[2.0] * 4] * 2),
        "TEMP_ADJUSTED_QC": (levels, characters("1384", "1111")),
    }
    grid, adjusted = model("K", DEPTH), {"variables": {"TEMP_ADJUSTED": "temp"}}
    assert flagged(read(content, grid))[:4] == [True, False, False, False]
    table = read(content, grid, **adjusted)
    assert table.value.tolist() == [2] * 8
    assert flagged(table) == [False, True, False, True] + [True] * 4
    assert table.coords["depth"][0] == pytest.approx(9712.653, abs=1e-3)
    assert flagged(read(content, grid, accept_flags=[1, 3], **adjusted))[:3] == [False, False, True]


def test_a_pressure_in_a_table_is_a_depth_only_in_decibars(read):
    text = b"time,pressure,temp\n2024-03-01,100,5\n"
    table = read(text, model("K", DEPTH), units={"depth": "dbar"})
    assert table.coords["depth"] == pytest.approx([99.2], abs=0.05)
    for keys, cause in (({}, "no units"), ({"units": {"depth": "hPa"}}, "hPa")):
        with pytest.raises(InputError, match=cause):
            read(text, model("K", DEPTH), **keys)


def test_flags_that_are_not_explained_are_warned_of(read):
    content = TIME | {"temp": ("n", [1.0] * 3), "qc": ("n", [0, 1, 4]), "temp_qc": ("n", [0, 1, 4])}
    table = read(content, model())
    assert not any(flagged(table))
    assert "'temp_qc'" in table.warnings[0]
    table = read(content, model(), accept_flags=[1])
    assert (flagged(table), table.warnings) == ([True, False, True], [])
    del content["temp_qc"]
    assert "If one of qc is its flag" in read(content, model()).warnings[0]


def test_a_swath_with_delays_and_grades(read):
    meanings = "no_data bad_data worst_quality low_quality acceptable_quality best_quality"
    grades = {"flag_values": np.arange(6, dtype="i1"), "flag_meanings": meanings}
    content = {
        "time": ("time", [3600], {"units": "seconds since 2024-03-01"}),
        "lat": ("j i", [[1.0, 2], [3, 4]]),
        "lon": ("j i", [[5.0, 6], [7, 8]]),
        "temp": ("time j i", [[[1.0, 2], [3, 4]]]),
        "sst_dtime": ("time j i", [[[0, 0], [3600, 3600]]], {"units": "second"}),
        "quality_level": ("time j i", np.int8([[[5, 1], [4, 3]]]), grades),
    }
    table = read(content, model("K", *SPHERE))
    assert table.coords["lon"].tolist() == [5, 6, 7, 8]
    assert [time.hour for time in table.time.tolist()] == [1, 1, 2, 2]
    assert flagged(table) == [False, True, False, True]


def test_a_swath_in_groups_whose_time_is_an_attribute(read):
    content = {
        "line": ("j", [0, 1]),
        "navigation_data/latitude": ("j i", [[1.0], [3]], {"units": "degrees_north"}),
        "navigation_data/longitude": ("j i", [[5.0], [7]], {"units": "degrees_east"}),
        "geophysical_data/temp": ("j i", [[1.0], [3]]),
    }
    grid, start = model("K", *SPHERE), {"time_coverage_start": "20240301T000000Z"}
    table = read(content, grid, start | {"time_coverage_end": "2024-03-01T12:00:00.000Z"})
    assert (table.time == np.datetime64("2024-03-01T06")).all()
    assert (table.coords["lat"].tolist(), table.warnings) == ([1, 3], [])
    assert (
        "8.0 days" in read(content, grid, start | {"time_coverage_end": "2024-03-09"}).warnings[0]
    )
    with pytest.raises(InputError, match=r"coordinates\.time"):
        read(content, grid)


@pytest.mark.parametrize("content", [{"temp": ("n", [1.0])}, b"temp,error\n1,1\n"])
def test_a_key_supplies_the_time(read, content):
    table = read(content, model(), coordinates={"time": "2024-03-01T07:00"}, time_zone="+01:00")
    assert (table.time == np.datetime64("2024-03-01T06")).all()


@pytest.mark.parametrize("columns", [{}, {"pressure": "ObsValue/pressure"}])
def test_ioda_derived_groups_and_pressure_among_the_values(read, columns):
    content = {
        "MetaData/dateTime": TIME["time"],
        "ObsValue/pressure": ("n", [85000.0, 50000, 20000], {"units": "Pa"}),
        "ObsValue/temp": ("n", [1.0] * 3),
        "ObsError/temp": ("n", [1.0] * 3),
        "DerivedObsValue/temp": ("n", [2.0] * 3),
        "DerivedObsError/temp": ("n", [3.0] * 3),
        "PreQC/temp": ("n", [0, 2, 9]),
    }
    table = read(content, model("K", PRESSURE), columns=columns)
    assert (table.value.tolist(), table.error.tolist()) == ([2] * 3, [3] * 3)
    assert table.coords["pressure"].tolist() == [850, 500, 200]
    assert "1 values of 'temp' have quality flags from 2 to 2" in table.warnings[0]
    assert not read(content, model("K", PRESSURE), max_flag=3).warnings


AIRCRAFT = model("K", PRESSURE, name="acars_temperature")


@pytest.mark.parametrize("form", [None, "<d", ">d", "<f", ">f"])
def test_dart_in_every_form(read, form):
    table = read(dart.as_binary(*form) if form else dart.as_text(), AIRCRAFT)
    assert (table.value.tolist(), table.error.tolist()) == ([280.5, 9, 281], [2, 0.5, 1])
    assert table.variable[1] == "GPSRO_REFRACTIVITY"
    assert table.coords["pressure"][::2].tolist() == [500, 700]
    assert table.coords["latitude"] == pytest.approx([np.degrees(0.5)] * 3)
    assert table.time[2] == np.datetime64("2024-01-01T02:30")
    assert flagged(table) == [False, False, True]


def test_dart_takes_no_flag_that_is_not_called_one(read):
    table = read(dart.as_text(flag="DART quality control"), AIRCRAFT)
    assert not any(flagged(table))
    assert "instrument" in table.warnings[0]


def test_a_binary_sequence_that_is_cut_short_is_refused(read):
    whole = dart.as_binary()
    for length in range(20, len(whole), 8):
        with pytest.raises(InputError, match="binary observation sequence"):
            read(whole[:length], AIRCRAFT)
