"""Where a file places its observations, on the model's axes and in their units."""

import numpy as np

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import (
    Contents,
    axis_columns,
)
from hpc_e4dvar.formats.groups import Group, to_units
from hpc_e4dvar.formats.shares import anywhere
from hpc_e4dvar.formats.table import Table
from hpc_e4dvar.formats.vertical import SEA_PRESSURES, depths_at, is_depth, may_be_air, oriented
from hpc_e4dvar.grid.names import find, find_axis, listing, opposites
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.units import conversion
from hpc_e4dvar.grid.variables import Axis

_LATITUDE = Axis("latitude", [0.0], kind="latitude")


def coordinates_of(contents: Contents, group: Group, reading: Reading, grid: Grid) -> list[Axis]:
    """Those by which the file places the group: true positions, or else the variable's axes."""
    fixed = [*(group.series.coordinates or {}), *(reading.coordinates or {})]

    def has(axis: Axis) -> bool:
        columns = (find(name, contents.table.coords) for name in axis_columns(axis, reading))
        return bool(find_axis(axis, fixed)) or any(columns)

    own = group.variable
    return list(grid.geometries[own.name].given(has).coordinates) if own else []


def places_on(
    contents: Contents, group: Group, axis: Axis, reading: Reading, grid: Grid
) -> np.ndarray | None:
    """The group's places on `axis` in the model's units, or None if it needs none."""
    table, units = contents.table, reading.units or {}
    stated = units.get(find_axis(axis, units) or "")
    for fixed in (group.series.coordinates or {}, reading.coordinates or {}):
        if key := find_axis(axis, fixed):
            return to_units(table.source, key, stated, "", axis)(np.array(fixed[key]))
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
        convert = to_units(table.source, column, stated, declared, axis)
        if convert.times < 0 and anywhere((places < 0).any()):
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


def _latitudes(table: Table, group: Group, reading: Reading) -> np.ndarray | None:
    """Those of the group, if they are known."""
    for fixed in (group.series.coordinates or {}, reading.coordinates or {}):
        if key := find_axis(_LATITUDE, fixed):
            return np.array(fixed[key])
    columns = (find(name, table.coords) for name in axis_columns(_LATITUDE, reading))
    return next((table.coords[name][group.rows] for name in columns if name), None)
