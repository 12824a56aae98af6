"""The USCRN reader, and the soil model that a station's file drives."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.table import Fate, Table
from hpc_e4dvar.formats.uscrn import POSITIONS, read_station
from hpc_e4dvar.models.soil import SoilStation
from hpc_e4dvar.models.soil.layers import THICKNESS
from hpc_e4dvar.models.soil.weather import makkink, rain_and_melt, station_forcing

START = datetime(2020, 2, 28, tzinfo=UTC)
AIR, RAIN, SUN, SUN_FLAG, MOISTURE, SOIL_TEMPERATURE = 9, 12, 13, 14, 28, 33


@pytest.fixture
def rows():
    """Three made-up days across a leap day, as (72, 38) cells of text."""
    cells = np.full((72, 38), "0", dtype=object)
    for hour, row in enumerate(cells):
        end = START + timedelta(hours=hour + 1)
        row[:8] = f"01234 {end:%Y%m%d %H%M %Y%m%d %H%M} 2.622 -100.00 40.00".split()
        row[[AIR, RAIN, SUN, 19]] = f"{5 + hour % 24}.5", "0.4", f"{10 * (hour % 24)}", "C"
        row[MOISTURE:] = "0.210 0.220 0.230 0.240 0.250 6.0 7.0 8.0 9.0 10.0".split()  # noqa: SIM905
    return cells


@pytest.fixture
def save(tmp_path):
    def write(rows, separator=" ", newline="\n", encoding="utf-8"):
        path = tmp_path / "station.txt"
        path.write_bytes("".join(separator.join(row) + newline for row in rows).encode(encoding))
        return path

    return write


def assert_is_the_made_up_record(record):
    hours = np.arange(72)
    assert_array_equal(record.time, np.datetime64("2020-02-28T01") + hours)
    assert_array_equal(record.air_temperature, 5.5 + hours % 24)
    assert_array_equal(record.precipitation, np.full(72, 0.4))
    assert_array_equal(record.radiation, 10 * (hours % 24))
    assert_array_equal(record.soil_moisture, [[0.21, 0.22, 0.23, 0.24, 0.25]] * 72)
    assert_array_equal(record.soil_temperature, [[6, 7, 8, 9, 10]] * 72)


@pytest.mark.parametrize("separator", ["   ", ",", ";", "\t"])
@pytest.mark.parametrize(
    ("newline", "encoding"), [("\n", "ascii"), ("\r\n", "utf-8-sig"), ("\n\n", "utf-16")]
)
def test_reads_any_separator_and_encoding(rows, save, separator, newline, encoding):
    assert_is_the_made_up_record(read_station(save(rows, separator, newline, encoding)))


def test_reads_a_spreadsheets_decimal_commas_and_lost_zeros(rows, save):
    cells = [
        [cell.replace(".", ",") if "." in cell else cell.lstrip("0") or "0" for cell in row]
        for row in rows
    ]
    assert_is_the_made_up_record(read_station(save(cells, ";")))


def test_a_header_lets_columns_be_dropped_and_moved(rows, save):
    names, columns = list(POSITIONS)[::-1], list(POSITIONS.values())[::-1]
    assert_is_the_made_up_record(read_station(save([["Farm"], names, *rows[:, columns]], ",")))


def test_rows_are_sorted_and_a_repeated_hour_keeps_its_most_complete_row(rows, save):
    partial = rows[5].copy()
    partial[AIR] = "-9999.0"
    record = read_station(save([partial, *rows[::-1]]))
    assert_is_the_made_up_record(record)
    assert record.line[0] == 73
    assert "repeat an hour" in record.notes[0]


def test_missing_flagged_and_impossible_values_become_nan(rows, save):
    rows[1, AIR], rows[2, SUN], rows[3, SUN_FLAG] = "-9999.0", "-99999", "3"
    rows[4, MOISTURE], rows[5, MOISTURE + 1] = "-99.000", "1.700"
    record = read_station(save(rows))
    assert np.flatnonzero(np.isnan(record.air_temperature)).tolist() == [1]
    assert np.flatnonzero(np.isnan(record.radiation)).tolist() == [2, 3]
    assert np.argwhere(np.isnan(record.soil_moisture)).tolist() == [[4, 0], [5, 1]]
    (note,) = record.notes
    assert "SOIL_MOISTURE_10" in note
    assert "line 6" in note


@pytest.mark.parametrize(
    ("column", "text", "message"),
    [
        (0, "56789", "WBANNO .* one station"),
        (1, "20200230", "UTC_DATE .* not a date"),
        (2, "0130", "UTC_TIME .* not a whole hour"),
        (RAIN, "wet", "P_CALC is 'wet'"),
        (37, "", "the row has 37 columns"),
    ],
)
def test_a_bad_cell_is_refused_with_its_line(rows, save, column, text, message):
    rows[6, column] = text
    with pytest.raises(InputError, match=f"station.txt, line 7: {message}"):
        read_station(save(rows))


def test_moisture_in_percent_is_refused(rows, save):
    rows[:, MOISTURE] = "21.0"
    with pytest.raises(InputError, match=r"SOIL_MOISTURE_5 .* units"):
        read_station(save(rows))


def test_another_kind_of_file_is_refused(save):
    with pytest.raises(InputError, match="USCRN hourly02"):
        read_station(save([["<html>Not found</html>"]]))


def test_gaps_in_the_forcing_are_filled_and_reported(rows, save):
    complete = station_forcing(read_station(save(rows)))
    rows[30:34, AIR], rows[40, RAIN], rows[45, SUN_FLAG] = "-9999.0", "-9999.0", "3"
    filled = station_forcing(read_station(save(np.delete(rows, [26, 27], axis=0))))
    assert complete.notes == []
    assert_allclose(filled.demand, complete.demand)
    assert np.flatnonzero(filled.rain == 0).tolist() == [26, 27, 40]
    absent, rain, air, sun = filled.notes
    assert "no row for 2 of 72 hours" in absent
    assert "3 of 72 hours (longest gap 2 h), and was taken as 0" in rain
    assert "6 of 72 hours (longest gap 4 h), and was interpolated" in air
    assert sun.startswith("Solar radiation is missing or flagged in 3 of 72")


def test_makkink_at_20_degrees():
    # Δ = 1.447 and γ = 0.673 hPa/K, and 1 mm/day takes 28.4 W/m².
    expected = 0.65 * 1.447 / (1.447 + 0.673) * 200 / 28.4
    assert makkink(20, 200) * 86400e3 == pytest.approx(expected, rel=2e-3)


def test_snow_lies_until_it_melts():
    temperature = np.array([8.0, -5, -5, 0, 8, 8, 8, 8])
    precipitation = np.array([0.3, 1.5, 1, 0, 0, 0.2, 0, 0])
    assert_allclose(rain_and_melt(precipitation, temperature), [0.3, 0, 0, 0, 1, 1.2, 0.5, 0])


def test_an_hours_rain_falls_in_the_two_steps_before_its_time(rows, save):
    rows[:, RAIN], rows[3, RAIN] = "0.0", "3.6"
    model = SoilStation(save(rows))
    assert (model.start_time, model.last_step) == (START, 144)
    assert_allclose([model.forcing(step)[0][0] for step in range(5, 9)], [0, 1e-6, 1e-6, 0])
    with pytest.raises(InputError, match="covers steps 0 to 144"):
        model.advance(model.initial_state()[None], 140, 5)


def test_readings_are_assimilated_withheld_or_set_aside(rows, save):
    rows[1, MOISTURE], rows[1, SOIL_TEMPERATURE + 1] = "-99.000", "-0.4"
    table = Table(**SoilStation(save(rows), error=0.03).own_observations())
    used, withheld = Fate.ASSIMILATED, Fate.WITHHELD
    assert table.coords["depth"][:5].tolist() == [0.05, 0.1, 0.2, 0.5, 1.0]
    assert table.fate[:5].tolist() == [used, withheld, used, withheld, used]
    assert table.fate[5:7].tolist() == [Fate.MISSING_VALUE, Fate.FROZEN_SOIL]
    assert (table.error == 0.03).all()


def test_withheld_readings_do_not_reach_the_model(rows, save):
    first = SoilStation(save(rows))
    rows[:, [MOISTURE + 1, MOISTURE + 3]] = "0.600"
    second = SoilStation(save(rows))
    ends = [model.advance(model.initial_state()[None], 0, 144) for model in (first, second)]
    assert_array_equal(*ends)


@pytest.mark.parametrize(
    ("absent", "assimilated"), [([2, 3, 4], [0.05]), ([0], [0.2, 1.0]), ([0, 2, 4], [0.1])]
)
def test_uses_whichever_depths_the_file_has(rows, save, absent, assimilated):
    rows[:, MOISTURE + np.array(absent)] = "-99.000"
    model = SoilStation(save(rows))
    table = Table(**model.own_observations())
    assert np.unique(table.coords["depth"][table.fate == Fate.ASSIMILATED]).tolist() == assimilated
    assert np.isfinite(model.initial_state()).all()
    assert "no usable soil moisture at" in model.notes[0]


def test_porosity_rises_to_hold_a_wet_stations_readings(rows, save):
    rows[:, MOISTURE + 4] = "0.523"
    model = SoilStation(save(rows))
    assert model.variables[0].upper == 0.53
    assert "raised from 0.451 to 0.53" in model.notes[0]


def test_a_single_hour_is_enough_to_run(rows, save):
    model = SoilStation(save(rows[:1]))
    assert np.isfinite(model.advance(model.initial_state()[None], 0, model.last_step)).all()


@pytest.mark.parametrize(
    ("columns", "text", "message"),
    [
        (slice(MOISTURE, SOIL_TEMPERATURE), "-99.000", "no soil moisture at any depth"),
        (slice(SOIL_TEMPERATURE, None), "-3.0", "only for frozen soil"),
        (RAIN, "-9999.0", "every precipitation value is missing"),
    ],
)
def test_a_file_that_cannot_drive_the_model_says_why(rows, save, columns, text, message):
    rows[:, columns] = text
    with pytest.raises(InputError, match=message):
        SoilStation(save(rows))


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("station", None, "needs a station's hourly file"),
        ("texture", "sandy lome", "Did you mean 'sandy loam'"),
        ("assimilate", [5], "no sensor at 5 m"),
        ("assimilate", [], "empty"),
        ("withhold", [0.05], "only one of them"),
        ("error", 0, "out of range"),
    ],
)
def test_bad_arguments_are_refused_by_name(rows, save, key, value, message):
    with pytest.raises(InputError, match=f"model.{key}: .*{message}"):
        SoilStation(**{"station": save(rows), key: value})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "separator"), [("2025-NV_Mercury_3_SSW", None), ("2021-NM_Socorro_20_N", ",")]
)
def test_a_real_station_year_is_read_and_conserves_water(data, name, separator):
    path = data / "stations" / f"CRNH0203-{name}.txt"
    moisture = np.loadtxt(path, delimiter=separator, usecols=range(28, 33))
    assert_array_equal(read_station(path).soil_moisture, np.where(moisture < 0, np.nan, moisture))

    model = SoilStation(path)
    before = model.initial_state()[None]
    after, budget = model.advance_with_budget(before.copy(), 0, model.last_step)
    net = budget.rain - budget.runoff - budget.drainage - budget.evaporation
    assert_allclose((after - before) @ THICKNESS, net[0], atol=1e-12)
    assert_allclose(1000 * budget.rain, np.nansum(read_station(path).precipitation), rtol=0.02)


def test_the_real_mercury_file_reports_its_gap(data):
    model = SoilStation(data / "stations" / "CRNH0203-2025-NV_Mercury_3_SSW.txt")
    assert ["in 4 of 8,760 hours" in note for note in model.notes] == [True] * 3


def test_the_real_newton_file_has_rain_and_no_soil_moisture(data):
    path = data / "stations" / "CRNH0203-2021-GA_Newton_8_W.txt"
    assert np.nansum(read_station(path).precipitation) == pytest.approx(1414, abs=1)
    with pytest.raises(InputError, match="has no soil moisture at any depth"):
        SoilStation(path)


@pytest.mark.parametrize(
    ("form", "separator"),
    [
        ("202406{:02}", ",,,"),
        ("'202406{:02}'", " "),
        ('="202406{:02}"', ","),
        ("6/{}/2024", ","),
        ("{}.06.24", ";"),
        ("{}-Jun-24", "\t"),
        ("4544{}", ","),
    ],
)
def test_dates_and_separators_as_spreadsheets_leave_them(tmp_path, form, separator):
    days = (4, 5) if form[0] == "4" else (1, 2)
    rows = [["1", form.format(day), "0100", *["0"] * 10, str(day), *["0"] * 24] for day in days]
    (path := tmp_path / "station.txt").write_text("\n".join(map(separator.join, rows)))
    record = read_station(path)
    assert record.time.astype(str).tolist() == ["2024-06-01T01:00:00", "2024-06-02T01:00:00"]
    assert record.radiation.tolist() == list(days)
