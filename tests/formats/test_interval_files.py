"""How tables, keys and CF say that values are means or sums."""

import netCDF4
import pytest

from hpc_e4dvar.config.sources import Sources
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.readers import read_sources
from hpc_e4dvar.formats.table import Statistic
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Variable

GRID = Grid([Variable("q", units="mm/h"), Variable("t", units="K")])
DAY = {"statistic": "mean", "length": "1 day", "stamp": "start"}


def spans(table):
    """Each row's statistic, and its start and end as steps or hours."""
    ends = table.time if table.step is None else table.step
    if table.start is None:
        return None
    shown = [
        a if a.dtype.kind == "f" else a.astype("M8[h]").astype(str) for a in (table.start, ends)
    ]
    names = [Statistic(number).name.lower() for number in table.statistic]
    return list(zip(names, *(a.tolist() for a in shown), strict=True))


@pytest.fixture
def text(tmp_path):
    def read(*lines, **keys):
        (tmp_path / "o.csv").write_text("\n".join(lines) + "\n")
        return read_sources(Sources(files=[tmp_path / "o.csv"], error=1.0, **keys), GRID)[0]

    return read


@pytest.fixture
def cf(tmp_path):
    def read(methods, bounds=((0, 24),), **keys):
        with netCDF4.Dataset(tmp_path / "o.nc", "w") as file:
            file.createDimension("time", 1), file.createDimension("side", 2)
            time = file.createVariable("time", "f8", "time")
            time.units, time[:] = "hours since 2020-01-01", 12
            if bounds:
                time.bounds = "edges"
                file.createVariable("edges", "f8", ("time", "side"))[:] = bounds
            for name, method in zip("qt", methods, strict=False):
                variable = file.createVariable(name, "f8", "time")
                variable.cell_methods, variable[:] = method, 1
        return read_sources(Sources(files=[tmp_path / "o.nc"], error=1.0, **keys), GRID)[0]

    return read


def test_columns(text):
    table = text("start,end,statistic,q", "0,4,Mean,1", "4,6,sum,2", "7,7,,3")
    assert spans(table) == [("mean", 0, 4), ("sum", 4, 6), ("point", 7, 7)]
    columns = {"start": "From", "end": "To"}
    table = text(
        "From,To,q", "2020-01-01,2020-01-03,1", columns=columns, interval={"statistic": "sum"}
    )
    assert spans(table) == [("sum", "2020-01-01T00", "2020-01-03T00")]


@pytest.mark.parametrize(
    ("length", "stamp", "zone", "start", "end"),
    [
        ("1 day", "start", None, "2020-03-29T00", "2020-03-30T00"),
        ("6 h", "middle", None, "2020-03-28T21", "2020-03-29T03"),
        ("120 min", "end", None, "2020-03-28T22", "2020-03-29T00"),
        ("1 month", "end", None, "2020-02-29T00", "2020-03-29T00"),
        ("1 day", "start", "Europe/Berlin", "2020-03-28T23", "2020-03-29T22"),
    ],
)
def test_a_key_for_a_whole_file(text, length, stamp, zone, start, end):
    keys = {"statistic": "mean", "length": length, "stamp": stamp}
    table = text("time,q", "2020-03-29,1", interval=keys, time_zone=zone)
    assert spans(table) == [("mean", start, end)]


def test_a_key_for_one_column(text):
    keys = {"statistic": "sum", "length": 3, "stamp": "end"}
    variables = {"q": {"variable": "q", "interval": keys}, "t": "t"}
    assert spans(text("step,q,t", "5,1,280", variables=variables)) == [
        ("sum", 2, 5),
        ("point", 5, 5),
    ]


@pytest.mark.parametrize(
    ("lines", "keys", "message"),
    [
        (["start,end,q", "0,4,1"], {}, "line 2: 'q' has an interval but no statistic"),
        (["start,end,statistic,q", "0,4,max,1"], {}, "is the 'max' of its interval"),
        (["start,end,statistic,q", "4,0,sum,1"], {}, "line 2: the interval ends before"),
        (["step,q", "4,1"], {"interval": DAY}, "must be a number of steps"),
        (["step,q", "4,1"], {"interval": {"statistic": "sum"}}, "no start and end"),
        (["time,q", "2020-01-01,1"], {"interval": DAY | {"length": "3 m"}}, "not a duration"),
        (["start,end,statistic,q", "0,4,sum,1"], {"units": {"q": "mm/day"}}, "of a rate"),
        (["start,end,statistic,t", "0,4,sum,1"], {"units": {"t": "degC"}}, "another zero"),
    ],
)
def test_what_cannot_be_simulated_is_refused(text, lines, keys, message):
    with pytest.raises(InputError, match=message):
        text(*lines, **keys)


def test_half_a_statement_gives_a_warning(text, cf):
    for table, words in (
        (text("step,start,end,q", "2,0,4,1"), "'start' and 'end' are not used"),
        (text("step,statistic,q", "2,mean,1"), "not over what intervals"),
        (cf(["time: mean"], None), "not over what intervals"),
        (cf(["time: maximum"], None), "cannot be simulated"),
    ):
        assert spans(table) is None
        assert words in " ".join(table.warnings)


def test_cell_methods(cf):
    day, noon = ("2020-01-01T00", "2020-01-02T00"), ("2020-01-01T12",) * 2
    assert spans(cf(["area: mean time: sum (interval: 1 hr)"])) == [("sum", *day)]
    assert spans(cf(["lat: time: mean"], [(24, 0)])) == [("mean", *day)]
    assert spans(cf(["time: mean", "area: mean"])) == [("mean", *day), ("point", *noon)]
    assert spans(cf(["time: point"])) is None
    assert spans(cf(["time: mean"], interval={"statistic": "point"})) is None
    assert spans(cf([""], interval={"statistic": "sum"})) == [("sum", *day)]
    for method in ("time: maximum", "time: mean within days time: mean over days"):
        with pytest.raises(InputError, match="only a mean or a sum"):
            cf([method])
