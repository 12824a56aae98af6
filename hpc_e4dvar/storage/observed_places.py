"""The columns of observations.nc that say what was observed, and where."""

import re

import numpy as np

from hpc_e4dvar.grid.geometry import Geometry
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.storage.netcdf import Outline, add, dimension
from hpc_e4dvar.storage.places import free_name, position_attributes, positions

#: A record's columns for the vertical position, and for up to three horizontal ones.
PLACES = ("place_0", "place_1", "place_2", "place_3")
_ALONG = ("observation",)


class ObservedPlaces:
    """Columns in `file` for the variables of `grid`, which share those of like coordinates."""

    def __init__(self, file: Outline, grid: Grid) -> None:
        self._grid, variables = grid, list(grid.variables.values())
        dimension(file, "variables", len(variables))
        for name, meaning in (("name", "name"), ("units", "units")):
            texts = [getattr(variable, name) for variable in variables]
            target = f"variable_{name}", ("variables",), str
            add(file, *target, f"{meaning} of the variable").values = texts
        meaning = "position of its variable in variable_name; -1 if unknown"
        add(file, "variable", _ALONG, np.int32, meaning)
        self._positions = [positions(grid, variable) for variable in variables]
        self._kinds = [_kinds(geometry) for geometry in grid.geometries.values()]
        self._columns: dict[tuple, str] = {}
        for kind, position in (item for own in self._positions for item in own.items()):
            if (key := (kind, *position[1:])) not in self._columns:
                name = self._columns[key] = free_name(file, re.sub(r"\W", "_", kind))
                add(file, name, _ALONG, float, kind, **position_attributes(*key))
        #: The names of the columns of places.
        self.names = list(self._columns.values())

    def columns(self, index: np.ndarray, place: list[np.ndarray]) -> dict[str, np.ndarray]:
        """Those of observations with the nearest rows `index`, and any `place_columns`."""
        number = np.full(len(index), -1, np.int32)
        columns = {key: np.full(len(index), np.nan) for key in self._columns}
        outside = (index < 0) & np.any([np.isfinite(values) for values in place], axis=0)
        alike = len({tuple(kinds) for kinds in self._kinds if len(kinds) > 1}) < 2
        for code, (name, rows) in enumerate(self._grid.rows.items()):
            own = (rows.start <= index) & (index < rows.stop)
            number[own], shape = code, self._grid.variables[name].shape
            given = dict(zip(self._kinds[code], place, strict=False))
            for kind, position in self._positions[code].items():
                column, values = columns[kind, *position[1:]], given.get(kind)
                column[own] = position.at(shape, index[own] - rows.start)
                if values is None:
                    continue
                if kind == "longitude" and np.nanmax(position.values) <= 180:
                    values = np.where(values > 180, values - 360, values)
                # With no row, only the coordinates that all variables share can be told apart.
                shared = alike and sum(key[0] == kind for key in columns) == 1
                np.copyto(
                    column, values, where=(own | outside if shared else own) & ~np.isinf(values)
                )
        if len(self._kinds) == 1:
            number[outside] = 0
        return {"variable": number} | {self._columns[key]: c for key, c in columns.items()}


def _kinds(geometry: Geometry) -> list[str]:
    """What the columns of a stencil's `place` hold."""
    pairs = zip(geometry.horizontal, geometry.directions, strict=False)
    return ["vertical", *(name if kind == "horizontal" else kind for (kind, _), name in pairs)]


def place_columns(located: Located) -> dict[str, np.ndarray]:
    """Own places as records have them: infinite where they are those of the nearest row.

    NaN is left for places that are unknown, as in the windows of a format-1 journal.
    """
    columns = np.full((len(PLACES), len(located)), np.inf)
    given = located.place.T[: len(PLACES)]
    columns[: len(given)] = np.where(np.isnan(given), np.inf, given)
    return dict(zip(PLACES, columns, strict=True))
