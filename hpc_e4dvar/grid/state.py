"""How variables make up the rows of a state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hpc_e4dvar.grid.geometry import Geometry
from hpc_e4dvar.grid.levels import Level, single_levels
from hpc_e4dvar.grid.placed import Placed
from hpc_e4dvar.grid.product import Points, Product
from hpc_e4dvar.grid.variables import Axis, Variable

#: Ascending row numbers.
Rows = slice | np.ndarray


@dataclass
class Asides:
    """What files say of variables, by name, that is no part of their positions.

    `levels` are scalar vertical coordinates. `doubts` say why stated positions could not be used.
    """

    levels: dict[str, Axis] = field(default_factory=dict)
    doubts: dict[str, list[str]] = field(default_factory=dict)


class Grid:
    """Variables laid end to end in one vector of `size` rows.

    Unless they are `named`, there is one, whose axis only counts rows. `coordinates`,
    (rows, dimensions), are the Cartesian positions that a model gives for the first rows.
    """

    def __init__(
        self,
        variables: Sequence[Variable],
        coordinates: np.ndarray | None = None,
        named: bool = True,
        asides: Asides | None = None,
    ) -> None:
        self.coordinates, self.named, self.asides = coordinates, named, asides or Asides()
        #: Whether the model says where its rows lie.
        self.placed = named or coordinates is not None
        self.variables = {variable.name: variable for variable in variables}
        self.rows: dict[str, slice] = {}
        self.size = 0
        self._surfaces: dict[object, object] = {}
        for variable in variables:
            self.rows[variable.name] = slice(self.size, self.size + variable.size)
            self.size += variable.size

    @cached_property
    def geometries(self) -> dict[str, Geometry]:
        """Where each variable's values lie."""
        return {name: self._geometry(variable) for name, variable in self.variables.items()}

    @cached_property
    def levels(self) -> dict[str, Level]:
        """The one level of each variable that has it in place of a vertical axis."""
        return single_levels(self.variables, self.geometries, self.asides.levels)

    def _geometry(self, variable: Variable) -> Geometry:
        rows, names = self.rows[variable.name], [axis.name for axis in variable.axes]
        if any(own is not None for own in (variable.longitude, variable.x, variable.vertical)):
            return Placed(variable, self._surfaces)
        if self.coordinates is not None and not self.named and "index" in names:
            return Points(variable.axes, self.coordinates, names.index("index"))
        if self.coordinates is not None and rows.stop <= len(self.coordinates):
            return Points(variable.axes, self.coordinates[rows], None)
        return Product(variable.axes)

    def per_row(self, values: Mapping[str, object], rows: Rows | None = None) -> np.ndarray:
        """Spread each variable's number or broadcastable array over `rows`, by default all."""
        rows = slice(0, self.size) if rows is None else rows
        result = np.empty(rows.stop - rows.start if isinstance(rows, slice) else len(rows))
        for name, inside, own in self.overlaps(rows):
            shape = self.variables[name].shape
            value = np.asarray(values[name], dtype=float)
            result[inside] = np.broadcast_to(value, shape).flat[own] if value.ndim else value
        return result

    def masked(self, rows: Rows | None = None) -> np.ndarray | None:
        """Which `rows`, by default of all, have no value, if any variable has a mask."""
        masks = {name: v.mask for name, v in self.variables.items() if v.mask is not None}
        present = dict.fromkeys(self.variables, 1) | masks
        return self.per_row(present, rows) == 0 if masks else None

    def variable_at(self, row: int) -> str:
        """The name of the variable that has `row`."""
        return next(name for name, span in self.rows.items() if row < span.stop)

    def place(self, row: int) -> str:
        """The variable and coordinates of `row`, for a message."""
        name = self.variable_at(row)
        variable = self.variables[name]
        indices = np.unravel_index(row - self.rows[name].start, variable.shape)
        pairs = zip(variable.axes, indices, strict=True)
        where = ", ".join(f"{axis.name} = {axis.at(i):.8g}" for axis, i in pairs)
        return f"'{name}' at {where}" if where else f"'{name}'"

    def overlaps(self, rows: Rows) -> list[tuple[str, slice, Any]]:
        """Each variable within `rows`: its name, its part of `rows`, and its own rows there."""
        found: list[tuple[str, slice, Rows]] = []
        for name, span in self.rows.items():
            if not isinstance(rows, slice):
                first, last = np.searchsorted(rows, [span.start, span.stop]).tolist()
                found += [(name, slice(first, last), rows[first:last] - span.start)] * (
                    first < last
                )
                continue
            first, last = max(span.start, rows.start), min(span.stop, rows.stop)
            if first < last:
                inside = slice(first - rows.start, last - rows.start)
                found.append((name, inside, slice(first - span.start, last - span.start)))
        return found
