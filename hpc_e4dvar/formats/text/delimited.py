"""Reading delimited text: long, with one observation to a row, or wide, with one to a cell."""

import re
from pathlib import Path

import numpy as np

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.formats.contents import (
    INTERVAL_ROLES,
    ROLES,
    Contents,
    check_count,
    mapped,
    stated_units,
)
from hpc_e4dvar.formats.headings import TIME_NAMES, TIME_PARTS, Headings
from hpc_e4dvar.formats.intervals import set_bounds, states_interval, unused_bounds
from hpc_e4dvar.formats.shares import everywhere, numbered
from hpc_e4dvar.formats.table import Fate, Table
from hpc_e4dvar.formats.text.clock import sheet_times
from hpc_e4dvar.formats.text.hints import column_units, warn_of_units
from hpc_e4dvar.formats.text.labels import sheet_labels
from hpc_e4dvar.formats.text.numerals import read_numbers
from hpc_e4dvar.formats.text.parts import warn_of_parts, whole_time
from hpc_e4dvar.formats.text.places import apply_hemispheres, check_stations
from hpc_e4dvar.formats.text.quality import sheet_flags, warn_of_flags
from hpc_e4dvar.formats.text.sheet import Column, Sheet, is_missing
from hpc_e4dvar.grid.state import Grid

_MAX_WARNINGS = 20
_STEP = re.compile(r"[-+]?\d{1,7}(?:[.,]\d*)?")
_TRUE = ("true", "t", "yes", "y", "1")
_FALSE = ("false", "f", "no", "n", "0")


def read_delimited(
    path: Path, text: str, reading: Reading, grid: Grid, piece: str | None = None
) -> Contents:
    """The observations in `text`, which was read from `path`, or in a `piece` below that head.

    `step` and `index` come back as whole floats, so that they can be NaN.
    """
    sheet = Sheet(str(path), text, _expected(reading, grid), reading.missing or (), piece)
    reading = _with_defaults(reading, sheet)
    headings = Headings(f"{path}, line {sheet.header.line}", sheet.names, reading, grid)
    headings.check_slips()
    roles, values = headings.roles, headings.values
    errors = [headings.error_column(name) for name in values]
    sheet.refuse_repeated([*roles.values(), *headings.time, *headings.places, *values, *errors])
    check_count(sheet.source, sheet.count * len(values))

    required = [*values, *filter(None, errors)]
    required += [roles[role] for role in ("step", "index") if role in roles]
    # Beside an index, a column that is named like an axis may be a mere label.
    optional = headings.places if "index" in roles else []
    required += [name for name in headings.places if name not in optional]
    numbers = read_numbers(sheet, required, optional, reading.decimal)
    for role in ("step", "index"):
        if role in roles:
            _check_whole(sheet, role, roles[role], numbers[roles[role]])

    check_stations(sheet, headings, numbers, reading)
    units = column_units(sheet, headings, reading, grid)
    apply_hemispheres(sheet, numbers, units, reading, grid, roles.values())

    flags = [roles["withheld"]] if "withheld" in roles else []
    groups = [roles["group"]] if "group" in roles else []
    cells = sheet.text([*flags, *groups], own=True)
    fate = np.full(len(sheet.line), Fate.ASSIMILATED, dtype=np.int8)
    for name in flags:
        fate[_flags(cells[name])] = Fate.WITHHELD
    clock = headings.time
    if clock and not mapped("time", reading):
        spare = [name for name in sheet.unread() if name not in (*clock, *roles.values())]
        clock = whole_time(sheet, clock, spare, reading)
    time = sheet_times(sheet, clock, reading) if clock else None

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
    table.value[np.isin(table.value, sheet.codes)] = np.nan
    labels, codes = sheet_labels(sheet, headings, units, table.error, reading, grid)
    contents = Contents(table, labels, codes, units, None, sheet.names, headings.is_wide)
    contents.flag, contents.good_flags = sheet_flags(sheet, headings, table, reading)
    if "statistic" in roles:
        (column,) = sheet.text([roles["statistic"]]).values()
        words = ["" if is_missing(cell) else cell for cell in column.cells]
        contents.methods = each(np.array(words, dtype=object)[column.codes])
    if {"start", "end"} <= set(roles):
        if headings.is_bounded or contents.methods is not None or states_interval(reading):
            start, end = map(each, _bounds(sheet, [roles["start"], roles["end"]], reading))
            set_bounds(contents, start, end)
        else:
            table.warnings.append(unused_bounds(sheet.source))
    # Whatever is still unread, and looks as if it bears on the observations, is named.
    if time is not None:
        warn_of_parts(sheet, clock, time, reading)
    warn_of_flags(sheet, headings)
    warn_of_units(sheet)
    table.warnings += sheet.warnings[:_MAX_WARNINGS]
    if (more := len(sheet.warnings) - _MAX_WARNINGS) > 0:
        table.warnings.append(f"{sheet.source}: {more} more warnings like these are left out.")
    return contents


def _bounds(sheet: Sheet, names: list[str], reading: Reading) -> list[np.ndarray]:
    """The columns `names` as steps, if all are numbers too short to be dates, or else as times."""
    cells = [cell for column in sheet.text(names, own=True).values() for cell in column.cells]
    is_counted = stated_units("time", reading) or any(" since " in sheet.units[n] for n in names)
    if not is_counted and everywhere(all(_STEP.fullmatch(c) or is_missing(c) for c in cells)):
        numbers = read_numbers(sheet, names, [], reading.decimal)
        for name in names:
            _check_whole(sheet, "step", name, numbers[name])
        return [numbers[name] for name in names]
    return [sheet_times(sheet, [name], reading) for name in names]


def _expected(reading: Reading, grid: Grid) -> list[str]:
    """The names by which the header is known."""
    given = [name for role in reading.columns or {} for name in mapped(role, reading)]
    given += [own.error for own in (reading.variables or {}).values() if isinstance(own.error, str)]
    names = (
        *given,
        *ROLES,
        *INTERVAL_ROLES,
        *TIME_NAMES,
        "date time",
        *TIME_PARTS[:3],
        *(reading.variables or ()),
    )
    return list(dict.fromkeys(name.strip().lower() for name in (*names, *grid.variables)))


def _with_defaults(reading: Reading, sheet: Sheet) -> Reading:
    """`reading`, with the columns that the file's publisher defines."""
    roles = {role: name for role, name in sheet.form.roles.items() if not mapped(role, reading)}
    return reading.model_copy(update={"columns": roles | (reading.columns or {})})


def _check_whole(sheet: Sheet, role: str, name: str, values: np.ndarray) -> None:
    fractional = np.flatnonzero(values > np.floor(values))
    if len(fractional):
        column = sheet.text([name], own=True)[name]
        instead = "a 'time' column" if role == "step" else "coordinates"
        raise column.error(
            column.codes[fractional[0]], f"is not a whole number. Round it, or use {instead}."
        )


def _groups(column: Column) -> np.ndarray:
    codes = numbered(column.cells)
    return np.where([is_missing(cell) for cell in column.cells], -1, codes)[column.codes]


def _flags(column: Column) -> np.ndarray:
    flags = np.zeros(len(column.cells), dtype=bool)
    for position, cell in enumerate(column.cells):
        word = re.sub(r"(?<=^[01])[.,]0*$", "", cell.lower())
        if word not in _TRUE + _FALSE and not is_missing(cell):
            raise column.error(position, "is not true or false. Write true/false, yes/no or 1/0.")
        flags[position] = word in _TRUE
    return flags[column.codes]
