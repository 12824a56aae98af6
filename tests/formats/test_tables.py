"""Tables as people save them give the same result as clean ones, or a clear message."""

import csv
import io
from dataclasses import fields
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpc_e4dvar.config.sources import Sources
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats import contents
from hpc_e4dvar.formats.readers import read_sources
from hpc_e4dvar.formats.text import decoding as text
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis, Clock, Variable
from hpc_e4dvar.observations.locate import locate

DEPTH = Axis("depth", [0.0, 0.5, 1.0], "m", "vertical")
GRID = Grid([Variable("heat", [DEPTH], "K"), Variable("water", [DEPTH], "m3 m-3")])
CLOCK = Clock(np.datetime64("2024-01-01"), 3600.0)
CLEAN = """\
time,site,variable,depth,value,error
2024-01-02 06:00,Zürich,heat,0.25,1275.25,0.5
2024-01-15 12:00,São Paulo,water,0.5,0.31,0.02
2024-02-03 18:00,Oslo,heat,1,,0.5
2024-02-20 00:00,Cape Town,water,0.1,-0.125,0.25
"""
HEADER, *ROWS = CLEAN.splitlines()
SMALLEST = "step,index,value,error\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, **keys):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sources(Sources(files=[path], **keys), GRID)[0]

    return read


def lines(*parts):
    return "\n".join(parts) + "\n"


def timed(*cells):
    return lines("time,index,value,error", *(f'"{cell}",0,1.5,1' for cell in cells))


def test_a_clean_table_is_read_as_written(read):
    table = read(CLEAN)
    assert table.line.tolist() == [2, 3, 4, 5]
    assert table.variable.tolist() == ["heat", "water", "heat", "water"]
    assert table.time[1] == np.datetime64("2024-01-15T12:00")
    np.testing.assert_array_equal(table.value, [1275.25, 0.31, np.nan, -0.125])
    np.testing.assert_array_equal(table.error, [0.5, 0.02, 0.5, 0.25])
    np.testing.assert_array_equal(table.coords["depth"], [0.25, 0.5, 1, 0.1])


SAVED = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "grouped digits": CLEAN.replace(",", ";").replace(".", ",").replace("1275", "1.275"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", " | "),
    "whitespace": CLEAN.replace(",,", ",NA,")
    .replace("o P", "o_P")
    .replace("e T", "e_T")
    .replace(",", "  "),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "upper case": CLEAN.upper(),
    "padded": CLEAN.replace(",", " , "),
    "quoted": lines(*('"' + row.replace(",", '","') + '"' for row in (HEADER, *ROWS))),
    "title": "Station export: time, value and error\n\n" + CLEAN,
    "comments": lines("# by hand", HEADER, ROWS[0], "# sensor changed", *ROWS[1:], "# end"),
    "commented header": "# " + CLEAN,
    "units row": lines(HEADER, "UTC,,,m,,", *ROWS),
    "dashes for units": lines(HEADER, "-,-,-,-,-,-", *ROWS),
    "failed formula": CLEAN.replace(",,", ",#DIV/0!,"),
    "full-width name": CLEAN.replace("heat", "ｈｅａｔ."),
    "blank rows": lines("", HEADER, "", ROWS[0], ",,,,,", *ROWS[1:], "  "),
    "repeated header": lines(HEADER, *ROWS[:2], HEADER, *ROWS[2:]),
    "unsorted": lines(HEADER, *ROWS[::-1]),
    "row numbers": lines("," + HEADER, *(f"{i},{row}" for i, row in enumerate(ROWS))),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "line break in a cell": CLEAN.replace("Cape Town", '"Cape\nTown, ""ZA"""'),
    "missing word": CLEAN.replace(",,", ",#N/A,"),
    "minus sign": CLEAN.replace("-0.125", "−0.125"),
    "fortran exponent": CLEAN.replace("1275.25", "1.27525D+03"),
    "date and time": lines("date," + HEADER, *(row.replace(" ", ",", 1) for row in ROWS)),
    "timestamp": CLEAN.replace("time", "Timestamp"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_table_equals_the_clean_one(read, name):
    expected, found = (locate([read(content)], GRID, CLOCK) for content in (CLEAN, SAVED[name]))
    for field in fields(expected):
        if field.name != "line":
            np.testing.assert_array_equal(getattr(found, field.name), getattr(expected, field.name))


def test_lines_count_titles_comments_and_blank_rows(read):
    table = read(lines("Title", HEADER, "UTC,,,m,,", ROWS[0], "", "# note", ROWS[1]))
    assert table.line.tolist() == [4, 7]


def test_a_row_with_labels_like_column_names_is_no_header(read):
    table = read(
        lines("time,period,variable,value", "2024-01-01 06:00,day,heat,1"),
        error=1,
        coordinates={"depth": 0},
    )
    assert table.value.tolist() == [1]


def test_a_header_alone_is_a_table_of_no_observations(read):
    assert len(locate([read(HEADER), read(SMALLEST)], GRID, CLOCK)) == 0


def test_a_code_page_can_be_named(read):
    content = "шаг,index,value,error\n1,0,2,1\n".encode("cp1251")
    assert read(content, encoding="cp1251", columns={"step": "шаг"}).step.tolist() == [1]


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.text('ab ,;"\n', max_size=6),
)
def test_numbers_come_back_to_the_last_bit(read, values, delimiter, mark, quoting, note):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, quoting=quoting)
    writer.writerow(["step", "note", "index", "value", "error"])
    writer.writerows([1, note, 0, repr(x).replace(".", mark), f"0{mark}5"] for x in values)
    assert read(file.getvalue()).value.tolist() == values


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-14T15:30:00Z",
        "2024-03-14 15:30:00.000000000",
        "2024-03-14T17:00+01:30",
        "2024-03-14 08:30 -0700",
        "2024-03-14_15:30:00",
        "2024/3/14  15:30 UTC",
        "14.03.2024 15.30",
        "3/14/2024 3:30\u202fPM",
        "14-Mar-24 15:30",
        "Thu, 14 Mar 2024 15:30:00 GMT",
        "March 14th, 2024 at 3:30 p.m.",
        "202403141530",
        "20240314T153000Z",
    ],
)
def test_date_spellings(read, cell):
    assert read(timed(cell, "NA")).time.tolist() == [datetime(2024, 3, 14, 15, 30), None]


@given(
    st.lists(st.datetimes(datetime(1800, 1, 1), datetime(2200, 1, 1)), min_size=1, max_size=6),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f", "%d/%m/%Y %I:%M:%S,%f %p", "%B %d %Y %H:%M:%S.%f"]),
)
def test_any_time_comes_back(read, times, form):
    cells = [time.strftime(form) for time in times]
    assert read(timed(*cells), date_order="dmy").time.tolist() == times


@pytest.mark.parametrize(
    ("cells", "keys", "expected"),
    [
        (["01/02/2024", "13/02/2024"], {}, "2024-02-01"),
        (["01/02/2024", "02/13/2024"], {}, "2024-01-02"),
        (["02/02/2024"], {}, "2024-02-02"),
        (["01/02/24"], {"date_order": "mdy"}, "2024-01-02"),
        (["2024-02-29 24:00"], {}, "2024-03-01"),
        (["2024-07-01 12:00"], {"time_zone": "Europe/Berlin"}, "2024-07-01T10"),
        (["2024-01-01 12:00"], {"time_zone": "Europe/Berlin"}, "2024-01-01T11"),
        (["2024-01-01 12:00"], {"time_zone": "UTC-7"}, "2024-01-01T19"),
        (["2024-01-01 12:00Z"], {"time_zone": "-07:00"}, "2024-01-01T12"),
        (["1704067200"], {"units": {"time": "seconds since 1970-01-01"}}, "2024-01-01"),
        (["1.5"], {"units": {"time": "days since 2024-1-1"}, "time_zone": "+02"}, "2024-01-02T10"),
    ],
)
def test_settings_and_evidence_settle_times(read, cells, keys, expected):
    assert read(timed(*cells), **keys).time[0] == np.datetime64(expected)


@pytest.mark.parametrize(
    ("names", "cells", "keys"),
    [
        ("Year,Month,Day,Hour", "2024,3,4,5", {}),
        ("y,m,d,h,n", "2024.0,3,4,5,0", {"columns": {"time": list("ymdhn")}}),
        ("date,hour", "2024-03-04,5", {}),
        ("Tag,Uhr", "20240304,0500", {"columns": {"time": ["Tag", "Uhr"]}}),
        ("date,time", "2024-03-04 00:00:00,5:00 AM", {}),
    ],
)
def test_a_time_in_several_columns(read, names, cells, keys):
    table = read(lines(f"{names},index,value,error", f"{cells},0,1,1"), **keys)
    assert table.time[0] == np.datetime64("2024-03-04T05")


BAD = [
    ("", {}, "empty"),
    (b"PK\x03\x04....", {}, "workbook.*Export"),
    (b"\x1f\x8b\x08\x00", {}, "compressed file is damaged"),
    (bytes(range(256)), {}, "binary"),
    (SMALLEST.encode() + b"1,0,2,1 # \x81\n", {}, "line 2: .*observations.encoding"),
    (SMALLEST, {"encoding": "latin-99"}, "'latin-99' is not a text encoding"),
    ("1,0,2.5,0.1\n", {}, "line 1: .*no header"),
    ("1,0,2,1\n" + SMALLEST + "1,0,2,1\n", {}, "line 1: .*above the header"),
    ("step,index,valeu,error\n", {}, "line 1: .*no column 'value'.*'valeu'"),
    ("stpe,index,value,error\n", {}, "line 1: .*no column 'step'.*'stpe'"),
    ("step,index,value\n1,0,2\n", {}, "no column 'error'.*observations.error"),
    ("step,index,value,error,witheld\n", {}, "line 1: .*'witheld'.*Did you mean 'withheld'"),
    ("step,index,value,Value,error\n", {}, "line 1: .*'value' is repeated"),
    ("step,depth,value,error\n1,0,2,1\n", {}, "no column 'variable' or 'index'"),
    ("step,variable,z,value,error\n1,heat,0,2,1\n", {}, "no column 'depth'.*columns.depth"),
    (SMALLEST + "1,0,2,1\n1,0,2\n", {}, "line 3: .*has 3 cells.*'error'"),
    (SMALLEST + "1,0,2,5,1\n", {}, "line 2: .*has 5 cells.*quote"),
    (SMALLEST + '1,0,"2,1\n', {}, "line 2: a quote"),
    (SMALLEST + "1,0,2,1\n\n2,0,2.5 K,1\n", {}, "line 4, column 'value': '2.5 K' is not a number"),
    (SMALLEST + "1,0,M,1\n", {}, "line 2, column 'value'.*observations.missing"),
    (SMALLEST + "1,0,True,1\n", {}, "line 2, column 'value'.*not a number"),
    (SMALLEST + "1.5,0,2,1\n", {}, "line 2, column 'step'.*whole number"),
    (SMALLEST + '1,0,"1,234",1\n', {}, "line 2, column 'value'.*1.234 or 1234.*decimal"),
    ("step;index;value;error\n1;0;2,5;1\n2;0;2.5;1\n", {}, "line 3.*one decimal mark"),
    ("step,index,value,error,withheld\n1,0,2,1,maybe\n", {}, "line 2, column 'withheld'.*true"),
    (timed("01/02/2024"), {}, "line 2, column 'time'.*day or the month first.*date_order"),
    (timed("13/02/24"), {}, "line 2, column 'time'.*day, month or year.*date_order"),
    (timed("13/02/2024", "02/13/2024"), {}, "line 3, .*contradicts line 2"),
    (timed("02/13/2024"), {"date_order": "dmy"}, "line 2, .*change observations.date_order"),
    (timed("2024-01-01", "2023-02-29"), {}, "line 3, .*not a date and time that exists"),
    (timed("2024-01-01 24:01"), {}, "line 2, .*not a date and time that exists"),
    (timed("2024-01-01 13:00 PM"), {}, "line 2, .*not a date and time that exists"),
    (timed("2024-01-01 12:00 CST"), {}, "line 2, .*offset such as"),
    (timed("1701010112"), {}, "line 2, .*observations.units.time"),
    (timed("2024-10-27 02:30"), {"time_zone": "Europe/Berlin"}, "line 2, .*clocks change"),
    (timed("3"), {"units": {"time": "days"}}, "column 'time'.*hours since"),
]


@pytest.mark.parametrize(("content", "keys", "message"), BAD, ids=[case[2] for case in BAD])
def test_a_bad_table_is_explained(read, content, keys, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read(content, **keys)


@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.text(',;"\n#.-e9 \0é', max_size=3))))
def test_a_damaged_table_is_read_or_refused_by_name(read, edits):
    content = CLEAN
    for position, new in edits:
        content = content[:position] + new + content[position + 1 :]
    try:
        table = read(content)
        outcome = len(locate([table], GRID, CLOCK)) == len(table.line)
    except InputError as error:
        outcome = "table.csv" in str(error)
    assert outcome


@pytest.mark.parametrize(("name", "message"), [("absent.csv", "no such file"), ("", "a folder")])
def test_what_is_not_a_file_is_explained(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        read_sources(Sources(files=[tmp_path / name]), GRID)


def test_an_oversized_file_is_refused_unread(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit for a text file is 2 GiB"):
        read_sources(Sources(files=[path]), GRID)


def test_too_many_observations_are_refused(read, monkeypatch):
    monkeypatch.setattr(contents, "MAX_OBSERVATIONS", 3)
    with pytest.raises(InputError, match="4 observations are more than the limit of 3"):
        read(CLEAN)
