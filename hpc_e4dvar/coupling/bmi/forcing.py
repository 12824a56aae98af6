"""The tables of `model.inputs`, as a number for each step in the model's own units."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpc_e4dvar.config.fields import split_reference
from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.arrays.table import read_column
from hpc_e4dvar.formats.references import References
from hpc_e4dvar.formats.text.decoding import read_text
from hpc_e4dvar.grid.units import conversion, is_unit

if TYPE_CHECKING:
    from hpc_e4dvar.formats.text.sheet import Sheet

_COUNT = re.compile(r"[-+]?\d{1,7}(?:[.,]\d*)?")
#: What tables commonly hold in place of a missing value, whether or not they say so.
_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999)
_SECOND = np.timedelta64(1, "s")


@dataclass(frozen=True)
class Forcing:
    """The `values` that `key` names, with the `units` and `times` that their file states."""

    key: str
    column: str
    values: np.ndarray
    units: str
    times: np.ndarray | None = None

    def converted(self, units: str, notes: list[str]) -> np.ndarray:
        """The values in the model's `units`."""
        if not self.units:
            return self.values
        if convert := conversion(self.units, units):
            return convert(self.values)
        stated = f"{self.key}: '{self.column}' is in '{self.units}'"
        if units and is_unit(units) and is_unit(self.units):
            raise InputError(
                f"{stated}, which cannot be converted to the model's '{units}'. Give the column "
                "in such units."
            )
        why = f"the model's are '{units}'" if units else "the model states no units"
        notes.append(f"{stated} and {why}, so its numbers are given as they stand.")
        return self.values

    def series(
        self, units: str, start: datetime | None, seconds: float | None, notes: list[str]
    ) -> np.ndarray:
        """A number for each step, for a model that has these `units` and this clock."""
        first = 0 if self.times is None else self._first_row(self.times, start, seconds, notes)
        values = self.converted(units, notes)[first:]
        if not (known := np.isfinite(values)).all():
            row = first + known.argmin() + 1
            raise InputError(f"{self.key}: '{self.column}' has no number in row {row}.")
        stated = self.values[first:]
        is_code = np.isin(stated.astype(np.float32), np.array(_CODES, np.float32))
        if len(rest := stated[~is_code]) and (far := stated < rest.min() - np.ptp(rest)).any():
            raise InputError(
                f"{self.key}: '{self.column}' is {stated[far][0]:g} in row "
                f"{first + far.argmax() + 1}, far below its other values, which looks like a code "
                "for a missing one. Fill the gap, or change its last digit if it is a real value."
            )
        return values

    def _first_row(
        self, times: np.ndarray, start: datetime | None, seconds: float | None, notes: list[str]
    ) -> int:
        first, begins = 0, f"{self.key}: its table begins at {times[0].astype('M8[s]')}"
        if (back := times[1:] < times[:-1]).any():
            raise InputError(
                f"{self.key}: row {back.argmax() + 2} is earlier than the one before. Sort the "
                "table by time."
            )
        if start and seconds:
            start = start.astimezone(UTC).replace(tzinfo=None) if start.tzinfo else start
            steps = (times - np.datetime64(start, "us")) / _SECOND / seconds
            if (at_start := abs(steps) < 1e-3).any():
                first = int(at_start.argmax())
            elif abs(steps[0] - 1) < 1e-3:
                notes.append(f"{begins}, so each row is taken to have the time of its step's end.")
            else:
                raise InputError(
                    f"{begins}, and has no row for the model's start, {start.isoformat()}. Add "
                    "the rows, or set model.start_time."
                )
        else:
            notes.append(
                f"{begins}, but the model has no dates, so the first row serves the first step. "
                "Set model.start_time to have this checked."
            )
        gaps = np.diff(times[first:]) / _SECOND
        due = seconds or (gaps[0] if len(gaps) else 0.0)
        # Steps of no stated length may be months or years.
        slack = 3.0 * 86400 if not seconds and due >= 28 * 86400 else 1e-3 * due
        if (wrong := ~(abs(gaps - due) <= slack) | (gaps <= 0)).any():
            row = int(wrong.argmax())
            raise InputError(
                f"{self.key}: row {first + row + 2} comes {gaps[row]:g} s after the one before, "
                f"but a step takes {due:g} s. Give the table one row for each step."
            )
        return first


def read_inputs(
    inputs: Mapping[str, str], template: Path | None, notes: list[str]
) -> dict[str, Forcing]:
    """The columns that `model.inputs` names."""
    found = {}
    with References(0, notes) as files:
        for name, reference in inputs.items():
            key = f"model.inputs.{name}"
            path, column = split_reference(key, reference, template or Path())
            inside = template and path and ".." not in path.parts[len(template.parts) :]
            if not (template and path and column and inside and path.is_relative_to(template)):
                raise InputError(f'{key}: write "file:column", for a table in model.template.')
            try:
                if files.format(path) not in ("netcdf", "hdf5"):
                    found[name] = _from_table(key, path, column, notes)
                elif (stated := files.read(path, column, key)).moves or stated.values.ndim != 1:
                    raise InputError(f"'{column}' is not a table's column, with a row a step.")
                else:
                    found[name] = Forcing(key, column, stated.values.astype(float), stated.units)
                if not np.isfinite(found[name].values).any():
                    raise InputError(f"'{column}' has no numbers.")
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
    return found


def _from_table(key: str, path: Path, column: str, notes: list[str]) -> Forcing:
    sheet, name, values = read_column(path, column)
    values = np.where(np.isin(values, sheet.codes), np.nan, values)
    times = _times(sheet, name) if len(values) else None
    if times is None and len(values):
        # The reader passes over empty rows, and here only its place says when a row is due.
        lines = read_text(path).split("\n")
        for number in np.setdiff1d(np.arange(sheet.header.line + 1, sheet.line[-1]), sheet.line):
            line = lines[number - 1]
            if not line.strip(' \t\r,;"') and (len(sheet.names) == 1 or line.strip()):
                raise InputError(f"line {number} of {path} has no number. Fill it or remove it.")
    notes += [warning for warning in sheet.warnings if warning not in notes]
    return Forcing(key, column, values, sheet.units.get(name, ""), times)


def _times(sheet: "Sheet", column: str) -> np.ndarray | None:
    """The rows' dates, if they have any. Rows that are merely counted must be so evenly."""
    from hpc_e4dvar.formats.headings import time_columns
    from hpc_e4dvar.formats.text.clock import sheet_times
    from hpc_e4dvar.formats.text.numerals import read_numbers
    from hpc_e4dvar.formats.text.parts import whole_time

    others = [name for name in sheet.names if name != column]
    if not (names := time_columns(others) or ["step"] * ("step" in others)):
        return None
    cells = sheet.text(names[:1])[names[0]].cells
    is_dated = len(names) > 1 or " since " in sheet.units[names[0]]
    if not is_dated and all(map(_COUNT.fullmatch, cells)):
        gaps = np.diff(read_numbers(sheet, names, [], None)[names[0]])
        if len(gaps) and (wrong := (gaps <= 0) | (abs(gaps - gaps[0]) > gaps[0] / 4)).any():
            raise InputError(
                f"'{names[0]}' does not rise evenly at line {sheet.line[wrong.argmax() + 1]} of "
                f"{sheet.source}. Give the table one row for each step."
            )
        return None
    spare = [name for name in others if name not in names]
    try:
        times = sheet_times(sheet, whole_time(sheet, names, spare, Reading()), Reading())
    except InputError as error:
        why = re.split(r"\. [^.]*observations\.", str(error))[0].rstrip(".")
        raise InputError(f"{why}. Write its times as in 2020-01-31T06:00Z.") from None
    if (absent := np.isnat(times)).any():
        raise InputError(f"line {sheet.line[absent.argmax()]} of {sheet.source} has no time.")
    return times
