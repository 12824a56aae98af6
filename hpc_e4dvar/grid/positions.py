"""The coordinates of a state's rows, for localisation."""

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.taper import Taper


class Positions:
    """Where each row lies. Without a vertical radius, a whole column has one position."""

    def __init__(self, grid: Grid, radius: float | None, vertical_radius: float | None) -> None:
        if not grid.placed:
            raise InputError(
                "localization: the model has no coordinates. Give it `variables` with axes, "
                "or `coordinates`, or remove [localization]."
            )
        self._grid = grid
        self._horizontal, self._vertical = bool(radius), vertical_radius is not None
        shared = next(iter(grid.geometries.values())).horizontal if radius else []
        why = " The model's `coordinates` replace any axes." * (grid.coordinates is not None)
        for name, geometry in grid.geometries.items():
            if radius and (not shared or geometry.horizontal != shared):
                raise InputError(
                    f"localization.radius: '{name}' has no horizontal axes, or not those of the "
                    f"other variables, so it has no place.{why} Give it axes, or do not localise."
                )
        if self._vertical and not any(geometry.vertical for geometry in grid.geometries.values()):
            raise InputError(f"localization.vertical_radius: the model has no vertical axis.{why}")
        kinds = [kind for kind, _ in shared]
        spherical = "longitude" in kinds or "latitude" in kinds
        if spherical and kinds != ["longitude", "latitude"]:
            raise InputError("localization.radius: great circles need longitude and latitude.")
        period = None if spherical else tuple(period for _, period in shared)
        self.taper = Taper(radius or 1.0, period or None, spherical, vertical_radius)
        self._width = len(shared) + self._vertical

    def __call__(self, rows: slice) -> np.ndarray:
        """The (rows, dimensions) coordinates. A row with no height has NaN in the last column."""
        coords = np.full((rows.stop - rows.start, self._width), np.nan)
        for name, inside, own in self._grid.overlaps(rows):
            columns = self._grid.geometries[name].positions(own, self._horizontal, self._vertical)
            for number, column in enumerate(columns):
                coords[inside, number] = column
        return coords
