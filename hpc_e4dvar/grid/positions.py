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
        kinds_of = {
            name: g.horizontal for name, g in grid.geometries.items() if radius and g.horizontal
        }
        shared = next(iter(kinds_of.values()), [])
        why = " The model's `coordinates` replace any axes." * (grid.coordinates is not None)
        if radius and not shared:
            raise InputError(
                f"localization.radius: no variable has horizontal axes, so none has a place.{why}"
            )
        for name, horizontal in kinds_of.items():
            if horizontal != shared:
                raise InputError(
                    f"localization.radius: '{name}' has other horizontal axes than the rest, so it "
                    f"has no place among them.{why} Give it theirs, or do not localise."
                )
        #: Whether some variable, such as a single parameter, has no place, and so NaN for one.
        self.placeless = bool(radius) and len(kinds_of) < len(grid.geometries)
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
            geometry = self._grid.geometries[name]
            if geometry.horizontal or not self._horizontal:
                for number, column in enumerate(
                    geometry.positions(own, self._horizontal, self._vertical)
                ):
                    coords[inside, number] = column
        return coords
