"""Soil forcing from a user's table."""

from datetime import UTC, datetime

import numpy as np
import pytest
from launching import EXAMPLES
from numpy.testing import assert_allclose
from setups import write_table

import hpc_e4dvar
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.models.soil import SoilTable
from hpc_e4dvar.models.soil.weather import makkink

HEADER = "time,precipitation,temperature,radiation"
ROWS = [("2020-06-12", 25.4, 20, 200), ("2020-06-13", 0, 10, 100), ("2020-06-14", 12.7, 15, 250)]


@pytest.fixture
def table(tmp_path):
    return lambda rows=ROWS, header=HEADER: write_table(tmp_path / "weather.csv", header, rows)


def series(model):
    """(steps, 2): rain in mm for each step, and demand."""
    return np.array([(1.8e6 * r[0], d) for r, d in map(model.forcing, range(model.last_step))])


def test_a_days_weather_is_spread_over_its_steps(table):
    model = SoilTable(table())
    assert (model.start_time, model.notes) == (datetime(2020, 6, 12, tzinfo=UTC), [])
    daily = [(rain / 48, makkink(air, sun)) for _, rain, air, sun in ROWS]
    assert_allclose(series(model), np.repeat(daily, 48, axis=0))
    assert SoilTable(table(), stamp="end", time_zone="-02:00").start_time == datetime(
        2020, 6, 11, 2, tzinfo=UTC
    )
    with pytest.raises(InputError, match="covers steps 0 to 144"):
        model.forcing(144)


def test_short_periods_are_added_up(table):
    rows = [(f"2020-06-12 00:{10 * n:02}", n, 20, 100) for n in range(6)]
    assert_allclose(series(SoilTable(table(rows)))[:, 0], [3, 12])


def test_a_spreadsheets_export_in_other_units_gives_the_same(table, tmp_path):
    path = tmp_path / "export.csv"
    path.write_text(
        "Station 7\n\nDay;Rain (in);Air [°F];Sun\n"
        "14.06.2020;0,5;59;21,6\n12.06.2020;1;68;17,28\n13.06.2020;0;50;8,64\n",
        encoding="utf-16",
    )
    names = ("day", "Rain (in)", "Air [°F]", "SUN")
    columns = dict(zip(HEADER.split(","), names, strict=True))
    model = SoilTable(path, columns=columns, units={"radiation": "MJ/m2"})
    assert_allclose(series(model), series(SoilTable(table())))


def test_gaps_are_filled_and_reported(table):
    rows = [*ROWS, ("2020-06-14", "", 15, 250), ("2020-06-16", -99, "M", 9999), ("", 1, 1, 1)]
    model = SoilTable(table([*rows, ("2020-06-17", 1, 18, 100)]), missing=["M", -99])
    assert_allclose(series(model)[::48, 0] * 48, [25.4, 0, 12.7, 0, 0, 1])
    assert_allclose(series(model)[3 * 48, 1], makkink(16, 200))
    for words in (
        "1 of the forcing's rows have no time",
        "1 of the forcing's rows repeat",
        "1 impossible radiation",
        "no row for 1 of 6 days",
        "Precipitation is missing or flagged in 2 of 6 days (longest gap 2 d)",
    ):
        assert any(words in note for note in model.notes), words


def test_a_long_gap_keeps_the_seasons(table):
    days = np.arange(731)
    sun = 200 - 150 * np.cos(2 * np.pi * days / 365.25)
    rows = [(np.datetime64("2019-01-01") + n, 0, 10, sun[n] if n > 300 else "") for n in days]
    model = SoilTable(table(rows))
    assert_allclose(series(model)[::48, 1], makkink(10, sun), rtol=0.02)
    assert "taken from other years" in model.notes[0]


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        (ROWS, {"columns": {"radiation": "sun"}}, "no column 'sun'.*model.columns.radiation"),
        (ROWS, {"columns": {"precip": "x"}}, "Did you mean 'precipitation'"),
        (ROWS, {"units": {"radiation": "mm"}}, "no unit of radiation"),
        (ROWS, {"units": {"temperature": "K"}}, "impossible in 'K'"),
        (ROWS, {"time_zone": "Mars"}, "model.time_zone"),
        (ROWS, {"initial": 0.9}, "above the porosity"),
        (ROWS[:1], {}, "at least two times"),
        ([*ROWS, ("2020-06-15 12:00", 0, 0, 0)], {}, "line 5: .* lies between"),
        ([*ROWS, ("2120-06-15", 0, 0, 0)], {}, "lines 4 and 5"),
        ([("01/02/2020", 0, 0, 0), ("02/02/2020", 0, 0, 0)], {}, "model.date_order"),
        ([(*row[:3], "") for row in ROWS], {}, "every solar radiation value is missing"),
    ],
)
def test_bad_input_is_named(table, rows, keys, message):
    with pytest.raises(InputError, match=message):
        SoilTable(table(rows), **keys)


@pytest.mark.slow
def test_scan_drives_ten_years(data, tmp_path):
    path = data / "stations" / "scan-2136-daily.csv"
    changes = {"model.forcing": path, "observations.files": [path], "ensemble.size": 6}
    changes |= {"window.steps": 960, "output.every": 960}
    summary = hpc_e4dvar.run(EXAMPLES / "scan/config.toml", tmp_path, overrides=changes).summary
    assert summary["windows"] == -(-3653 // 20)
    assert summary["observations"] == {"assimilated": 10912, "withheld": 7272, "missing_value": 81}
    assert all(fit["analysis"] < fit["free"] for fit in summary["fit"].values())
    assert "488 of 3,653 days" in summary["notes"][-1]


@pytest.mark.parametrize(
    ("row", "doubted"),
    [
        ("2,25,255", []),
        ("2,-20,22", []),
        ("2,25,22", ["radiation"]),
        ("2,25,530", ["radiation"]),
        ("2,55,255", ["temperature"]),
        ("0.002,25,255", ["precipitation"]),
    ],
)
def test_forcing_in_implausible_units_is_warned_of(tmp_path, row, doubted):
    rows = "".join(f"2024-06-{day:02},{row}\n" for day in range(1, 21))
    (path := tmp_path / "site.csv").write_text("time,precipitation,temperature,radiation\n" + rows)
    assert [note.split("model.units.")[1][:-1] for note in SoilTable(path).notes] == doubted
