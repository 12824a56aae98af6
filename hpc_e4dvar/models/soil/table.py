"""The soil column under the weather in a user's own table."""

import re
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import ValidationError

from hpc_e4dvar.config.explain import explain
from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.formats.headings import TIME_NAMES, time_columns
from hpc_e4dvar.formats.mapping import blank_missing
from hpc_e4dvar.formats.text.captions import ending
from hpc_e4dvar.formats.text.exports import table_text
from hpc_e4dvar.grid.names import find, listing
from hpc_e4dvar.grid.units import conversion
from hpc_e4dvar.models.soil.columns import VAPOUR, Columns
from hpc_e4dvar.models.soil.layers import DRIEST, LAYERS, STEP_SECONDS
from hpc_e4dvar.models.soil.textures import FIELD_CAPACITY_SUCTION, find_texture
from hpc_e4dvar.models.soil.weather import Periods, implausible

#: Each quantity's units, its units as a total over a period, and the range that weather keeps to.
_QUANTITIES = {
    "precipitation": ("mm s-1", "mm", 0.0, 2000.0),
    "temperature": ("degC", None, -90.0, 60.0),
    "radiation": ("W m-2", "J m-2", -50.0, 1500.0),
}
_DEFAULT_UNITS = {"precipitation": "mm", "temperature": "degC", "radiation": "W m-2"}
#: A kilogram of water on a square metre is a millimetre deep.
_WATER_MASS = re.compile(r"^kg[ .]?(/ ?m\^?[2²]|m(\^|\*\*)?-2)")
_SECOND = np.timedelta64(1, "s")
_MAX_YEARS = 200


class SoilTable(Columns):
    """A freely draining column under the weather in the delimited file `forcing`.

    `columns` and `units` say where and how it gives time, precipitation, temperature and
    radiation. A row's time `stamp` is the start or the end of the period that it covers. The
    other keys on reading are those of `[observations]`. `initial` is the first guess in m³/m³.
    """

    def __init__(
        self,
        forcing: Path,
        *,
        columns: dict[str, str | list[str]] | None = None,
        units: dict[str, str] | None = None,
        stamp: Literal["start", "end"] = "start",
        texture: str = "loam",
        porosity: float | None = None,
        initial: float | None = None,
        date_order: str | None = None,
        time_zone: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        missing: list[float | str] | float | str | None = None,
    ) -> None:
        keys = {"columns": columns, "units": units, "missing": missing, "decimal": decimal}
        keys |= {"date_order": date_order, "time_zone": time_zone, "encoding": encoding}
        keys["sheet"] = sheet
        try:
            reading = Reading.model_validate(keys)
        except ValidationError as error:
            raise InputError(explain(error, Reading, keys, "model")) from None
        for key, value in (("porosity", porosity), ("initial", initial)):
            if value is not None and not DRIEST < value <= 1:
                raise InputError(f"model.{key}: {value} is out of range. Give it in m3/m3, as 0.3.")
        soil = find_texture(texture)
        soil = replace(soil, porosity=porosity or soil.porosity)
        self._initial = initial or soil.moisture_at(FIELD_CAPACITY_SUCTION)
        if self._initial > soil.porosity:
            raise InputError(f"model.initial: it is above the porosity, {soil.porosity}. Lower it.")

        self._source = str(forcing)
        self.notes: list[str] = []
        try:
            time, line, quantities = _read(forcing, reading)
        except InputError as error:  # the readers name the keys of their usual section
            raise InputError(
                re.sub(r"(?<=\s)observations\.(?=[a-z])", "model.", str(error))
            ) from None
        rows, seconds, number = self._periods(time, line, quantities)
        start = time[rows[0]] - seconds * _SECOND * (stamp == "end")
        values = [
            self._converted(name, numbers[rows], own_units, seconds)
            for name, (numbers, own_units) in quantities.items()
        ]
        self.notes += implausible(seconds, *values)
        weather = Periods(self._source, start, seconds, number).forcing(*values)
        self.notes += weather.notes
        self.start_time = start.astype(datetime).replace(tzinfo=UTC)
        self._rain, self._demand = (_per_step(v, seconds) for v in (weather.rain, weather.demand))
        self.last_step = len(self._rain)
        super().__init__(soil, drains=True, vapour=VAPOUR)

    def initial_state(self) -> np.ndarray:
        """The same moisture in every layer, (10,)."""
        return np.full(LAYERS, self._initial)

    def forcing(self, step: int) -> tuple[np.ndarray, float]:
        """Rain with snowmelt, (1,), and potential evapotranspiration, in m/s."""
        if not 0 <= step < self.last_step:
            raise InputError(
                f"{self._source}: the forcing covers steps 0 to {self.last_step}, so the model "
                f"cannot advance from step {step}. Run fewer windows, or add rows."
            )
        return self._rain[step : step + 1], self._demand[step]

    def _periods(
        self, time: np.ndarray, line: np.ndarray, quantities: dict[str, tuple[np.ndarray, str]]
    ) -> tuple[np.ndarray, int, np.ndarray]:
        """The rows to use in order, the commonest interval in seconds, and each one's period."""
        table = np.array([numbers for numbers, _ in quantities.values()])
        order = np.lexsort((*table, np.isnan(table).sum(axis=0), time))
        timed = order[~np.isnat(time[order])]
        rows = timed[np.unique(time[timed], return_index=True)[1]]
        for count, what in (
            (len(order) - len(timed), "have no time"),
            (len(timed) - len(rows), "repeat the time of a row that is at least as complete"),
        ):
            if count:
                self.notes.append(f"{count:,} of the forcing's rows {what}, and were left out.")
        if len(rows) < 2:
            raise InputError(f"{self._source}: the forcing needs rows for at least two times.")
        elapsed = (time[rows] - time[rows[0]]) / _SECOND
        gaps, counts = np.unique(np.rint(np.diff(elapsed)), return_counts=True)
        seconds = int(gaps[counts.argmax()])
        if seconds < 60 or 86_400 % seconds or elapsed[-1] < STEP_SECONDS:
            raise InputError(
                f"{self._source}: most rows are {seconds:,} s apart. Give a row for each day, or "
                "for each part of a day down to a minute, and check model.date_order."
            )
        number = np.rint(elapsed / seconds).astype(np.int64)
        # The slack lets days be 23 and 25 hours long where clocks change.
        astray = (np.abs(elapsed / seconds - number) > 0.34) | (np.diff(number, prepend=-1) == 0)
        if astray.any():
            raise InputError(
                f"{self._source}, line {line[rows[astray.argmax()]]}: most rows are {seconds:,} s "
                "apart, and this one lies between them. Give the table one interval."
            )
        if elapsed[-1] > _MAX_YEARS * 366 * 86_400 or len(rows) < number[-1] / 20:
            widest = int(np.diff(elapsed).argmax())
            raise InputError(
                f"{self._source}, lines {line[rows[widest]]} and {line[rows[widest + 1]]}: the "
                f"rows must span at most {_MAX_YEARS} years and cover a twentieth of that time, "
                "and these two are furthest apart. Check their dates."
            )
        return rows, seconds, number

    def _converted(self, name: str, numbers: np.ndarray, units: str, seconds: int) -> np.ndarray:
        """In mm, °C or W/m², with NaN for values that weather cannot have."""
        rate, total, lowest, highest = _QUANTITIES[name]
        known = _WATER_MASS.sub("mm", units)
        if convert := conversion(known, rate):
            values = convert(numbers)
        elif total and (convert := conversion(known, total)):
            values = convert(numbers) / seconds
        else:
            raise InputError(
                f"{self._source}: '{units}' is no unit of {name} that is known here. Set "
                f'model.units.{name} to one such as "{_DEFAULT_UNITS[name]}".'
            )
        values = values * seconds if name == "precipitation" else values
        impossible = (values < lowest) | (values > highest)
        if impossible.any() and impossible.sum() > np.count_nonzero(~np.isnan(values)) / 2:
            raise InputError(
                f"{self._source}: most {name} values, such as {numbers[impossible][0]:g}, are "
                f"impossible in '{units}'. Set model.units.{name}, or model.missing for a code."
            )
        if impossible.any():
            self.notes.append(f"{impossible.sum():,} impossible {name} values count as missing.")
        return np.where(impossible, np.nan, values)


def _read(
    path: Path, reading: Reading
) -> tuple[np.ndarray, np.ndarray, dict[str, tuple[np.ndarray, str]]]:
    """Each row's time and line, and each quantity's numbers with their units."""
    # These load pandas, which the other soil models do without.
    from hpc_e4dvar.formats.text.clock import sheet_times
    from hpc_e4dvar.formats.text.numerals import read_numbers
    from hpc_e4dvar.formats.text.parts import whole_time
    from hpc_e4dvar.formats.text.sheet import Sheet

    given, units = reading.columns or {}, reading.units or {}
    for key, names, valid in (("columns", given, ["time"]), ("units", units, [])):
        for name in set(names).difference(valid, _QUANTITIES):
            hint = suggest(name, [*valid, *_QUANTITIES])
            raise InputError(f"model.{key}.{name}: there is no such key. {hint}")
    wanted = {
        role: np.atleast_1d(given.get(role, role)).tolist() for role in ("time", *_QUANTITIES)
    }
    expected = [name.strip().lower() for names in wanted.values() for name in names]
    text = table_text(path, reading)
    sheet = Sheet(str(path), text, [*expected, *TIME_NAMES], reading.missing or ())
    if "time" not in given:
        wanted["time"] = time_columns(sheet.names) or ["time"]

    def column(role: str, name: str) -> str:
        found = find(name, sheet.names)
        if found is None:
            hint = suggest(name, sheet.names)
            hint = hint if hint.endswith("?") else f"It has {listing(sheet.names)}."
            raise sheet.error(f"there is no column '{name}'. {hint} Set model.columns.{role}.")
        sheet.refuse_repeated([found])
        return found

    clock = [column("time", name) for name in wanted.pop("time")]
    chosen = {role: column(role, name) for role, (name,) in wanted.items()}
    if "time" not in given:
        spare = [name for name in sheet.names if name not in (*clock, *chosen.values())]
        clock = whole_time(sheet, clock, spare, reading)
    time = sheet_times(sheet, clock, reading)
    numbers, quantities = read_numbers(sheet, list(chosen.values()), [], reading.decimal), {}
    blank_missing(reading, numbers.values())
    for role, name in chosen.items():
        stated = units.get(role) or sheet.units.get(name) or _units_in(wanted[role][0])
        if not stated and conversion(ending(name), _DEFAULT_UNITS[role]):
            stated = ending(name)
        values = np.where(np.isin(numbers[name], sheet.codes), np.nan, numbers[name])
        quantities[role] = values, stated or _DEFAULT_UNITS[role]
    return time, sheet.line, quantities


def _units_in(name: str) -> str | None:
    """What a column's name has in its last brackets, as in "Rain (in)"."""
    found = re.findall(r"[(\[]([^()\[\]]+)[)\]]", name)
    return found[-1].strip() if found else None


def _per_step(rates: np.ndarray, seconds: int) -> np.ndarray:
    """The mean over each whole step of `rates`, which hold for periods of `seconds`."""
    step = int(STEP_SECONDS)
    part = int(np.gcd(seconds, step))
    fine, count = np.repeat(rates, seconds // part), step // part
    return fine[: len(fine) // count * count].reshape(-1, count).mean(axis=1)
