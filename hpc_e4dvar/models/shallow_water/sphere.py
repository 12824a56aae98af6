"""The planet's constants, and the staggered latitude–longitude grid.

Arrays are (rows, columns), from south to north and eastward from 0°. With n intervals between the
poles there are 2n columns, and four kinds of point:

    centres   n + 1 rows   h and vorticity; the first and last rows are each one polar cap
    edges     n rows       u, half a cell north of the centres
    sides     n − 1 rows   v, half a cell east of the centres, with none on the caps
    corners   n rows       half a cell east of the edges
"""

from typing import Any

import numpy as np

RADIUS = 6.37122e6  # m
ROTATION = 7.292e-5  # 1/s
GRAVITY = 9.80616  # m/s²


class Sphere:
    """A grid with `intervals` cells from pole to pole. Angles are radians, and lengths metres.

    Whatever varies with latitude is a (rows, 1) column.
    """

    def __init__(self, intervals: int) -> None:
        self.intervals, self.columns = intervals, 2 * intervals
        self.spacing = np.pi / intervals
        self.longitude = self.spacing * np.arange(self.columns)
        self.side_longitude = self.longitude + self.spacing / 2
        self.latitude = np.linspace(-np.pi / 2, np.pi / 2, intervals + 1)[:, None]
        self.edge_latitude = self.latitude[:-1] + self.spacing / 2
        self.side_latitude = self.latitude[1:-1]

        self.dy = RADIUS * self.spacing
        self.edge_dx = self.dy * np.cos(self.edge_latitude)
        self.side_dx = self.dy * np.cos(self.side_latitude)
        bounds = np.vstack([[-1.0], np.sin(self.edge_latitude), [1.0]])
        #: A cap's area is shared equally among its columns.
        self.area = RADIUS * self.dy * np.diff(bounds, axis=0)
        self.edge_area = RADIUS * self.dy * np.diff(np.sin(self.latitude), axis=0)
        self.size = 3 * intervals * self.columns

    def split(self, state: Any) -> tuple[Any, Any, Any]:
        """Views of h, u and v in a (size,) state."""
        rows, n = state.reshape(-1, self.columns), self.intervals
        return rows[: n + 1], rows[n + 1 : 2 * n + 1], rows[2 * n + 1 :]

    def join(self, h: Any, u: Any, v: Any) -> np.ndarray:
        """The (size,) state whose h, u and v are these, broadcast to their shapes."""
        state = np.empty(self.size)
        for part, values in zip(self.split(state), (h, u, v), strict=True):
            part[:] = values
        return state


def tilted_sine(latitude: np.ndarray, longitude: np.ndarray, tilt: float) -> np.ndarray:
    """The sine of the latitude about an axis that leans by `tilt` towards 180° E."""
    return np.sin(latitude) * np.cos(tilt) - np.cos(latitude) * np.cos(longitude) * np.sin(tilt)
