"""The keys that turn a file's columns, names and units into the model's."""

import tomllib

import numpy as np
import pandas as pd
import pytest
import tomli_w
from pydantic import ValidationError

from hpc_e4dvar.config.sources import Sources
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.readers import read_sources
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.units import conversion
from hpc_e4dvar.grid.variables import Axis, Clock, Variable
from hpc_e4dvar.observations.locate import locate

DEPTH = Axis("depth", [0.0, 0.5, 2.0], "m", "vertical")
GRID = Grid(
    [Variable("soil_moisture", [DEPTH], "m3 m-3"), Variable("soil_temperature", [DEPTH], "K")]
)
LONG = "step,variable,depth,value,error\n1,soil_moisture,0.1,0.3,0.01\n"
SCAN = """
error = 0.02
time_zone = "-08:00"
units = { soil_moisture = "%", depth = "in" }

[variables]
"Soil Moisture Percent -2in*" = { variable = "soil_moisture", coordinates.depth = 2 }
"Soil Moisture Percent -4in*" = { variable = "soil_moisture", coordinates.depth = 4 }
"Soil Moisture Percent -8in*" = { variable = "soil_moisture", coordinates.depth = 8 }
"Soil Moisture Percent -20in*" = { variable = "soil_moisture", coordinates.depth = 20 }
"Soil Moisture Percent -40in*" = { variable = "soil_moisture", coordinates.depth = 40 }
"""


@pytest.fixture
def read(tmp_path):
    def read(content, keys="", grid=GRID):
        path = tmp_path / "table.csv"
        path.write_text(content, encoding="utf-8")
        return read_sources(Sources(files=[path], **tomllib.loads(keys)), grid)[0]

    return read


@pytest.mark.parametrize(
    ("number", "source", "target", "expected"),
    [
        (28, "%", "m3 m-3", 0.28),
        (0.3, "cm³/cm³", "m**3 m**-3", 0.3),
        (20, "°C", "K", 293.15),
        (212, "degrees_F", "degC", 100),
        (2, "inches", "m", 0.0508),
        (850, "mb", "Pa", 85000),
        (10, "knots", "m s-1", 18520 / 3600),
        (36, "km/h", "ms-1", 10),
        (5, "g/kg", "kg kg-1", 0.005),
        (86.4, "mm/day", "m s^-1", 1e-6),
        (3, "1e-3", "1", 0.003),
        (np.pi, "radians", "degrees_east", 180),
        (35, "psu", "psu", 35),
    ],
)
def test_units_convert(number, source, target, expected):
    assert conversion(source, target)(np.array(number)) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("source", "target"), [("m", "K"), ("kg/kg", "m3/m3"), ("Mm", "m"), ("cubit", "m"), ("", "1")]
)
def test_unlike_or_unknown_units_do_not(source, target):
    assert conversion(source, target) is None


def test_a_long_table_in_its_own_words(read):
    table = read(
        "When;Sensor;z (cm);Reading;Sigma;QC;value\n"
        "2024-01-01;VWC;10;28;2;0;x\n"
        "2024-01-01;TS_1;-9999;50;9;1;x\n"
        "2024-01-01;TS_2;0;-9999,0;M;2;x\n"
        "2024-01-01;battery;0;12;1;0;x\n",
        """
        missing = [-9999, "M"]
        max_flag = 1
        units = { soil_moisture = "%", soil_temperature = "degF", depth = "cm" }
        variables = { VWC = "soil_moisture", "TS_*" = "soil_temperature" }
        [columns]
        time = "When"
        variable = "Sensor"
        depth = "z (cm)"
        value = "Reading"
        error = "Sigma"
        flag = "QC"
        """,
    )
    assert table.variable.tolist() == ["soil_moisture", *["soil_temperature"] * 2, "battery"]
    np.testing.assert_allclose(table.value, [0.28, 283.15, np.nan, 12])
    np.testing.assert_allclose(table.error, [0.02, 5, np.nan, 1])
    np.testing.assert_array_equal(table.coords["depth"][:3], [0.1, np.nan, 0])
    assert table.fate.tolist() == [0, 0, Fate.FLAGGED_BY_SOURCE, 0]


def test_a_wide_table_has_an_observation_in_every_mapped_cell(read):
    table = read(
        "step,top,deep,spread,rain\n1,300,20,1,0\n2,,25,2,trace\n",
        """
        [variables.top]
        variable = "soil_moisture"
        coordinates.depth = 0.05
        scale = -0.001
        offset = 0.5
        error = 0.03
        withheld = true
        [variables.deep]
        variable = "soil_moisture"
        coordinates.depth = 1
        units = "%"
        error = "spread"
        """,
    )
    np.testing.assert_allclose(table.value, [0.2, np.nan, 0.2, 0.25])
    assert table.error.tolist() == [0.03, 0.03, 0.01, 0.02]
    assert table.coords["depth"].tolist() == [0.05, 0.05, 1, 1]
    assert table.line.tolist() == [2, 3, 2, 3]
    assert table.fate.tolist() == [Fate.WITHHELD, Fate.WITHHELD, 0, 0]


def test_columns_named_as_in_the_model_need_no_mapping(read):
    table = read(
        "step,depth,Soil Moisture,soil_temperature,soil_temperature_error\n"
        ",[cm],[%],[°C],[°C]\n"
        "1,50,30,10,0.5\n",
        "error = 0.04",
    )
    assert table.variable.tolist() == ["soil_moisture", "soil_temperature"]
    assert table.value.tolist() == [0.3, 283.15]
    assert table.error.tolist() == [0.04, 0.5]
    assert table.coords["depth"].tolist() == [0.5, 0.5]


def test_a_column_of_units_converts_each_row(read):
    rows = "1,soil_temperature,10,degC\n1,soil_temperature,280,K\n1,soil_moisture,30,%\n"
    table = read("step,variable,value,units\n" + rows, "error = 1\ncoordinates.depth = 0.2")
    assert table.value.tolist() == [283.15, 280, 0.3]
    assert table.coords["depth"].tolist() == [0.2] * 3


def test_units_follow_the_index_into_its_variable(read):
    table = read("step,index,value,error\n1,2,30,1\n1,3,280,1\n", 'units.soil_moisture = "%"')
    assert table.value.tolist() == [0.3, 280]


def test_the_only_column_of_values_can_be_given_a_variable(read):
    keys = 'columns.value = "T"\nvariables.T = "soil_temperature"'
    assert locate([read("step,depth,T,error\n1,2,280,1\n", keys)], GRID, None).index.tolist() == [5]


def test_one_variable_and_a_one_point_axis_need_no_column(read):
    grid = Grid(
        [Variable("z", [Axis("level", [500.0]), Axis("latitude", [0, 10], kind="latitude")])]
    )
    table = read("step,lat,value,error\n1,10,5,1\n", grid=grid)
    assert locate([table], grid, None).index.tolist() == [1]


def test_files_can_have_keys_of_their_own(tmp_path):
    (tmp_path / "a.csv").write_text("step,index,value\n1,0,0.3\n")
    (tmp_path / "b1.csv").write_text("n,index,value\n2,0,25\n")
    own = {"columns": {"step": "n"}, "units": {"soil_moisture": "%"}}
    sources = Sources(files=sorted(tmp_path.iterdir()), error=0.1, per_file={"b*.csv": own})
    located = locate(read_sources(sources, GRID), GRID, None)
    assert located.value.tolist() == [0.3, 0.25]
    assert located.error.tolist() == [0.1, 0.1]


def test_the_keys_survive_being_written_as_toml():
    sources = Sources(files=["a.csv"], per_file={"a.csv": {"missing": -99}}, **tomllib.loads(SCAN))
    written = tomli_w.dumps(sources.model_dump(mode="json", exclude_none=True))
    assert Sources(**tomllib.loads(written)) == sources


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('columns.vlaue = "value"', "observations.columns: .*Did you mean 'value'"),
        ('columns.value = "values"', "line 1: .*names the column 'values'.*Did you mean 'value'"),
        ('variables.a = "soil_moist"', "variables.\"a\": .*Did you mean 'soil_moisture'"),
        ("coordinates.dept = 1", "observations.coordinates: .*Did you mean 'depth'"),
        ('units.soil_moisture = "K"', "table.csv: .*in 'K', which cannot be converted to 'm3 m-3'"),
        ('variables.soil_moisture.error = "e"', "table.csv: .*observations.columns.error"),
        ('per_file."other.csv".error = 1', r"matches none of observations.files \(table.csv\)"),
        ('per_file."*".units.z = "m"', r'per_file."\*".units: the model has nothing called'),
    ],
)
def test_a_wrong_key_is_explained(read, keys, message):
    with pytest.raises(InputError, match=message):
        read(LONG, keys)


def test_a_mapped_column_must_exist_in_a_wide_table(read):
    with pytest.raises(InputError, match=r"names the column 'sm_20'.*Did you mean 'sm_10'"):
        read("step,depth,sm_10\n1,0,1\n", 'variables.sm_20 = "soil_moisture"')


def test_units_cannot_be_converted_for_a_model_without_them(read):
    with pytest.raises(InputError, match="the model gives no units for 'a'"):
        read("step,index,value,error\n1,0,1,1\n", 'units.a = "%"', Grid([Variable("a")]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("error = 0", "greater than 0"),
        ('time_zone = "Mars/Olympus"', "not a time zone"),
        ('columns.value = ["a", "b"]', "must name one column"),
        ('variables.a = { units = "%", scale = 2 }', "not both"),
        ("variables.a.scale = 0", "scale of 0"),
    ],
)
def test_a_wrong_value_is_refused_before_reading(keys, message):
    with pytest.raises(ValidationError, match=message):
        Sources(**tomllib.loads(keys))


def test_scan_loads_through_a_mapping_alone(data):
    path = data / "stations" / "scan-2136-daily.csv"
    (table,) = read_sources(Sources(files=[path], **tomllib.loads(SCAN)), GRID)
    percent = pd.read_csv(path).filter(like="Soil Moisture").to_numpy().T
    np.testing.assert_array_equal(table.value, percent.ravel() / 100)
    assert np.unique(table.coords["depth"]).tolist() == [0.0508, 0.1016, 0.2032, 0.508, 1.016]
    located = locate([table], GRID, Clock(np.datetime64("2009-01-01T08"), 86400.0))
    assert np.bincount(located.step).tolist() == [5] * 3653
    assert np.count_nonzero(located.fate == Fate.ASSIMILATED) == np.isfinite(percent).sum()
    assert np.count_nonzero(located.fate == Fate.MISSING_VALUE) == np.isnan(percent).sum()
