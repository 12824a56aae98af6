"""The rows of a file that observe one of the model's variables, and their units."""

from dataclasses import dataclass, replace

import numpy as np

from hpc_e4dvar.config.sources import Reading, Series
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import (
    Contents,
    Label,
    series_for,
)
from hpc_e4dvar.formats.shares import distinct
from hpc_e4dvar.grid.names import find, listing
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.units import Conversion, conversion
from hpc_e4dvar.grid.variables import Axis, Variable

Rows = np.ndarray | slice


@dataclass(frozen=True)
class Group:
    """The `rows` that share a `label`, and the model's `variable` that they observe, if any."""

    label: Label
    series: Series
    variable: Variable | None
    rows: Rows


def grouped(contents: Contents, reading: Reading, grid: Grid) -> list[Group]:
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
            groups += _by_index(Group(label, series, None, rows), table.index, grid)
        else:
            if name and label.is_column and find(label.name, [name]):
                series = series.model_copy(update={"variable": name})
            groups.append(Group(label, series, grid.variables[name] if name else None, rows))
    return groups


def _split(codes: np.ndarray, count: int) -> list[Rows]:
    """The positions of each of the `count` codes."""
    if count <= 1:
        return [slice(None)] * count
    order = np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")
    return list(np.split(order, np.cumsum(np.bincount(codes, minlength=count))[:-1]))


def _by_index(group: Group, index: np.ndarray, grid: Grid) -> list[Group]:
    """`group`, divided by the variable in which each `index` lies."""
    variables = list(grid.variables.values())
    if len(variables) == 1:
        return [replace(group, variable=variables[0])]
    rows = np.arange(len(index))[group.rows]
    starts = [span.start for span in grid.rows.values()][1:]
    parts = _split(np.searchsorted(starts, index[rows], side="right"), len(variables))
    present = sorted(distinct(number for number, part in enumerate(parts) if len(rows[part])))
    return [replace(group, variable=variables[n], rows=rows[parts[n]]) for n in present]


def to_units(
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
