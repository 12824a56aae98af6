"""Reading delimited text: long, with one observation to a row, or wide, with one to a cell."""

import re
from pathlib import Path

import numpy as np

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.formats.contents import (
    ROLES,
    Contents,
    Label,
    check_count,
    mapped,
    observed_times,
    stated_units,
)
from hpc_e4dvar.formats.headings import TIME_NAMES, TIME_PARTS, Headings
from hpc_e4dvar.formats.table import Fate, Table
from hpc_e4dvar.formats.text.dates import read_times
from hpc_e4dvar.formats.text.labels import read_labels
from hpc_e4dvar.formats.text.numerals import read_numbers
from hpc_e4dvar.formats.text.sheet import Column, Sheet, is_missing
from hpc_e4dvar.formats.times import TimeScale
from hpc_e4dvar.grid.state import Grid

_TRUE = ("true", "t", "yes", "y", "1")
_FALSE = ("false", "f", "no", "n", "0")


def read_delimited(path: Path, text: str, reading: Reading, grid: Grid) -> Contents:
    """The observations in `text`, which was read from `path`.

    `step` and `index` come back as whole floats, so that they can be NaN.
    """
    sheet = Sheet(str(path), text, _expected(reading, grid), reading.missing or ())
    headings = Headings(f"{path}, line {sheet.header.line}", sheet.names, reading, grid)
    headings.check_slips()
    roles, values = headings.roles, headings.values
    errors = [headings.error_column(name) for name in values]
    sheet.refuse_repeated([*roles.values(), *headings.time, *headings.places, *values, *errors])
    check_count(sheet.source, len(sheet.line) * len(values))

    since = stated_units("time", reading) if len(headings.time) == 1 else None
    required = [*values, *filter(None, errors), *(headings.time if since else ())]
    required += [roles[role] for role in ("step", "index") if role in roles]
    # Beside an index, a column that is named like an axis may be a mere label.
    optional = headings.places if "index" in roles else []
    required += [name for name in headings.places if name not in optional]
    numbers = read_numbers(sheet, required, optional, reading.decimal)
    for role in ("step", "index"):
        if role in roles:
            _check_whole(sheet, role, roles[role], numbers[roles[role]])

    labelled = [] if headings.is_wide else [roles[r] for r in ("variable", "units") if r in roles]
    flags = [roles["withheld"]] if "withheld" in roles else []
    groups = [roles["group"]] if "group" in roles else []
    wanted = [*labelled, *flags, *groups, *(() if since else headings.time)]
    cells = sheet.text(wanted, verbatim=labelled)
    fate = np.full(len(sheet.line), Fate.ASSIMILATED, dtype=np.int8)
    for name in flags:
        fate[_flags(cells[name])] = Fate.WITHHELD
    time = None
    if since:
        scale = TimeScale(f"{path}, column '{headings.time[0]}'", since)
        time = observed_times(numbers[headings.time[0]], scale, reading)
    elif headings.time:
        time = read_times([cells[name] for name in headings.time], reading)

    def each(column: np.ndarray) -> np.ndarray:
        return np.tile(column, len(values)) if len(values) > 1 else column

    shared = {r: each(numbers[roles[r]]) for r in ("step", "index") if r in roles}
    no_error = np.full(len(fate), np.nan)
    table = Table(
        source=sheet.source,
        line=each(sheet.line),
        value=np.concatenate([numbers[name] for name in values]),
        error=np.concatenate([numbers[name] if name else no_error for name in errors]),
        fate=each(fate),
        step=shared.get("step"),
        time=None if time is None else each(time),
        index=shared.get("index"),
        coords={name: each(numbers[name]) for name in headings.places if name in numbers},
        group=each(_groups(cells[groups[0]])) if groups else None,
    )
    labels = [
        Label(name, sheet.units.get(name, ""), error is not None, not headings.is_wide)
        for name, error in zip(values, errors, strict=True)
    ]
    codes = np.repeat(np.arange(len(values), dtype=np.int16), len(fate))
    if labelled:
        variable, units = (cells.get(roles.get(role, "")) for role in ("variable", "units"))
        labels, codes = read_labels(labels[0], variable, units)
    flag = None
    if "flag" in roles:
        column = sheet.text([roles["flag"]])[roles["flag"]]
        marks = ["" if is_missing(cell) else cell for cell in column.cells]
        flag = each(np.array(marks, dtype=object)[column.codes])
    return Contents(table, labels, codes, sheet.units, flag, sheet.names, headings.is_wide)


def _expected(reading: Reading, grid: Grid) -> list[str]:
    """The names by which the header is known."""
    given = [name for role in reading.columns or {} for name in mapped(role, reading)]
    names = (*given, *ROLES, *TIME_NAMES, *TIME_PARTS[:3], *(reading.variables or ()))
    return list(dict.fromkeys(name.strip().lower() for name in (*names, *grid.variables)))


def _check_whole(sheet: Sheet, role: str, name: str, values: np.ndarray) -> None:
    fractional = np.flatnonzero(values > np.floor(values))
    if len(fractional):
        column = sheet.text([name])[name]
        instead = "a 'time' column" if role == "step" else "coordinates"
        raise column.error(
            column.codes[fractional[0]], f"is not a whole number. Round it, or use {instead}."
        )


def _groups(column: Column) -> np.ndarray:
    codes = np.unique(np.array(column.cells, dtype=object), return_inverse=True)[1]
    return np.where([is_missing(cell) for cell in column.cells], -1, codes)[column.codes]


def _flags(column: Column) -> np.ndarray:
    flags = np.zeros(len(column.cells), dtype=bool)
    for position, cell in enumerate(column.cells):
        word = re.sub(r"(?<=^[01])[.,]0*$", "", cell.lower())
        if word not in _TRUE + _FALSE and not is_missing(cell):
            raise column.error(position, "is not true or false. Write true/false, yes/no or 1/0.")
        flags[position] = word in _TRUE
    return flags[column.codes]
