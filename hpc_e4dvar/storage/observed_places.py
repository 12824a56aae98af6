"""The columns of observations.nc that say what was observed, and where."""

import re
from typing import Any

import h5py
import numpy as np

from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.storage.netcdf import add, dimension
from hpc_e4dvar.storage.places import free_name, position_attributes, positions

_ALONG = ("observation",)


class ObservedPlaces:
    """Columns in `file` for the variables of `grid`, which share those of like coordinates."""

    def __init__(self, file: Any, grid: Grid) -> None:
        self._grid, variables = grid, list(grid.variables.values())
        dimension(file, "variables", len(variables))
        for name, meaning in (("name", "name"), ("units", "units")):
            texts = [getattr(variable, name) for variable in variables]
            target = f"variable_{name}", ("variables",), h5py.string_dtype()
            add(file, *target, f"{meaning} of the variable")[:] = texts
        meaning = "position of its variable in variable_name; -1 if unknown"
        self._variable = add(file, "variable", _ALONG, np.int32, meaning)
        self._positions = [positions(grid, variable) for variable in variables]
        self._columns: dict[tuple, Any] = {}
        for kind, position in (item for own in self._positions for item in own.items()):
            if (key := (kind, *position[1:])) not in self._columns:
                name = free_name(file, re.sub(r"\W", "_", kind))
                self._columns[key] = add(
                    file, name, _ALONG, float, kind, **position_attributes(*key)
                )
        #: The names of the columns of places.
        self.names = [column.name.removeprefix("/") for column in self._columns.values()]

    def store(self, records: slice, index: np.ndarray, on_rows: bool) -> None:
        """Store the observations whose nearest rows are `index`, and may lie `on_rows`."""
        number = np.full(len(index), -1)
        columns = {key: np.full(len(index), np.nan) for key in self._columns}
        for code, (name, rows) in enumerate(self._grid.rows.items()):
            own = np.flatnonzero((rows.start <= index) & (index < rows.stop))
            number[own], shape = code, self._grid.variables[name].shape
            for kind, position in self._positions[code].items() if on_rows else ():
                at_rows = np.broadcast_to(position.values, shape).flat[index[own] - rows.start]
                columns[kind, *position[1:]][own] = at_rows
        self._variable[records] = number
        for key, values in columns.items():
            self._columns[key][records] = values
