"""What a table says in its spare columns, headings and comments is used, refused or warned of."""

import numpy as np
import pytest

from hpc_e4dvar.config.sources import Sources
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.readers import read_sources
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.units import conversion
from hpc_e4dvar.grid.variables import Axis, Variable

UNITS = {"air": "degC", "wind": "m s-1", "flow": "m3 s-1", "rain": "mm"}
POINT = Grid([Variable(name, [], units) for name, units in UNITS.items()])
AXES = [
    Axis("lat", [-80.0, 80.0], "degrees_north", "latitude"),
    Axis("lon", [0.0, 120.0, 240.0], "degrees_east", "longitude", period=360.0),
]
GLOBE = Grid([Variable(name, AXES, units) for name, units in UNITS.items()])
DAY, T = "2024-03-14", "2024-03-14 13:30"
CFS, KNOT = 0.3048**3, 1852 / 3600


@pytest.fixture
def read(tmp_path):
    def read(text, grid=POINT, **keys):
        (path := tmp_path / "table.csv").write_text(text + "\n", encoding="utf-8")
        return read_sources(Sources(files=[path], error=1, **keys), grid)[0]

    return read


def clocks(table):
    assert {str(time)[:10] for time in table.time} == {DAY}
    return [str(time)[11:19].removesuffix(":00") for time in table.time]


@pytest.mark.parametrize(
    ("names", "cells", "clock"),
    [
        ("date,hour,minute", f"{DAY},13,30", "13:30"),
        ("date,time,sec", f"{DAY},13:30,15", "13:30:15"),
        ("time,hour", f"{DAY},13", "13:00"),
        ("Date,HrMn", f"{DAY},15", "00:15"),
        ("year,month,day,hr,min", "2024,3,14,13,30", "13:30"),
        ("yr,mo,dy,hr,mn", "2024,3,14,13,30", "13:30"),
        ("year,month,day,time", "2024,3,14,13:30", "13:30"),
        ("year,doy,hr,min", "2024,74,13,30", "13:30"),
        ("date,time,AM/PM", f"{DAY},3:00,PM", "15:00"),
        ("date,time,AM/PM", f"{DAY},15:00,PM", "15:00"),
        ("year,month,day,hour,min,half", "2024,3,14,12,30,am", "00:30"),
        ("datetime,hour,minute", f"{T},13,30", "13:30"),
        ("date,hour,rain_24_hour", f"{DAY},13,2", "13:00"),
        ("Time (UTC\u22127)", T, "20:30"),
        ("time (GMT+5.5)", T, "08:00"),
        ("# All times are in PST\ntime", T, "21:30"),
        ("# Times are UTC+10\ntime", T, "03:30"),
        ("# utc_offset: -7\ntime", T, "20:30"),
        ("# GMT offset (hours): +5.5\ntime", T, "08:00"),
        ("# Timestamps are given in local standard time (UTC-8)\ntime", T, "21:30"),
        ("# retrieved: 2024-05-01 10:00:00 EDT\ntime", T, "13:30"),
        ("# Times are local\ntime", f"{T}+01:00", "12:30"),
    ],
)
def test_every_part_of_a_time_is_used(read, names, cells, clock):
    table = read(f"{names},air\n{cells},10")
    assert (clocks(table), table.warnings) == ([clock], [])


def test_any_time_survives_being_split(read):
    seconds = np.random.default_rng(0).integers(0, 10**9, 300)
    times = np.datetime64("2000-01-01", "s") + seconds
    for names, form in {
        "date,hour,minute,second": "%Y-%m-%d,%H,%M,%S",
        "year,month,day,hr,min,sec,ampm": "%Y,%m,%d,%I,%M,%S,%p",
        "year,doy,time,AM/PM": "%Y,%j,%I:%M:%S,%p",
        "year,month,day,hhmm,seconds": "%Y,%m,%d,%H%M,%S",
    }.items():
        rows = "".join(f"\n{time:{form}},1" for time in times.tolist())
        np.testing.assert_array_equal(read(f"{names},air{rows}").time, times)


def test_one_spoilt_cell_does_not_hide_a_column(read):
    table = read(f"date,hour,minute,air\n{DAY},13,30,1\n{DAY},13,?,1")
    assert "'minute'" in table.warnings[0]


def test_environment_canada(read):
    text = '"Longitude (x)","Latitude (y)","Date/Time (LST)","Year","Month","Day","Time (LST)",'
    text += f'"Temp (°C)","Temp Flag"\n"-75.72","45.38","{T}","2024","03","14","13:30","5.0",""'
    table = read(text, GLOBE, time_zone="-05:00", variables={"Temp": "air"})
    assert (clocks(table), table.value[0], table.warnings) == (["18:30"], 5, [])
    assert (table.coords["lat"][0], table.coords["lon"][0]) == (45.38, -75.72)


def test_a_comment_between_rows_holds_for_those_below(read):
    table = read(f"# time zone: UTC\ntime,air\n{T},1\n# time zone: UTC-7\n{T},1")
    assert clocks(table) == ["13:30", "20:30"]
    for form in ("# units: {}", "# air: {}", "# UTC,{}"):
        table = read(f"time,air\n{form.format('K')}\n{T},283.15\n{form.format('degF')}\n{T},50")
        assert table.value == pytest.approx([10, 10])
    assert clocks(read(f"time,air\n{T},1\n# All times are in CET")) == ["12:30"]


def test_the_key_overrules_a_sentence_aloud(read):
    table = read(f"# All times are in PST\ntime,air\n{T},1", time_zone="America/Los_Angeles")
    assert clocks(table) == ["20:30"]
    assert "overruled" in table.warnings[0]


@pytest.mark.parametrize(
    ("heading", "variable", "value", "is_warned"),
    [
        ("Q (1000 cfs)", "flow", 50_000 * CFS, False),
        ("Q (thousands of cfs)", "flow", 50_000 * CFS, False),
        ("Q (10^3 m3/s)", "flow", 50_000, False),
        ("T (oF)", "air", 10, False),
        ('"T (2 m, degF)"', "air", 10, False),
        ("U (10 m)", "wind", 50, False),
        ("Temp_F", "air", 10, True),
        ("tmpf", "air", 10, True),
        ("air_tenths_degC", "air", 5, True),
        ("wind_kt", "wind", 50 * KNOT, True),
        ("WindSpeedMPH", "wind", 50 * 0.44704, True),
        ("wind_km_h", "wind", 50 / 3.6, True),
        ("TA_F", "air", 50, True),
        ("U (Knoten)", "wind", 50, True),
        ("Q (x1000 cfs)", "flow", 50, True),
    ],
)
def test_units_in_a_heading(read, heading, variable, value, is_warned):
    name = heading.strip('"')
    table = read(f"time,{heading}\n{T},50", variables={name: variable})
    assert table.value[0] == pytest.approx(value)
    assert [name in warning for warning in table.warnings] == [True] * is_warned
    table = read(f"time,{heading}\n{T},50", variables={name: variable}, units=UNITS)
    assert (table.value[0], table.warnings) == (50, [])


def test_a_letter_in_a_series_is_no_unit(read):
    table = read(f"time,temp_A,temp_B,temp_F\n{T},1,2,3", variables={"temp_F": "air"})
    assert (table.value[0], table.warnings) == (3, [])


@pytest.mark.parametrize(
    ("name", "flags", "keys"),
    [
        ("air_flag", ("good", "bad"), {}),
        ("quality", ("", "Suspect"), {}),
        ("air_qc_agg", (2, 4), {}),
        ("air_qc", (1, 4), {"max_flag": 2}),
        ("air_qc", (1, 4), {"accept_flags": [1], "variables": {"air*": "air"}}),
    ],
)
def test_flags_reject(read, name, flags, keys):
    table = read(f"time,air,{name}\n{T},1,{flags[0]}\n{T},2,{flags[1]}", **keys)
    assert (table.fate.tolist(), table.warnings) == ([0, Fate.FLAGGED_BY_SOURCE], [])


def test_flags_speak_only_for_their_own_column(read):
    table = read(f"time,air,wind,wind_flag,other,other_flag\n{T},1,2,bad,3,bad")
    assert (table.fate.tolist(), table.warnings) == ([0, Fate.FLAGGED_BY_SOURCE], [])


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("lat,N/S,lon,E/W", "33.5,S,70.6,W"),
        ("lat,lon,lon_hem,lat_hem", "-33.5,70.6,West,South"),
        ("lat (°S),lon (degrees_west)", "33.5,70.6"),
        ("lat (deg S),NS,lon (W),EW", "33.5,S,70.6,W"),
        ("lat (degrees),lon (degs),wind_dir", "-33.5,-70.6,S"),
    ],
)
def test_hemispheres(read, names, cells):
    table = read(f"time,air,{names}\n{T},1,{cells}", GLOBE)
    assert (table.coords["lat"][0], table.coords["lon"][0], table.warnings) == (-33.5, -70.6, [])


def test_a_variable_called_w_is_no_hemisphere(read):
    grid = Grid([Variable(name, AXES) for name in "TW"])
    table = read(f"time,lat,lon,variable,value\n{T},1,2,W,3\n{T},1,2,T,3", grid)
    assert (table.coords["lon"].tolist(), table.warnings) == ([2, 2], [])


def test_degrees_west_and_south_count_backwards():
    for units in ("degrees_west", "degree_W", "degreesS", "degS", "degrees_south", "°W"):
        assert conversion(units, "degrees_east")(np.array(70.0)) == -70
    for units in ("degrees", "degs", "Degrees", "degrees_north"):
        assert conversion(units, "degree")(np.array(70.0)) == 70


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (f"date,HR,air\n{DAY},55,1", "'hr'"),
        (f"date,hour,min,max,air\n{DAY},13,3,9,1", "'min'"),
        (f"date,hours,air\n{DAY},8,1", "'hours'"),
        (f"date,Uhrzeit,air\n{DAY},13:30,1", "'uhrzeit'"),
        (f"date,Hour Ending,air\n{DAY},13,1", "'hour ending'"),
        (f"date,hour,air\n{DAY},13.25,1", "decimal hours"),
        (f"date,time,air,session\n{DAY},3:30,1,PM", "'session'"),
        (f"# Times are Pacific Standard Time\ntime,air\n{T},1", "Pacific"),
        (f"# Times are in MSK\ntime,air\n{T},1", "MSK"),
        (f"# utc_offset_seconds: 3600\ntime,air\n{T},1", "3600"),
        (f"time,offset,air\n{T},-07:00,1", "'offset'"),
        (f"# Temperatures are in degrees Fahrenheit\ntime,air\n{T},1", "Fahrenheit"),
        (f"# Values in knots\ntime,variable,value\n{T},wind,1", "knots"),
        (f"# scale_factor: 0.1\ntime,air\n{T},1", "scale_factor"),
        (f"time,air,uom\n{T},1,degF", "'uom'"),
        (f"time,air,air_qc\n{T},1,4", "'air_qc'"),
        (f"time,air,QualityCode\n{T},1,140", "'qualitycode'"),
        (f"time,air,remark\n{T},1,bad", "'remark'"),
        (f"time,air,valid\n{T},1,0", "'valid'"),
        (f"time,lat,lon,quadrant,air\n{T},3,7,SW,1", "'quadrant'"),
        (f"# longitude is positive west\ntime,lat,lon,air\n{T},3,7,1", "positive west"),
        (f"time,lat,lon (°W),air\n{T},3,-7,1", "negative"),
    ],
    ids=lambda value: value if "\n" not in value else "",
)
def test_what_is_not_understood_is_named(read, text, named):
    table = read(text, GLOBE if "lat," in text else POINT)
    assert (table.value.tolist(), table.fate.tolist()) == ([1], [0])
    assert [named in warning for warning in table.warnings] == [True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"time,wind (Bft)\n{T},8", "Bft"),
        (f"# units: degC\n# units: degF\ntime,air\n{T},1", "degF.*degC"),
        (f"time,air (degC)\n{T},1\n# units: degF\n{T},1", "degC.*degF"),
        (f"# time zone: UTC\n# Times are EST\ntime,air\n{T},1", "different time zones"),
        (f"time,air\n{T},1\n# time zone: EST\n{T},1", "line 3 gives no zone"),
        (f"date,time,AM/PM,air\n{DAY},13:30,AM,1", "13:30 AM"),
        (f"date,time,AM/PM,air\n{DAY},3:30,PM,1\n{DAY},3:30,noon,1", "line 3.*noon"),
        (f"date,time,AM/PM,air\n{DAY},3:30,PM,1\n{DAY},3:30,,1", "line 3.*AM or PM"),
        (f"time,lat,NS,lon,EW,air\n{T},-3,N,7,W,1", "negative 'lat'"),
        (f"time,lat,NS,lon,EW,air\n{T},3,S,7,W,1\n{T},3,,7,W,1", "line 3, column 'ns'"),
    ],
    ids=lambda value: value if "\n" not in value else "",
)
def test_contradictions_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, GLOBE if "lat," in text else POINT)


def test_stations_do_not_share_a_place_unseen(read):
    site = "site_no\tdatetime\t{0}_00060\n15s\t20d\t14n\n0{0}\t" + T + "\t100\n"
    text, here = site.format(1) + site.format(2), {"lat": 40, "lon": -100}
    with pytest.raises(InputError, match="stations 01, 02"):
        read(text, GLOBE, coordinates=here, variables={"*_00060": "flow"})
    own = {f"{n}_00060": {"variable": "flow", "coordinates": here | {"lat": n}} for n in (1, 2)}
    table = read(text, GLOBE, variables=own)
    assert table.coords["lat"][~np.isnan(table.value)].tolist() == [1, 2]
    table = read(f"time,station,air\n{T},A,1\n{T},B,2", GLOBE, coordinates=here)
    assert "stations A, B" in table.warnings[0]
