"""netCDF, IODA and DART files, told apart by their contents."""

import re

import netCDF4
import numpy as np
import pandas as pd
import pytest

from hpc_e4dvar.config.sources import Sources
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.readers import read_sources
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis, Clock, Variable
from hpc_e4dvar.observations.locate import locate

SPHERE = [
    Axis("lat", np.arange(90.0, -91, -30), kind="latitude"),
    Axis("lon", np.arange(0.0, 360, 30), kind="longitude"),
]
LEVEL = Axis("level", [1100.0, 500.0, 1.0], "hPa", "vertical")
GRID = Grid([Variable("air_temperature", [LEVEL, *SPHERE], "K"), Variable("sst", SPHERE, "K")])
HOURS = {"units": "hours since 2024-01-01 00:00:00"}
START = np.datetime64("2024-01-01T00")


def read(path, grid=GRID, **keys):
    return read_sources(Sources(files=[path], **keys), grid)[0]


def hours(table):
    return ((table.time - START) / np.timedelta64(1, "h")).tolist()


@pytest.fixture
def netcdf(tmp_path):
    """Writes variables given as (dimensions, stored values, attributes)."""

    def write(variables, form="NETCDF4", **attributes):
        path = tmp_path / "observations.dat"
        with netCDF4.Dataset(path, "w", format=form) as dataset:
            dataset.setncatts(attributes)
            for name, (dimensions, values, *rest) in variables.items():
                values, own = np.asarray(values), dict(*rest)
                for dimension, size in zip(dimensions.split(), values.shape, strict=True):
                    if dimension not in dataset.dimensions:
                        dataset.createDimension(dimension, size)
                kind = str if values.dtype.kind == "U" else values.dtype
                fill = own.pop("_FillValue", None)
                variable = dataset.createVariable(name, kind, dimensions.split(), fill_value=fill)
                variable[...] = values.astype(object) if kind is str else values
                variable.setncatts(own)
        return path

    return write


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_in_the_columns_of_a_table(netcdf, form):
    names = np.array([b"sst", b"wind", b"sst"], dtype="S6").view("S1").reshape(3, 6)
    variables = {
        "time": ("obs", [1.0, 2.5, -1.0], {**HOURS, "_FillValue": -1.0}),
        "variable": ("obs length", names),
        "Latitude": ("obs", [30.0, 0, 0]),
        "Longitude": ("obs", [60.0, 0, 0]),
        "value": ("obs", np.float32([280, 3, -99.9])),
        "error": ("obs", [0.5, 1, 2]),
    }
    table = read(netcdf(variables, form), missing=[-99.9])
    np.testing.assert_array_equal(hours(table), [1, 2.5, np.nan])
    np.testing.assert_array_equal(table.value, [280, 3, np.nan])
    assert table.variable.tolist() == ["sst", "wind", "sst"]
    assert table.error.tolist() == [0.5, 1, 2]
    assert (table.coords["lat"][0], table.coords["lon"][0]) == (30, 60)


def test_a_data_frame_saved_as_netcdf(netcdf):
    columns = {"index": [0, 1], "step": [1, 1], "lat": [0.0, 30.0], "lon": [0.0, 0.0]}
    columns.update(variable=["sst", "sst"], value=[10.0, 280.0], units=["degC", "K"])
    table = read(netcdf({name: ("index", own) for name, own in columns.items()}), error=1)
    assert (table.index, table.value.tolist()) == (None, [283.15, 280])


def test_netcdf_by_step_and_index(netcdf):
    variables = {"step": ("step", [3, 4]), "index": ("index", [7, 9])}
    table = read(netcdf({**variables, "value": ("step index", [[1.0, 2], [3, 4]])}), error=1)
    assert (table.step.tolist(), table.index.tolist()) == ([3, 3, 4, 4], [7, 9, 7, 9])


def test_packed_station_series_with_cf_attributes(netcdf):
    packing = {"scale_factor": 0.5, "add_offset": 10.0, "_FillValue": np.int16(-1)}
    variables = {
        "t": ("t", [0, 6, 12], HOURS),
        "y": ("station", [0.0, 30.0], {"units": "degrees_north"}),
        "x": ("station", [5.0, 15.0], {"standard_name": "longitude"}),
        "sd": ("t", [0.1, 0.2, 0.3], {"standard_name": "sea_surface_temperature standard_error"}),
        "water": (
            "station t",
            np.int16([[0, 1, 2], [3, -1, 5]]),
            {**packing, "units": "degC", "ancillary_variables": "sd"},
        ),
    }
    table = read(netcdf(variables), variables={"water": "sst"})
    np.testing.assert_allclose(table.value - 273.15, [10, 10.5, 11, 11.5, np.nan, 12.5])
    assert hours(table) == [0, 6, 12] * 2
    assert table.error.tolist() == [0.1, 0.2, 0.3] * 2
    assert table.coords["lat"].tolist() == [0] * 3 + [30] * 3
    assert table.coords["lon"].tolist() == [5] * 3 + [15] * 3


@pytest.mark.parametrize(
    "link",
    [
        ("station", [1, 2], {"sample_dimension": "obs"}),
        ("obs", [0, 1, 1], {"instance_dimension": "station"}),
    ],
)
def test_ragged_arrays(netcdf, link):
    variables = {
        "link": link,
        "lat": ("station", [10.0, 20.0]),
        "lon": ("", 5.0),
        "time": ("station", ["2024-01-01T01:00Z", "2024-01-01T02:00Z"]),
        "sst": ("obs", [280.0, 281.0, 282.0]),
    }
    table = read(netcdf(variables), error=1)
    assert (table.coords["lat"].tolist(), hours(table)) == ([10, 20, 20], [1, 2, 2])


def test_gridded_fields_of_different_rank_in_any_axis_order(netcdf):
    variables = {
        "time": ("time", [6], HOURS),
        "level": ("level", [50000.0, 100.0], {"units": "Pa"}),
        "lat": ("lat", [90.0, 60.0]),
        "lon": ("lon", [0.0]),
        "air_temperature": ("lon lat level", [[[1.0, 2.0], [3.0, 4.0]]]),
        "sst": ("time lat lon", [[[5.0], [6.0]]]),
    }
    located = locate([read(netcdf(variables), error=1)], GRID, Clock(START, 3600.0))
    assert located.index.tolist() == [84, 96, 168, 180, 252, 264]
    assert located.value.tolist() == [1, 3, 2, 4, 5, 6]


@pytest.mark.parametrize(
    ("count", "attributes", "expected"),
    [
        (59, {"units": "days since 2024-01-01", "calendar": "noleap"}, "2024-03-01"),
        (1, {"units": "minutes since 2024-1-1 6:30:0.0 -6:00"}, "2024-01-01T12:31"),
        (17067072, {"units": "hours since 1-1-1 00:00:0.0"}, "1948-01-01"),
    ],
)
def test_cf_times(netcdf, count, attributes, expected):
    variables = {"time": ("n", [count], attributes), "index": ("n", [0]), "value": ("n", [1.0])}
    assert read(netcdf(variables), error=1).time[0] == np.datetime64(expected)


POINTS = {
    "time": ("n", [0.0, 1.0], HOURS),
    "lat": ("n", [0.0, 1.0]),
    "lon": ("n", [0.0, 1.0]),
    "sst": ("n", [280.0, 281.0]),
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": ("n", [0.0, 1.0])}, "variable 'time'.*observations.units.time"),
        ({"time": ("m", [0.0, 1, 2], HOURS)}, r"variable 'time'.*dimensions \(m\)"),
        (
            {"time": ("n", [0, 59], {"units": "days since 2024-01-01", "calendar": "360_day"})},
            "real",
        ),
        ({"lat": ("n", ["a", "b"])}, "variable 'lat'.*does not hold numbers"),
        ({"sst": ("n", [1.0, 2.0], {"units": "m"})}, "in 'm'.*observations.units.sst"),
        ({"step": ("n", [0.5, 1.0])}, "variable 'step'.*whole number"),
    ],
)
def test_a_bad_netcdf_file_is_explained(netcdf, change, message):
    with pytest.raises(InputError, match=rf"observations\.dat.*{message}"):
        read(netcdf({**POINTS, **change}), error=1)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_netcdf_file_cut_short_is_refused(netcdf, form):
    path = netcdf(
        {name: ("n", np.arange(500.0), *rest) for name, (_, _, *rest) in POINTS.items()}, form
    )
    path.write_bytes(path.read_bytes()[:-4000])
    with pytest.raises(InputError, match="copied in full"):
        read(path, error=1)


def test_a_vast_netcdf_variable_is_refused_unread(netcdf):
    path = netcdf({"time": ("", 0.0, HOURS)})
    with netCDF4.Dataset(path, "a") as dataset:
        dataset.createDimension("n", 10**11)
        dataset.createVariable("sst", "f4", "n", chunksizes=[1000])
    with pytest.raises(InputError, match="100,000,000,000 observations are more than the limit"):
        read(path, error=1)


@pytest.mark.parametrize(
    ("pattern", "name", "pressure", "time"),
    [
        ("{}/{}", "airTemperature", "pressure", ("dateTime", [1, 2, 3], HOURS)),
        (
            "{}/{}",
            "air_temperature",
            "air_pressure",
            ("datetime", [f"2024-01-01T0{h}:00:00Z" for h in "123"]),
        ),
        ("{1}@{0}", "air_temperature", "air_pressure", ("time", [-5.0, -4.0, -3.0])),
    ],
)
def test_ioda_in_each_naming(netcdf, pattern, name, pressure, time):
    variables = {
        ("ObsValue", name): ([280.0, -3.3687953e38, 282.0], {"units": "K"}),
        ("ObsError", name): ([1.0, 2.0, 3.0],),
        ("PreQC", name): ([0, 3, 9],),
        ("ObsValue", "windEastward"): ([1.0, 2.0, 3.0],),
        ("MetaData", "latitude"): ([0.0, 10.0, 20.0],),
        ("MetaData", "longitude"): ([0.0, -10.0, 350.0],),
        ("MetaData", pressure): ([85000.0] * 3, {"units": "Pa"}),
        ("MetaData", time[0]): time[1:],
    }
    named = {pattern.format(*key): ("Location", *own) for key, own in variables.items()}
    table = read(netcdf(named, date_time=2024010106))
    assert hours(table) == [1, 2, 3] * 2
    assert table.error[:3].tolist() == [1, 2, 3]
    assert table.coords["level"][:3].tolist() == [850] * 3
    located = locate([table], GRID, Clock(START, 3600.0))
    assert sorted(located.fate) == [0, Fate.MISSING_VALUE, *[Fate.UNKNOWN_VARIABLE] * 3, 9]


def test_ioda_channels_and_other_groups(netcdf):
    variables = {
        "Channel": ("Channel", [7, 9]),
        "MetaData/dateTime": ("Location", [1, 2], HOURS),
        "ObsValue/brightnessTemperature": ("Location Channel", [[1.0, 2.0], [3.0, 4.0]]),
        "EffectiveError/brightnessTemperature": ("Location Channel", [[5.0, 6.0], [7.0, 8.0]]),
    }
    grid = Grid([Variable("brightness_temperature", [Axis("channel", [7, 8, 9])])])
    table = read(netcdf(variables), grid, columns={"error": "EffectiveError"})
    assert (table.coords["channel"].tolist(), hours(table)) == ([7, 9, 7, 9], [1, 1, 2, 2])
    assert table.error.tolist() == [5, 6, 7, 8]


def record(key, value, flag, following, vertical, kind, variance):
    return (
        f" OBS {key}\n 0.0\n {value}\n {flag}\n 7.0\n {key - 1 or -1} {following} -1\n"
        f"obdef\nloc3d\n {np.pi!r} {-np.pi / 6!r} {vertical}\n"
        f"kind\n {kind}\n {3600 * key} 154497\n {variance}\n"
    )


SEQUENCE = (
    " obs_sequence\nobs_type_definitions\n 2\n 4 GPSRO_REFRACTIVITY\n 68 ACARS_TEMPERATURE\n"
    "  num_copies: 2  num_qc: 2\n  num_obs: 6  max_num_obs: 6\n"
    "truth\nNCEP BUFR observation\nData QC\nDART quality control\n  first: 1  last: 6\n"
    + record(1, "2.8D+02", 1, 2, "50000.0 2", 68, 4.0)
    + record(2, 9.0, 0, 3, "2600.0 3", "4\ngpsroref 1\n 0.0 0.0\n 0.0 GPSREF", "1.0-100")
    + record(3, -888888.0, 0, 4, "50000.0 2", 68, 1.0)
    + record(4, 281.0, 15, 6, "50000.0 2", 68, 1.0)
    + record(5, 282.0, 0, -1, "50000.0 2", 68, 1.0)
    + record(6, 283.0, 0, -1, "0.0 -2", -12, 0.25)
)


def test_dart_sequence(tmp_path):
    path = tmp_path / "sequence"
    path.write_text(SEQUENCE, newline="\r\n")
    table = read(path, variables={"*_TEMPERATURE": "air_temperature"})
    np.testing.assert_array_equal(table.value, [280, 9, np.nan, 281, 282, 283])
    np.testing.assert_allclose(table.error, [2, 1e-50, 1, 1, 1, 0.5])
    assert hours(table) == [1, 2, 3, 4, 5, 6]
    assert [SEQUENCE.splitlines()[line - 1] for line in table.line[:3]] == [
        f" OBS {k}" for k in "123"
    ]
    assert [table.coords[name][0] for name in ("level", "lat", "lon")] == pytest.approx(
        [500, -30, 180]
    )
    assert table.coords["height"][1] == 2600
    located = locate([table], GRID, Clock(START, 3600.0))
    flagged = [Fate.FLAGGED_BY_SOURCE] * 2
    assert located.fate.tolist() == [0, Fate.UNKNOWN_VARIABLE, Fate.MISSING_VALUE, *flagged, 0]
    assert located.index[[0, 5]].tolist() == [84 + 4 * 12 + 6, 11]
    assert read(path, columns={"value": "truth"}).value.tolist() == [0] * 6


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SEQUENCE[: SEQUENCE.index(" OBS 6")], "promises 6 observations, and the file holds 5"),
        (SEQUENCE[:-8], "line 81: observation 6 cannot be read"),
        (SEQUENCE.replace("281.0", "*****"), "line 55: observation 4 cannot be read"),
        (SEQUENCE.replace("truth\n", ""), "header .* is incomplete"),
        (SEQUENCE.replace("BUFR observation", "mean"), "no copy holds observations"),
        (SEQUENCE.replace("loc3d", "loc3a"), "line 13: locations of the kind 'loc3a'"),
        ("\x0c\0\0\0obs_sequence\x0c\0\0\0", "binary observation sequence.*obs_sequence_tool"),
    ],
    ids=range(7),
)
def test_a_bad_sequence_is_explained(tmp_path, content, message):
    path = tmp_path / "obs_seq.out"
    path.write_text(content)
    with pytest.raises(InputError, match=rf"obs_seq\.out.*{message}"):
        read(path)


@pytest.mark.parametrize(("size", "count"), [("small", 10), ("medium", 1001)])
def test_real_dart_sequences(data, size, count):
    path = data / "observations" / f"obs_seq.final.ascii.{size}"
    table = read(path, Grid([Variable("other")]))
    # Each record, taken line by line rather than word by word.
    records = [part.splitlines() for part in re.split(r" OBS +\d+\n", path.read_text())[1:]]
    places = np.array([own[own.index("loc3d") + 1].split() for own in records], dtype=float)
    clock = np.array([own[-2].split() for own in records], dtype=int)
    assert len(table.value) == count
    assert table.value.tolist() == [float(own[0]) for own in records]
    np.testing.assert_allclose(table.error**2, [float(own[-1]) for own in records])
    np.testing.assert_allclose(np.radians(table.coords["longitude"]), places[:, 0])
    np.testing.assert_allclose(np.radians(table.coords["latitude"]), places[:, 1])
    vertical = np.where(places[:, 3] == 2, table.coords["pressure"], table.coords["height"])
    np.testing.assert_array_equal(vertical, places[:, 2])
    assert (table.variable[0], table.time[0]) == (
        "ACARS_TEMPERATURE",
        np.datetime64("2019-12-01T21:00:03"),
    )
    elapsed = (table.time - table.time[0]) / np.timedelta64(1, "s")
    np.testing.assert_array_equal(elapsed, (clock - clock[0]) @ [1, 86400])


@pytest.mark.parametrize("naming", ["nlocs", "Location"])
def test_real_ioda_files(data, naming):
    folder = data / "observations"
    grid = Grid([Variable("virtual_temperature", [LEVEL, *SPHERE], "K")])
    table = read(folder / f"sfc_tv_obs_2018041500.{naming}.nc4", grid)
    with netCDF4.Dataset(folder / "sfc_tv_obs_2018041500.nlocs.nc4") as dataset:
        for found, name in (
            (table.value, "ObsValue/virtual_temperature"),
            (table.error, "ObsError/virtual_temperature"),
            (table.coords["lat"], "MetaData/latitude"),
            (table.coords["lon"], "MetaData/longitude"),
            (table.coords["level"] * 100, "MetaData/air_pressure"),
        ):
            np.testing.assert_allclose(found, dataset[name][:].filled(np.nan))
        times = pd.to_datetime(dataset["MetaData/datetime"][:]).tz_localize(None)
        flagged = dataset["PreQC/virtual_temperature"][:] > 3
    np.testing.assert_array_equal(table.time, times.to_numpy())
    np.testing.assert_array_equal(table.fate == Fate.FLAGGED_BY_SOURCE, flagged)
    assert table.variable.tolist() == ["virtual_temperature"] * 39
