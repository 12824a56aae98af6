"""One time step of Lin and Rood's (1997) scheme, in the vector-invariant form

    ∂h/∂t = −∇·(hV)      ∂u/∂t = Ωv − ∂E/∂x      ∂v/∂t = −Ωu − ∂E/∂y

with absolute vorticity Ω and E = gh + |V|²/2. Half a step on the C grid gives the winds across the
cell faces. These carry h and Ω through a whole step, which updates the D-grid winds along the
faces. Nothing in it has a kink, so the step can be differentiated.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.models.shallow_water.sphere import GRAVITY, RADIUS, ROTATION, Sphere, tilted_sine
from hpc_e4dvar.models.shallow_water.stencils import (
    DIFFERENCE,
    MEAN,
    along_meridian,
    between,
    cut,
    join,
    opposite,
    split,
    to_east,
    to_west,
)
from hpc_e4dvar.models.shallow_water.transport import flux, roughness, zonal_flux

#: Poleward of this latitude, short zonal waves are slowed to the frequencies that they have there.
FILTER_LATITUDE = np.radians(45)
#: Rows where this wind (m/s) would cross a whole cell in one step take long zonal fluxes.
FASTEST_WIND = 180.0
#: h and Ω are damped as a fifth-order upwind scheme would damp them in this wind (m/s).
DAMPING_WIND = 30.0
#: The divergence diffuses with a coefficient of this speed (m/s) times the grid length.
DIVERGENCE_DAMPING = 5.0


def longest_step(sphere: Sphere, state: np.ndarray) -> float:
    """The stability limit in seconds, set by the shortest gravity wave that the filter leaves.

    The limit is exact for a resting layer on a plane. The allowance for wind comes from trials.
    """
    h, u, v = sphere.split(state)
    wind = np.hypot((u[:-1] + u[1:]) / 2, v).max()
    speed = max(np.sqrt(GRAVITY * h.max()) + wind / 3, wind)
    return float(sphere.dy / (speed * np.hypot(1, 1 / np.cos(FILTER_LATITUDE))))


def _inner(q: Array) -> Array:
    return cut(q, 1)[1]


def _with_poles(wind: Array) -> Array:
    """Add a row for each pole to a wind component, by interpolating across the pole."""
    south, north = ((row - opposite(row)) * 0.5 for row in cut(wind, 1)[::2])
    return join(south, wind, north)


def _with_caps(south: Array, inner: Array, north: Array) -> Array:
    """Add a row for each cap, which holds the mean of the row given for it."""
    south, north = (jnp.broadcast_to(row.mean(), row.shape) for row in (south, north))
    return join(south, inner, north)


class Scheme:
    """Steps of `dt` seconds on a planet whose axis is `tilt` radians from the grid's."""

    def __init__(self, sphere: Sphere, dt: float, tilt: float) -> None:
        self.sphere, self.dt = sphere, dt
        self.coriolis = 2 * ROTATION * tilted_sine(sphere.latitude, sphere.longitude, tilt)
        self.damping = DAMPING_WIND * dt / sphere.dy
        narrow = np.count_nonzero(sphere.edge_dx < FASTEST_WIND * dt) // 2
        self.polar = int(np.clip(narrow, 1, (sphere.intervals - 2) // 2))
        self.filtered = int(np.count_nonzero(sphere.edge_latitude > FILTER_LATITUDE))

    def __call__(self, state: Array, step: Array) -> Array:
        """The (size,) state one step later."""
        sphere, dt = self.sphere, self.dt
        if state.shape != (sphere.size,):
            raise InputError(f"A state on this grid has {sphere.size} values, not {state.size}.")
        n = sphere.intervals
        h, u, v = split(state.reshape(-1, sphere.columns), n + 1, n, n - 1)
        h = _with_caps(*cut(h, 1))
        # The circulation round a cell is the outflow of the wind turned by a right angle.
        vorticity = self.coriolis + self._outflow(v * sphere.dy, -u * sphere.edge_dx)
        uc, vc = self._face_winds(h, u, v, vorticity)

        width = sphere.area[1:-1] / sphere.dy
        cx, cy = uc * (dt / width), vc * (dt / sphere.dy)
        east, north = self._fluxes(h, cx, cy)
        outflow = self._outflow(east * sphere.area[1:-1], north * (sphere.dy * sphere.edge_dx))
        (outflow,) = self._filter(outflow)

        energy = GRAVITY * to_east(MEAN, between(MEAN, h - 0.5 * outflow))
        energy += self._kinetic(u, v, uc, vc)
        energy -= DIVERGENCE_DAMPING * sphere.dy * self._divergence(u, v)
        east, north = self._fluxes(vorticity, cx, cy)
        du = north * sphere.dy - to_west(DIFFERENCE, energy) * (dt / sphere.edge_dx)
        dv = -east * width - between(DIFFERENCE, energy) * (dt / sphere.dy)
        du, dv = self._filter(du, dv)
        return join(h - outflow, u + du, v + dv).ravel()

    def _outflow(self, east: Array, north: Array) -> Array:
        """What leaves each cell per unit area, given what passes its east and north faces."""
        first, _, last = cut(north, 1)
        inner = to_west(DIFFERENCE, east) + between(DIFFERENCE, north)
        return _with_caps(first, inner, -last) * (1 / self.sphere.area)

    def _divergence(self, u: Array, v: Array) -> Array:
        """The divergence of the D-grid wind, at the corners."""
        sphere, pole = self.sphere, jnp.zeros((1, self.sphere.columns))
        meridional = between(DIFFERENCE, join(pole, v * sphere.side_dx, pole))
        return (to_east(DIFFERENCE, u) * sphere.dy + meridional) * (1 / sphere.edge_area)

    def _face_winds(self, h: Array, u: Array, v: Array, vorticity: Array) -> tuple[Array, Array]:
        """The C-grid winds half a step on: eastward at the sides, and northward at the edges."""
        sphere, half = self.sphere, self.dt / 2
        ua, va = between(MEAN, u), _with_poles(to_west(MEAN, v))
        uc, vc = to_east(MEAN, ua), between(MEAN, va)
        outflow = self._outflow(
            uc * to_east(MEAN, _inner(h)) * sphere.dy, vc * between(MEAN, h) * sphere.edge_dx
        )
        # Around a pole, each component's mean square is half the squared speed.
        south, inner, north = cut(va**2, 1)
        kinetic = _with_caps(south, (ua**2 + inner) * 0.5, north)
        energy = GRAVITY * (h - half * outflow) + kinetic
        slope = to_east(DIFFERENCE, _inner(energy)) * (1 / sphere.side_dx)
        duc, dvc = self._filter(
            v * to_east(MEAN, _inner(vorticity)) - slope,
            -u * between(MEAN, vorticity) - between(DIFFERENCE, energy) * (1 / sphere.dy),
        )
        return uc + half * duc, vc + half * dvc

    def _fluxes(self, q: Array, cx: Array, cy: Array) -> tuple[Array, Array]:
        """The east and north fluxes of `q`, each after half a step's advection across it."""
        south, inner, north = cut(q, 1)
        zonal = inner * to_west(DIFFERENCE, cx)
        zonal -= to_west(DIFFERENCE, zonal_flux(inner, cx, self.polar))
        meridional = inner * between(DIFFERENCE, cy)
        meridional -= between(DIFFERENCE, flux(along_meridian(q), cy))
        cells = along_meridian(join(south, inner + 0.5 * zonal, north))
        east = zonal_flux(inner + 0.5 * meridional, cx, self.polar, self.damping)
        return east, flux(cells, cy) + self.damping * roughness(cells)

    def _kinetic(self, u: Array, v: Array, uc: Array, vc: Array) -> Array:
        """|V|²/2 at the corners: each C-grid component times the D-grid one upstream of it."""
        sphere, dt = self.sphere, self.dt
        east, north = between(MEAN, _with_poles(uc)), to_east(MEAN, vc)
        zonal = zonal_flux(u, east * (dt / sphere.edge_dx), self.polar)
        meridional = flux(along_meridian(_with_poles(v), -1), north * (dt / sphere.dy))
        # Eastward turns along the upstream path. Ignoring that leaves an error at the poles
        # which does not fall with refinement.
        turning = east**2 * north * (np.tan(sphere.edge_latitude) * dt / (4 * RADIUS))
        return zonal * (sphere.edge_dx / (2 * dt)) + meridional * (sphere.dy / (2 * dt)) + turning

    def _filter(self, *tendencies: Array) -> list[Array]:
        """Apply the polar filter to tendencies at the edges, the sides or the centres."""
        sphere, n = self.sphere, self.filtered
        # Rows are `spacing` apart and symmetric about the equator, so their number places them.
        latitude = np.concatenate(
            [np.r_[:n, len(q) - n : len(q)] - (len(q) - 1) / 2 for q in tendencies]
        )
        reach = np.cos(latitude * sphere.spacing)[:, None] / np.cos(FILTER_LATITUDE)
        wave = np.sin(np.arange(sphere.intervals + 1) * sphere.spacing / 2)
        response = (reach / np.maximum(wave, reach)) ** 2
        parts = [cut(q, n) for q in tendencies]
        spectrum = jnp.fft.rfft(join(*(end for part in parts for end in part[::2])))
        ends = split(jnp.fft.irfft(spectrum * response, sphere.columns), *[n] * 2 * len(parts))
        return [join(ends[2 * k], part[1], ends[2 * k + 1]) for k, part in enumerate(parts)]
