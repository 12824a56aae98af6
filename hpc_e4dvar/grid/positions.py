"""The coordinates of a state's rows, for localisation."""

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.taper import Taper
from hpc_e4dvar.grid.variables import Axis, Variable

_ORDER = {"longitude": 0, "latitude": 1, "horizontal": 2}


class Positions:
    """Where each row lies. Without a vertical radius, a whole column has one position."""

    def __init__(self, grid: Grid, radius: float | None, vertical_radius: float | None) -> None:
        self._grid = grid
        self._vertical = vertical_radius is not None
        self._scattered = grid.coordinates
        if self._scattered is not None:
            if self._vertical or len(self._scattered) < grid.size:
                raise InputError(
                    "localization: a vertical radius and estimated parameters need variables "
                    "with axes, and this model gives only coordinates."
                )
            self.geometry = Taper(radius or 1.0)
            return
        if not grid.named:
            raise InputError(
                "localization: the model has no coordinates. Give it `variables` with axes, "
                "or `coordinates`, or remove [localization]."
            )
        variables = list(self._grid.variables.values())
        self._axes = {v.name: _horizontal(v) if radius else [] for v in variables}
        first = self._axes[variables[0].name]
        kinds = [axis.kind for axis in first]
        for variable in variables:
            own = self._axes[variable.name]
            if radius and (not own or _signature(own) != _signature(first)):
                raise InputError(
                    f"localization.radius: '{variable.name}' has no horizontal axes, or not those "
                    "of the other variables, so it has no place. Give it axes, or do not localise."
                )
        if self._vertical and not any(a.kind == "vertical" for v in variables for a in v.axes):
            raise InputError("localization.vertical_radius: the model has no vertical axis.")
        spherical = "longitude" in kinds or "latitude" in kinds
        if spherical and kinds != ["longitude", "latitude"]:
            raise InputError("localization.radius: great circles need longitude and latitude.")
        period = None if spherical else tuple(axis.period for axis in first)
        self.geometry = Taper(radius or 1.0, period or None, spherical, vertical_radius)

    def __call__(self, rows: slice) -> np.ndarray:
        """The (rows, dimensions) coordinates. A row with no height has NaN in the last column."""
        if self._scattered is not None:
            return self._scattered[rows]
        width = len(next(iter(self._axes.values()))) + self._vertical
        coords = np.full((rows.stop - rows.start, width), np.nan)
        for name, inside, own in self._grid.overlaps(rows):
            variable, axes = self._grid.variables[name], self._axes[name]
            if self._vertical:
                axes = axes + [axis for axis in variable.axes if axis.kind == "vertical"][:1]
            if axes:
                places = np.unravel_index(np.arange(own.start, own.stop), variable.shape)
                for column, axis in enumerate(axes):
                    coords[inside, column] = axis.points[places[list(variable.axes).index(axis)]]
        return coords


def _horizontal(variable: Variable) -> list[Axis]:
    return sorted((a for a in variable.axes if a.kind != "vertical"), key=lambda a: _ORDER[a.kind])


def _signature(axes: list[Axis]) -> list[tuple[str, float | None]]:
    return [(axis.kind, axis.period) for axis in axes]
