"""Turning a file's names and units into the model's, as the configuration directs."""

import contextlib
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from hpc_e4dvar.config.sources import Reading, Series
from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.formats.contents import (
    INTERVAL_ROLES,
    ROLES,
    Contents,
    Label,
    axes_of,
    axis_columns,
    fixed_time,
    series_for,
    set_time,
    stated_units,
)
from hpc_e4dvar.formats.flags import rejected
from hpc_e4dvar.formats.intervals import set_intervals, sum_conversion
from hpc_e4dvar.formats.table import Fate, Statistic, Table
from hpc_e4dvar.formats.vertical import SEA_PRESSURES, depths_at, is_depth, may_be_air, oriented
from hpc_e4dvar.grid.levels import OWN_LEVEL
from hpc_e4dvar.grid.names import find, find_axis, listing, opposites, spellings
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.units import Conversion, conversion
from hpc_e4dvar.grid.variables import Axis, Variable

_Rows = np.ndarray | slice
_LATITUDE = Axis("latitude", [0.0], kind="latitude")


@dataclass(frozen=True)
class _Group:
    """The `rows` that share a `label`, and the model's `variable` that they observe, if any."""

    label: Label
    series: Series
    variable: Variable | None
    rows: _Rows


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
    groups = _groups(contents, reading, grid)
    coords: dict[str, np.ndarray] = {}
    for group in groups:
        if group.variable:
            keys = group.series.interval or reading.interval
            set_intervals(contents, group.rows, group.label.name, keys, reading.time_zone)
        for part, is_sum in _sums_apart(table, group):
            _convert_values(contents, part, reading, is_sum)
        for axis in _coordinates(contents, group, reading, grid):
            places = _places(contents, group, axis, reading, grid)
            if places is not None:
                if axis.name not in coords:
                    coords[axis.name] = np.full(len(table.value), np.nan)
                coords[axis.name][group.rows] = places
        if level := grid.levels.get(group.variable.name if group.variable else ""):
            own = coords.setdefault(OWN_LEVEL, np.full(len(table.value), np.nan))
            places = _places(contents, group, level.axis, reading, grid)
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


def _groups(contents: Contents, reading: Reading, grid: Grid) -> list[_Group]:
    labels, table = contents.labels, contents.table
    groups = []
    for label, rows in zip(labels, _split(contents.codes, len(labels)), strict=True):
        series = series_for(label.name, reading) or Series()
        name = find(series.variable or label.name, grid.variables)
        if name is None and label.is_column and len(grid.variables) == 1:
            name = next(iter(grid.variables))
        if name is None and label.is_column and table.index is None:
            raise InputError(
                f"{table.source}: there is no column 'variable' or 'index', and the model has "
                f"several variables ({listing(grid.variables)}). Add one of the two columns, or "
                f"say what '{label.name}' holds in observations.variables."
            )
        if label.is_column and table.index is not None and not series.variable:
            groups += _by_index(_Group(label, series, None, rows), table.index, grid)
        else:
            if name and label.is_column and find(label.name, [name]):
                series = series.model_copy(update={"variable": name})
            groups.append(_Group(label, series, grid.variables[name] if name else None, rows))
    return groups


def _split(codes: np.ndarray, count: int) -> list[_Rows]:
    """The positions of each of the `count` codes."""
    if count <= 1:
        return [slice(None)] * count
    order = np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")
    return list(np.split(order, np.cumsum(np.bincount(codes, minlength=count))[:-1]))


def _by_index(group: _Group, index: np.ndarray, grid: Grid) -> list[_Group]:
    """`group`, divided by the variable in which each `index` lies."""
    variables = list(grid.variables.values())
    if len(variables) == 1:
        return [replace(group, variable=variables[0])]
    rows = np.arange(len(index))[group.rows]
    starts = [span.start for span in grid.rows.values()][1:]
    parts = _split(np.searchsorted(starts, index[rows], side="right"), len(variables))
    return [
        replace(group, variable=variable, rows=rows[part])
        for variable, part in zip(variables, parts, strict=True)
        if len(rows[part])
    ]


def _sums_apart(table: Table, group: _Group) -> list[tuple[_Group, bool]]:
    """`group`, divided by whether its values are sums."""
    if table.statistic is None:
        return [(group, False)]
    rows = np.arange(len(table.value))[group.rows]
    sums = table.statistic[rows] == Statistic.SUM
    return [(replace(group, rows=rows[sums == kind]), kind) for kind in np.unique(sums).tolist()]


def _convert_values(contents: Contents, group: _Group, reading: Reading, is_sum: bool) -> None:
    table, label, series, rows = contents.table, group.label, group.series, group.rows
    convert = Conversion()
    if series.scale is not None or series.offset is not None:
        convert = Conversion(series.scale or 1.0, 1.0, series.offset or 0.0)
    elif variable := group.variable:
        stated = series.units or stated_units(variable.name, reading)
        given = stated or label.units
        as_sum = is_sum and sum_conversion(table, rows, label.name, given, variable.units)
        convert = as_sum or _conversion(table.source, label.name, stated, label.units, variable)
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
    table: Table, group: _Group, variable: Variable, reading: Reading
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


def _coordinates(contents: Contents, group: _Group, reading: Reading, grid: Grid) -> list[Axis]:
    """Those by which the file places the group: true positions, or else the variable's axes."""
    fixed = [*(group.series.coordinates or {}), *(reading.coordinates or {})]

    def has(axis: Axis) -> bool:
        columns = (find(name, contents.table.coords) for name in axis_columns(axis, reading))
        return bool(find_axis(axis, fixed)) or any(columns)

    own = group.variable
    return list(grid.geometries[own.name].given(has).coordinates) if own else []


def _places(
    contents: Contents, group: _Group, axis: Axis, reading: Reading, grid: Grid
) -> np.ndarray | None:
    """The group's places on `axis` in the model's units, or None if it needs none."""
    table, units = contents.table, reading.units or {}
    stated = units.get(find_axis(axis, units) or "")
    for fixed in (group.series.coordinates or {}, reading.coordinates or {}):
        if key := find_axis(axis, fixed):
            return _conversion(table.source, key, stated, "", axis)(np.array(fixed[key]))
    wanted = axis_columns(axis, reading, table.coords)
    found = [column for name in wanted if (column := find(name, table.coords))]
    if len(axis.points) == 1 and is_depth(axis) and not find_axis(axis, reading.columns or {}):
        found = [c for c in found if not may_be_air(c, stated or contents.units.get(c, ""))]
    if found:
        # A model's 'level' in hPa is the file's pressure, and not its level number.
        alike = (c for c in found if conversion(contents.units.get(c) or axis.units, axis.units))
        column = next(alike, found[0])
        places, declared = table.coords[column][group.rows], contents.units.get(column, "")
        latitude = _latitudes(table, group, reading)
        if (depth := depths_at(column, places, stated or declared, latitude, axis)) is not None:
            return depth
        is_chosen = find_axis(axis, reading.columns or {})
        if (
            column.lower() in SEA_PRESSURES
            and is_depth(axis)
            and not (is_chosen or stated or declared)
        ):
            raise InputError(
                f"{table.source}: there is no column '{axis.name}', and '{column}' has no units. "
                f'If it is the pressure of the sea, set observations.units.{axis.name} to "dbar".'
            )
        convert = _conversion(table.source, column, stated, declared, axis)
        if convert.times < 0 and (places < 0).any():
            table.warnings.append(
                f"{table.source}: '{column}' is in '{stated or declared}', so its negative numbers "
                f"are taken as east or north. If that is wrong, set observations.units.{axis.name} "
                'to "degrees".'
            )
        by_name = "down" if find(column, ["depth"]) else "up"
        positive = contents.positive.get(column) or by_name * bool(find(column, opposites(axis)))
        return oriented(f"{table.source}: '{column}'", convert(places), positive, axis)
    if table.index is not None:
        return None
    if len(axis.points) == 1 and not find_axis(axis, reading.columns or {}):
        return axis.points
    assert group.variable is not None
    raise InputError(
        f"{table.source}: there is no column '{wanted[0]}' among {listing(contents.names)}, and "
        f"the model needs it to place '{group.label.name}'. Add it or a column 'index', name it "
        f"in observations.columns.{axis.name}, or set observations.coordinates.{axis.name}."
        + "".join(f" {own}" for own in grid.asides.doubts.get(group.variable.name, ()))
    )


def _latitudes(table: Table, group: _Group, reading: Reading) -> np.ndarray | None:
    """Those of the group, if they are known."""
    for fixed in (group.series.coordinates or {}, reading.coordinates or {}):
        if key := find_axis(_LATITUDE, fixed):
            return np.array(fixed[key])
    columns = (find(name, table.coords) for name in axis_columns(_LATITUDE, reading))
    return next((table.coords[name][group.rows] for name in columns if name), None)


def _conversion(
    source: str, name: str, stated: str | None, declared: str, target: Variable | Axis
) -> Conversion:
    """To the units of `target`, from those `stated` by the user or else `declared` by the file."""
    is_angle = isinstance(target, Axis) and target.kind in ("longitude", "latitude")
    given, wanted = stated or declared, "degrees" if is_angle else target.units
    if is_angle and given.lower() in ("n", "s", "e", "w"):
        given = f"degrees {given}"
    if not given or not (wanted or stated):
        return Conversion()
    if not wanted:
        raise InputError(
            f"{source}: '{name}' cannot be converted from '{given}', because the model gives no "
            f"units for '{target.name}'. Give it units, or remove them from the configuration."
        )
    convert = conversion(given, wanted)
    if convert is None and conversion(given, "1") and conversion(wanted, "1"):
        raise InputError(
            f"{source}: '{name}' is in '{given}', and the model's '{target.name}' in '{wanted}'. "
            "Fractions by mass, by volume and by moles differ by a factor that depends on the "
            "substance. Give it as a scale in observations.variables."
        )
    if convert is None:
        other = ", or give it a scale in observations.variables" * isinstance(target, Variable)
        raise InputError(
            f"{source}: '{name}' is in '{given}', which cannot be converted to '{wanted}', the "
            f"units of the model's '{target.name}'. If they are the same, set "
            f'observations.units.{target.name} to "{wanted}"{other}.'
        )
    return convert
