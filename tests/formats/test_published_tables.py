"""Tables as agencies, loggers and spreadsheets write them, and what they state of themselves."""

import bz2
import gzip
import io
import lzma
import os
import signal
import sys
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from hpc_e4dvar.config.sources import Sources
from hpc_e4dvar.errors import InputError, RunError, StoppedEarly
from hpc_e4dvar.experiment.stopping import Watch, stopping_at_once
from hpc_e4dvar.formats import packed, readers
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis, Variable

AIR = Grid([Variable("air", [], "K")])
FLOW = Grid([Variable("flow", [], "m3/s")])
SOIL = Grid([Variable("water", [Axis("depth", [0.0, 1.0], "m", "vertical")], "m3 m-3")])
WHEN = "2024-03-01 06:00"
PLAIN = f"time,air\n{WHEN},283.15\n"


@pytest.fixture
def read(tmp_path):
    def read(content, grid=AIR, name="table.txt", **keys):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return readers.read_sources(Sources(files=[path], **{"error": 1} | keys), grid)[0]

    return read


def times(table):
    return [str(time)[5:16] for time in table.time]


def mapped(name):
    return {"variables": {name: "air"}}


TOA5 = '"TOA5","a","CR6","1","os","p","1","T"\n"TIMESTAMP","RECORD","T(1)"\n"TS","RN","Deg C"\n'
TOA5 += '"","","Avg"\n'
#: Each holds 10 °C at 06:00 UTC.
STATED = [
    (f"time,air (degF)\n{WHEN},50\n", {}),
    (f"time,T [°C]\n{WHEN},10\n", mapped("T [°C]")),
    (f"time,T [°C]\n{WHEN},10\n", mapped("T*")),
    (f"TIME,AIR （DEGF）\n{WHEN},50\n", {}),
    (f"# 2. air. In the shade (degC)\ntime,air\n{WHEN},10\n", {}),
    (
        "month,year\n1,2018\ntime(UTC),RH,air\n20240301:0600,5,10\n"
        "\nair: at 2 m (degree Celsius)\n\nA credit\n",
        {},
    ),
    ("DATE (MM/DD/YYYY),MST,air [deg C]\n02/29/2024,23:00,10\n", {}),
    ("Year,DOY,EST,air [deg C]\n2024,61,100,10\n", {}),
    ("year,doy,hour,minute,air\n2024,61,6,0,283.15\n", {}),
    (f"date,LST\n{WHEN},283.15\n", mapped("LST")),
    (f"time,air (wet)\n{WHEN},283.15\n", mapped("air (wet)")),
    (f"# Time zone: UTC (no summer time)\ntime,air\n{WHEN},283.15\n", {}),
    (f"time,air_degF\n{WHEN},50\n", mapped("air_degF")),
    (f"time,air (2 m)\n{WHEN},283.15\n", mapped("air (2 m)")),
    (f"time,air (K)\n{WHEN},10\n", {"units": {"air": "degC"}}),
    (f"time,air,unit\n{WHEN},10,degC\n", {}),
    (f"time,value (degC),units\n{WHEN},10,\n", {}),
    (f"#date time air\n#- - degC\n{WHEN} 10\n", {}),
    (f"time,air\n\n# UTC,degC\n{WHEN},10\n", {}),
    (f"# units: degF\ntime,air\n{WHEN},50\n", {}),
    (f"# air in degF\ntime,air\n{WHEN},50\n", {}),
    (f"time air\n# a remark\n{WHEN} 283.15\n", {}),
    ("time,tz_cd,air\n2024-03-01 00:00,CST,283.15\n", {"time_zone": "+03:00"}),
    ("time,Time Zone,air\n2024-03-01 07:00,Europe/Berlin,283.15\n", {}),
    ("time,utc_offset,air\n2024-03-01 11:30,5.5,283.15\n", {}),
    ("time,tz,air\n2024-03-01 14:00,CST,283.15\n", {"time_zone": "Asia/Shanghai"}),
    ("time (EST),air\n2024-03-01 01:00,283.15\n", {}),
    ("# time zone: UTC-7\ntime,air\n2024-02-29 23:00,283.15\n", {}),
    ("time (hours since 2024-03-01),air\n6,283.15\n", {}),
    ("Date (DD/MM/YYYY),Time,air\n01/03/2024,06:00,283.15\n", {}),
    (f"time,air\n'{WHEN}',283.15\n", {}),
    (f'time,air\n="{WHEN}",283.15\n', {}),
    ("date,air\n45352.25,283.15\n", {}),
    ("date,time,air\n45352,0.25,283.15\n", {}),
    (
        '"Plot Title: 1"\n"#","Date Time, GMT-05:00","Air, °F (LGR S/N: 1)"\n'
        "1,03/01/24 01:00:00 AM,50\n",
        {"date_order": "mdy"},
    ),
    (f'{TOA5}{TOA5}"{WHEN}:00",0,10\n', mapped("T(1)")),
    ("#YY MM DD hh mm ATMP\n#yr mo dy hr mn degC\n2024 03 01 06 00 10\n", mapped("ATMP")),
    ("#YY MM DD hhmm ATMP\n#yr mo dy hrmn degC\n2024 03 01 0600 10\n", mapped("ATMP")),
    ("YY MM DD hh ATMP\n24 03 01 06 10\n", mapped("ATMP") | {"time_zone": "-05:00"}),
    *((pack(PLAIN.encode()), {}) for pack in (gzip.compress, bz2.compress, lzma.compress)),
]


@pytest.mark.parametrize(("content", "keys"), STATED, ids=range(len(STATED)))
def test_what_a_table_states_is_used(read, content, keys):
    table = read(content, **keys)
    assert (table.value.tolist(), times(table)) == ([pytest.approx(283.15)], ["03-01T06:00"])


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (f"time,air (m/s)\n{WHEN},1\n", {}, "m/s"),
        (f"time,air (°Ré)\n{WHEN},1\n", {}, "°Ré"),
        (f"time,air (degF)\n-,degC\n{WHEN},1\n", {}, "degC.*degF"),
        (f"time,air,error (%)\n{WHEN},1,1\n", {}, "errors in 'error' are in '%'"),
        (f"time,tz,air\n{WHEN},IST,1\n", {}, "column 'tz'.*IST"),
        (f"time,tz,air\n{WHEN},EST,1\n{WHEN},,1\n", {}, "line 3, column 'tz'"),
        (f"time (local),air\n{WHEN},1\n", {}, "local.*time_zone"),
        (PLAIN, {"accept_flags": ["G"]}, "columns.flag"),
        ("USW00000001,20240301,TMAX,1,,,S,\nUSW00000002,20240301,TMAX,1,,,S,\n", {}, "station"),
        (gzip.compress(PLAIN.encode())[:-9], {}, "damaged"),
        ('TOA5,a\n"TIME,T\n#x\n#y\n#z\n', {}, "names no columns"),
        (b"PAR1\x15....", {}, "Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_used_is_refused_by_name(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


@pytest.mark.parametrize(
    "content",
    [
        f"time,depth (cm),water,error (%)\n{WHEN},5,0.3,2\n",
        f"time,depth,water,water_error\n-,mm,%,m3/m3\n{WHEN},50,30,0.02\n",
        f"time,depth,value,units,error,error_units\n{WHEN},0.05,0.3,m3/m3,2,%\n",
    ],
)
def test_errors_and_places_have_units_of_their_own(read, content):
    table = read(content, SOIL)
    assert [*table.value, *table.error, *table.coords["depth"]] == pytest.approx([0.3, 0.02, 0.05])


def test_a_clock_without_its_leading_zeros(read):
    table = read("date,time,air\n20240301,15,1\n20240301,115,1\n")
    assert times(table) == ["03-01T00:15", "03-01T01:15"]


def test_codes_for_no_value(read):
    buoy = "#YY MM DD hh mm ATMP\n" + "".join(f"2024 03 01 06 00 {v}\n" for v in ("MM", 999.0, 0))
    logger = TOA5 + "".join(f'"{WHEN}",0,{value}\n' for value in ('"NAN"', -7999, 0))
    for table in (read(buoy, **mapped("ATMP")), read(logger, **mapped("T(1)"))):
        np.testing.assert_array_equal(table.value, [np.nan, np.nan, 273.15])
    assert np.isnan(read(f"# missing value: -9\ntime,air\n{WHEN},-9\n").value[0])


def rdb(series, *rows):
    head = f"# a site\nsite_no,datetime,tz_cd,{series},{series}_cd\n15s,20d,6s,14n,10s\n"
    return (head + "".join(f"1,2024-11-03 01:30,{row}\n" for row in rows)).replace(",", "\t")


def test_usgs_gauges(read):
    text = rdb("1_00060", "EDT,100,A", "EST,Ice,P", "EST,1,P:<")
    table = read(text, FLOW, variables={"*_00060": "flow"})
    assert times(table)[:2] == ["11-03T05:30", "11-03T06:30"]
    np.testing.assert_allclose(table.value[:2], [100 * 0.3048**3, np.nan])
    assert table.fate.tolist() == [0, 0, Fate.FLAGGED_BY_SOURCE]
    table = read(text + rdb("2_00060", "PST,10,P"), FLOW, variables={"2_00060": "flow"})
    np.testing.assert_allclose(table.value, [np.nan] * 3 + [10 * 0.3048**3])
    assert table.line.tolist() == [4, 5, 6, 10]


@pytest.mark.parametrize("has_header", [True, False])
def test_ismn(read, has_header):
    place = "NET  NET  Farm-1  36.60540  -97.48780  322.00  0.00  0.10"
    rows = [("2024/03/01 06:00", "0.1410 G M"), ("2024/03/01 07:00", "0.9000 C02,D01 M")]
    lines = [f"{t}  {rest}" if has_header else f"{t} {t} {place}  {rest}" for t, rest in rows]
    text = "\n".join([f"{place} Probe"] * has_header + lines)
    table = read(text, SOIL, "NET_NET_Farm-1_sm_0.000000_0.100000_Probe_20240301_20240301.stm")
    assert times(table) == ["03-01T06:00", "03-01T07:00"]
    assert (table.value[0], table.coords["depth"][0]) == (0.141, 0.05)
    assert table.fate.tolist() == [0, Fate.FLAGGED_BY_SOURCE]


GHCN = "USW00000001,20240301,TMAX,100,,,S,\nUSW00000001,20240302,TMAX,900,,X,S,\n"


@pytest.mark.parametrize(
    "content",
    [
        GHCN,
        "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME\n" + GHCN,
        "USW00000001202403TMAX  100  S  900 XS" + "-9999   " * 29,
        '"STATION","DATE","TMAX","TMAX_ATTRIBUTES"\n'
        '"U","2024-03-01","  100",",,S"\n"U","2024-03-02","  900",",X,S"\n',
    ],
    ids=["by year", "by station", "dly", "wide"],
)
def test_ghcn(read, content):
    table = read(content, **mapped("TMAX"))
    assert times(table) == ["03-01T00:00", "03-02T00:00"]
    assert table.value[0] == pytest.approx(283.15)
    assert table.fate.tolist() == [0, Fate.FLAGGED_BY_SOURCE]


@pytest.mark.slow
def test_workbooks(read, monkeypatch):
    import openpyxl

    def saved():
        book.save(file := io.BytesIO())
        return file.getvalue()

    book = openpyxl.Workbook()
    book.active.append(["Notes on the time and value"])
    sheet = book.create_sheet("Plot")
    for row in (["Title"], ["time", "depth", "water (%)"], [datetime(2024, 3, 1, 6), 0.125, 0.28]):
        sheet.append(row)
    sheet["C3"].number_format = "0%"
    table = read(saved(), SOIL, decimal=",")
    assert (times(table), table.line[0]) == (["03-01T06:00"], 3)
    assert (table.value[0], table.coords["depth"][0]) == (0.28, 0.125)
    book.copy_worksheet(sheet)["B3"] = 0.5
    with pytest.raises(InputError, match=r"Plot, Plot Copy.*observations\.sheet"):
        read(saved(), SOIL)
    content = saved()
    assert read(content, SOIL, sheet="Plot Copy").coords["depth"][0] == 0.5
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"pip install.*\[xlsx\]"):
        read(content, SOIL)


@pytest.mark.slow
def test_parquet_keeps_every_bit_and_the_zone(read):
    values = np.random.default_rng(0).normal(size=50) * 10.0 ** np.arange(-25, 25)
    index = pd.date_range("2024-03-01 07:00", periods=50, freq="h", tz="Europe/Berlin", name="time")
    table = read(pd.DataFrame({"air": values, "nested": [[1]] * 50}, index).to_parquet())
    np.testing.assert_array_equal(table.value, values)
    assert times(table)[0] == "03-01T06:00"


@pytest.mark.slow
def test_compressed_netcdf(read, tmp_path):
    import xarray

    xarray.Dataset({"step": ("n", [1]), "air": ("n", [280.5])}).to_netcdf(tmp_path / "a.nc")
    content = (tmp_path / "a.nc").read_bytes()
    table = read(bz2.compress(content), name="a.nc.bz2")
    assert (table.value[0], table.source) == (280.5, str(tmp_path / "a.nc.bz2"))
    with pytest.raises(InputError, match=str(tmp_path / "a.nc.gz")):
        read(gzip.compress(content[:200]), name="a.nc.gz")


def test_unpacking_has_a_limit(read, monkeypatch):
    monkeypatch.setattr(packed, "MAX_UNPACKED", 1000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read(gzip.compress(PLAIN.encode() * 100))


def test_files_are_counted_and_found_before_any_is_read(tmp_path):
    (bad := tmp_path / "bad.csv").write_text("no table")
    with pytest.raises(InputError, match="32,768 files"):
        readers.read_sources(Sources().model_copy(update={"files": [bad] * 32_768}), AIR)
    with pytest.raises(InputError, match=r"absent\.csv"):
        readers.read_sources(Sources(files=[bad, tmp_path / "absent.csv"]), AIR)


def test_running_out_of_memory_names_the_file(read, monkeypatch):
    monkeypatch.setattr(readers, "table_text", lambda *_: np.empty(2**58))
    with pytest.raises(RunError, match=r"table\.txt.*out of memory"):
        read(PLAIN)


def test_a_signal_ends_the_reading():
    with Watch().listening(), pytest.raises(StoppedEarly, match="SIGTERM"), stopping_at_once():
        os.kill(os.getpid(), signal.SIGTERM)
