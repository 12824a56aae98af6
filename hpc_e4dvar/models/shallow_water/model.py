"""The shallow-water model as the driver sees it: its keys, variables and methods."""

import math
from collections.abc import Callable
from datetime import datetime
from numbers import Real
from pathlib import Path

import numpy as np

from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.grid.variables import Axis, Variable
from hpc_e4dvar.models.autodiff import Derivatives, load_jax
from hpc_e4dvar.models.shallow_water.balance import Balance
from hpc_e4dvar.models.shallow_water.field import read_field
from hpc_e4dvar.models.shallow_water.flows import FLOWS, steady
from hpc_e4dvar.models.shallow_water.sphere import GRAVITY, Sphere

SECONDS_PER_DEGREE = 180.0
FEWEST_INTERVALS = 6
#: The clock's start for an analytic flow, or a field with no date.
DEFAULT_START = datetime(2000, 1, 1)


class ShallowWater(Derivatives):
    """A layer of fluid on the rotating Earth, with depth h (m) and winds u and v (m/s).

    `resolution` is the grid spacing in degrees, and `step_seconds` is 180 s per degree unless
    given. The model starts from the netCDF file `field`, or else from the analytic `flow`, "jets"
    unless given. `rotation_degrees` tilts the "williamson-2" flow and the planet's axis against the
    grid. `correlation_km` is the length scale of the perturbations.
    """

    def __init__(
        self,
        *,
        resolution: float = 2.5,
        step_seconds: float | None = None,
        flow: str | None = None,
        rotation_degrees: float = 0.0,
        field: Path | None = None,
        correlation_km: float = 800.0,
    ) -> None:
        load_jax("The shallow-water model")
        from hpc_e4dvar.models.shallow_water.scheme import Scheme, longest_step

        self.sphere = sphere = Sphere(_intervals(resolution))
        self.size: int = sphere.size
        if step_seconds is None:
            step_seconds = SECONDS_PER_DEGREE * 180 / sphere.intervals
        self.step_seconds = _number("step_seconds", step_seconds)
        length = 1000 * _number("correlation_km", correlation_km)
        tilt = math.radians(_number("rotation_degrees", rotation_degrees, positive=False))
        _check_start(flow, tilt, field)

        self.start_time = DEFAULT_START
        self.notes: list[str] = []
        if field is None:
            self._initial = steady(sphere, tilt) if tilt else FLOWS[flow or "jets"](sphere)
        else:
            found = read_field(Path(field), sphere)
            self._initial, self.notes = found.state, found.notes
            self.start_time = found.time or DEFAULT_START

        limit = math.floor(longest_step(sphere, self._initial))
        if self.step_seconds > limit:
            raise InputError(
                f"model.step_seconds: {self.step_seconds:g} s is past the stability limit of "
                f"{limit} s for this flow at {resolution:g}°. Shorten the step or coarsen the grid."
            )
        self.variables = _variables(sphere, self._initial)
        self._balance = Balance(sphere, length, tilt)
        super().__init__(Scheme(sphere, self.step_seconds, tilt))

    def initial_state(self) -> np.ndarray:
        """The flow or field at step 0, (size,)."""
        return self._initial.copy()

    def correlate(self, noise: np.ndarray) -> np.ndarray:
        """B^½: (members, size) white noise to balanced perturbations of about 1 m in height."""
        return self._each(self._balance.apply, noise)

    def correlate_adjoint(self, sensitivities: np.ndarray) -> np.ndarray:
        """The transpose of `correlate`, on (members, size) rows."""
        return self._each(self._balance.transpose, sensitivities)

    def _each(self, function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        rows = np.asarray(rows, dtype=float)
        if rows.shape[1:] != (self.size,):
            raise InputError(f"Expected (members, {self.size}) values, not {rows.shape}.")
        result = np.empty(rows.shape)
        for member, row in enumerate(rows):
            result[member] = function(row)
        return result


def _number(key: str, value: float, positive: bool = True) -> float:
    usable = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not usable or (positive and value <= 0):
        kind = "positive" if positive else "finite"
        raise InputError(f"model.{key}: {value!r} cannot be used. Give a {kind} number.")
    return float(value)


def _intervals(resolution: float) -> int:
    """The number of cells from pole to pole."""
    exact = 180 / _number("resolution", resolution)
    intervals = max(round(exact), FEWEST_INTERVALS)
    if not math.isclose(exact, intervals, rel_tol=1e-4):
        raise InputError(
            f"model.resolution: {resolution:g}° does not divide 180° into {FEWEST_INTERVALS} or "
            f"more equal parts. The nearest that does is {180 / intervals:g}."
        )
    return intervals


def _check_start(flow: str | None, tilt: float, field: Path | None) -> None:
    if flow is not None and field is not None:
        raise InputError("model.flow and model.field each give the initial state. Remove one.")
    if flow is not None and (not isinstance(flow, str) or flow not in FLOWS):
        raise InputError(f"model.flow: there is no flow {flow!r}. {suggest(str(flow), FLOWS)}")
    if tilt and flow != "williamson-2":
        raise InputError(
            "model.rotation_degrees applies only to flow = 'williamson-2'. Remove it, or choose "
            "that flow."
        )


def _variables(sphere: Sphere, state: np.ndarray) -> list[Variable]:
    """h, u and v, weighted so that Σ weight · x² is the global mean of (u² + v² + gh²/H)/2."""
    n = sphere.intervals
    degrees = np.arange(4 * n) * 90 / n  # in half cells

    def latitude(name: str, first: int) -> Axis:
        return Axis(name, degrees[first : 2 * n + 1 - first : 2] - 90, "degrees_north", "latitude")

    def longitude(name: str, first: int) -> Axis:
        return Axis(name, degrees[first::2], "degrees_east", "longitude", period=360.0)

    depth = np.average(sphere.split(state)[0].mean(axis=1), weights=sphere.area.ravel())
    half = 0.5 / (sphere.area.sum() * sphere.columns)
    centres = longitude("longitude", 0)
    return [
        Variable(
            "h",
            [latitude("latitude", 0), centres],
            "m",
            "height of the surface",
            weight=half * sphere.area * GRAVITY / depth,
        ),
        Variable(
            "u",
            [latitude("latitude_u", 1), centres],
            "m s-1",
            "eastward wind",
            weight=half * sphere.edge_area,
        ),
        Variable(
            "v",
            [latitude("latitude_v", 2), longitude("longitude_v", 1)],
            "m s-1",
            "northward wind",
            weight=half * sphere.area[1:-1],
        ),
    ]
