"""Turning a file's names and units into the model's, as the configuration directs."""

import contextlib
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.formats.contents import (
    INTERVAL_ROLES,
    ROLES,
    Contents,
    axes_of,
    fixed_time,
    set_time,
    stated_units,
)
from hpc_e4dvar.formats.flags import rejected
from hpc_e4dvar.formats.groups import Group, grouped, to_units
from hpc_e4dvar.formats.intervals import set_intervals, sum_conversion
from hpc_e4dvar.formats.positions import coordinates_of, places_on
from hpc_e4dvar.formats.shares import distinct
from hpc_e4dvar.formats.table import Fate, Statistic, Table
from hpc_e4dvar.grid.levels import OWN_LEVEL
from hpc_e4dvar.grid.names import find, listing, spellings
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.units import Conversion, conversion
from hpc_e4dvar.grid.variables import Variable


def check_keys(reading: Reading, grid: Grid, section: str) -> None:
    """Refuse names in `reading`, the table `section`, that mean nothing to the model."""
    axes = [name for axis in axes_of(grid) for name in spellings(axis)]
    variables = list(grid.variables)
    is_timed = fixed_time(reading) is not None
    checks = [
        ("columns", list(reading.columns or {}), [*ROLES, *INTERVAL_ROLES, "flag", *axes]),
        ("units", list(reading.units or {}), ["time", *variables, *axes]),
        ("coordinates", list(reading.coordinates or {}), axes + ["time"] * is_timed),
    ]
    for name, series in (reading.variables or {}).items():
        target = [series.variable] if series.variable else []
        checks.append((f'variables."{name}"', target, variables))
        checks.append((f'variables."{name}".coordinates', list(series.coordinates or {}), axes))
    for key, given, valid in checks:
        for name in given:
            if find(name, valid) is None:
                raise InputError(
                    f"{section}.{key}: the model has nothing called '{name}'. "
                    f"{suggest(name, set(valid))}"
                )


def to_model(contents: Contents, reading: Reading, grid: Grid) -> Table:
    """The table of `contents`, whose arrays it reuses, in the model's names and units."""
    table = contents.table
    if time := fixed_time(reading):
        set_time(table, time)
    blank_missing(reading, (table.value, table.error), table.coords.values())
    if contents.flag is not None:
        table.fate[rejected(contents, contents.flag, reading)] = Fate.FLAGGED_BY_SOURCE
    groups = grouped(contents, reading, grid)
    coords: dict[str, np.ndarray] = {}
    for group in groups:
        if group.variable:
            keys = group.series.interval or reading.interval
            set_intervals(contents, group.rows, group.label.name, keys, reading.time_zone)
        for part, is_sum in _sums_apart(table, group):
            _convert_values(contents, part, reading, is_sum)
        for axis in coordinates_of(contents, group, reading, grid):
            places = places_on(contents, group, axis, reading, grid)
            if places is not None:
                if axis.name not in coords:
                    coords[axis.name] = np.full(len(table.value), np.nan)
                coords[axis.name][group.rows] = places
        if level := grid.levels.get(group.variable.name if group.variable else ""):
            own = coords.setdefault(OWN_LEVEL, np.full(len(table.value), np.nan))
            places = places_on(contents, group, level.axis, reading, grid)
            own[group.rows] = np.nan if places is None else places
    unused = {name: own for name, own in table.coords.items() if find(name, coords) is None}
    table = replace(table, coords={**unused, **coords})
    if not all(group.label.is_column and not group.series.variable for group in groups):
        table.variable = np.empty(len(table.value), dtype=object)
        for group in groups:
            table.variable[group.rows] = group.variable.name if group.variable else group.label.name
    return table


def blank_missing(
    reading: Reading, values: Collection[np.ndarray], places: Collection[np.ndarray] = ()
) -> None:
    """Put NaN for the numbers that `reading.missing` lists, in double or single precision."""
    for given in reading.missing or ():
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):
            code = float(given)
            # A small code such as 0 or -99 is also a real depth or longitude.
            for numbers in (*values, *(places if abs(code) > 360 else ())):
                numbers[(numbers == code) | (numbers == float(np.float32(code)))] = np.nan


def _sums_apart(table: Table, group: Group) -> list[tuple[Group, bool]]:
    """`group`, divided by whether its values are sums."""
    if table.statistic is None:
        return [(group, False)]
    rows = np.arange(len(table.value))[group.rows]
    sums = table.statistic[rows] == Statistic.SUM
    kinds = sorted(distinct(np.unique(sums).tolist()))
    return [(replace(group, rows=rows[sums == kind]), kind) for kind in kinds]


def _convert_values(contents: Contents, group: Group, reading: Reading, is_sum: bool) -> None:
    table, label, series, rows = contents.table, group.label, group.series, group.rows
    convert = Conversion()
    if series.scale is not None or series.offset is not None:
        convert = Conversion(series.scale or 1.0, 1.0, series.offset or 0.0)
    elif variable := group.variable:
        stated = series.units or stated_units(variable.name, reading)
        given = stated or label.units
        as_sum = is_sum and sum_conversion(table, rows, label.name, given, variable.units)
        convert = as_sum or to_units(table.source, label.name, stated, label.units, variable)
    if label.error_units and group.variable and not isinstance(series.error, float):
        table.error[rows] = _errors_as_values(table, group, group.variable, reading)
    if convert != Conversion():
        table.value[rows] = convert(table.value[rows])
        table.error[rows] = convert.difference(table.error[rows])

    if isinstance(series.error, float):
        table.error[rows] = series.error
    elif series.error and not contents.is_wide:
        raise InputError(
            f"{table.source}: observations.variables names a column of errors for "
            f"'{label.name}', but all variables share one here. Use observations.columns.error."
        )
    elif not label.has_error and reading.error is not None:
        table.error[rows] = reading.error
    elif not label.has_error and group.variable:
        raise InputError(
            f"{table.source}: there is no column 'error' for '{label.name}' among "
            f"{listing(contents.names)}. Add it as a standard deviation, name it in "
            "observations.columns, or set observations.error."
        )
    if series.withheld:
        fate = table.fate[rows]
        table.fate[rows] = np.where(fate == Fate.ASSIMILATED, Fate.WITHHELD, fate)


def _errors_as_values(
    table: Table, group: Group, variable: Variable, reading: Reading
) -> np.ndarray:
    """The group's errors, which state units of their own, in those of its values."""
    label, errors = group.label, table.error[group.rows]
    stated = group.series.units or stated_units(variable.name, reading)
    units = stated or label.units or variable.units
    if not units or conversion(label.error_units, label.units) == Conversion():
        return errors
    convert = conversion(label.error_units, units)
    if conversion(label.error_units, "%") == Conversion() != convert:
        if convert is None and conversion(units, "K") in (None, Conversion()):
            return errors / 100 * np.abs(table.value[group.rows])
        # Of a fraction it may be a share or points, and a share of degrees Celsius is nothing.
        convert = None
    if convert is None:
        raise InputError(
            f"{table.source}: the errors of '{label.name}' are in '{label.error_units}', which "
            f"does not give standard deviations in '{units}'. Correct their units, or give "
            f"'{label.name}' an error in observations.variables."
        )
    return convert.difference(errors)
