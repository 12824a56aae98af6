"""Models that stand still on grids of each kind, for what results say of places."""

import numpy as np
from scipy.spatial import Delaunay

from hpc_e4dvar import Axis, Variable


def counted(**lengths):
    return [Axis(name, np.arange(n), index=True) for name, n in lengths.items()]


def degrees(x, y, z):
    east, north = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    return {"longitude": np.degrees(east), "latitude": np.degrees(north)}


def sheared(j, i):
    """Across the date line."""
    return {
        "longitude": (170 + 2 * i + 0.7 * j + 180) % 360 - 180,
        "latitude": 30 + 2 * j - 0.5 * i,
    }


def curved():
    j, i = np.mgrid[:8, :10]
    sea, depth = (j - 3) ** 2 + (i - 6) ** 2 > 2, np.array([0.2, 0.7])[:, None, None] * (50 + i)
    upright = {"vertical": depth, "vertical_units": "m", "positive": "down"}
    return [
        Variable("temp", counted(s=2, j=8, i=10), "°C", mask=sea, **sheared(j, i), **upright),
        Variable("salt", counted(s=2, j=8, i=10), "psu", mask=sea, **sheared(j, i), **upright),
        Variable("u", counted(j=8, i_u=9), "m/s", **sheared(j[:, 1:], i[:, 1:] - 0.5)),
        Variable("age", counted(j=8, i=10), "days", transform="log", **sheared(j, i)),
        Variable("catch", units="fish per boat"),
    ]


def cube(n=6):
    a, b = np.meshgrid(*[np.tan((np.arange(n) + 0.5) / n * np.pi / 2 - np.pi / 4)] * 2)
    faces = [np.roll([side + 0 * a, a, b], turn, axis=0) for turn in range(3) for side in (1, -1)]
    return [Variable("h", counted(face=6, j=n, i=n), "m", **degrees(*np.stack(faces, axis=1)))]


def polar():
    y, x = np.mgrid[-0.5:0.6:12j, -0.6:0.5:12j]
    return [Variable("ice", counted(j=12, i=12), "1", **degrees(x, y, 1))]


def mesh():
    """With a hole for an island."""
    y, x = np.mgrid[:12, :12].reshape(2, -1) + np.random.default_rng(0).uniform(-0.2, 0.2, (2, 144))
    x, y = (v[np.hypot(x - 5.5, y - 5.5) > 2.5] for v in (x, y))
    cells = Delaunay(np.c_[x, y]).simplices
    cells = cells[np.hypot(np.ptp(x[cells], axis=1), np.ptp(y[cells], axis=1)) < 2.2]
    return [Variable("level", counted(node=len(x)), "m", longitude=x, latitude=y, cells=cells)]


class Still:
    def __init__(self, grid="curved"):
        self.variables = globals()[grid]()
        self.size = sum(variable.size for variable in self.variables)

    def initial_state(self):
        fields = (
            np.broadcast_to(
                5 + (0 if v.latitude is None else np.sin(np.radians(v.latitude))), v.shape
            )
            for v in self.variables
        )
        return np.concatenate([field.ravel() for field in fields])

    def advance(self, states, step, count):
        return states


class NoLeap(Still):
    start_time, step_seconds, calendar = "2024-02-28", 86400, "noleap"


class Observed(Still):
    """The last place is outside its grid."""

    places = {"lon": [-178.3, 175.2, 20.5], "lat": [38.1, 33.3, -3.0], "depth": [21.0, 0.0, 21.0]}  # noqa: RUF012

    def own_observations(self):
        names = ["temp", "u", "temp"]
        return {"step": 1, "variable": names, "value": [5] * 3, "error": 1, "coords": self.places}
