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
from hpc_e4dvar.models.shallow_water.transport import (
    along_meridian,
    along_row,
    ends,
    flux,
    opposite,
    roughness,
    zonal_flux,
)

#: Poleward of this latitude, short zonal waves are slowed to the frequencies that they have there.
FILTER_LATITUDE = np.radians(45)
#: Rows where this wind (m/s) would cross a whole cell in one step take long zonal fluxes.
FASTEST_WIND = 180.0
#: h and Ω are damped as a fifth-order upwind scheme would damp them in this wind (m/s).
DAMPING_WIND = 30.0
#: The divergence diffuses with a coefficient of this speed (m/s) times the grid length.
DIVERGENCE_DAMPING = 5.0


def longest_step(sphere: Sphere, state: np.ndarray) -> float:
    """The stability limit in seconds, set by the fastest gravity wave riding on the wind."""
    h, u, v = sphere.split(state)
    wind = np.hypot((u[:-1] + u[1:]) / 2, v).max()
    speed = np.sqrt(GRAVITY * h.max()) + 0.0 * wind
    return float(sphere.dy / (speed * np.hypot(1, 1 / np.cos(FILTER_LATITUDE))))


def _east(q: Array) -> tuple[Array, Array]:
    """The mean and the difference of `q`, half a cell to the east."""
    here, east = along_row(q, 0, 1)
    return (here + east) * 0.5, east - here


def _west(q: Array) -> tuple[Array, Array]:
    """The mean and the difference of `q`, half a cell to the west."""
    west, here = along_row(q, -1, 0)
    return (west + here) * 0.5, here - west


def _between(q: Array) -> Array:
    return (q[:-1] + q[1:]) * 0.5


def _rise(q: Array) -> Array:
    return q[1:] - q[:-1]


def _with_poles(wind: Array) -> Array:
    """Add a row for each pole to a wind component, by interpolating across the pole."""
    south, north = ((row - opposite(row)) * 0.5 for row in (wind[:1], wind[-1:]))
    return jnp.concatenate([south, wind, north])


def _with_caps(south: Array, inner: Array, north: Array) -> Array:
    """Add a row for each cap, which holds the mean of the values given for it."""
    south, north = (jnp.broadcast_to(row.mean(), inner[:1].shape) for row in (south, north))
    return jnp.concatenate([south, inner, north])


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
        h, u, v = sphere.split(state)
        h = _with_caps(h[0], h[1:-1], h[-1])
        vorticity = self.coriolis + self._outflow(v * sphere.dy, -u * sphere.edge_dx)
        uc, vc = self._face_winds(h, u, v, vorticity)

        width = sphere.area[1:-1] / sphere.dy
        cx, cy = uc * (dt / width), vc * (dt / sphere.dy)
        east, north = self._fluxes(h, cx, cy)
        outflow = self._outflow(east * sphere.area[1:-1], north * (sphere.dy * sphere.edge_dx))
        new_h = h - self._filter(outflow)[0]

        energy = GRAVITY * _east(_between((h + new_h) * 0.5))[0] + self._kinetic(u, v, uc, vc)
        energy -= DIVERGENCE_DAMPING * sphere.dy * self._divergence(u, v)
        east, north = self._fluxes(vorticity, cx, cy)
        du = north * sphere.dy - _west(energy)[1] * (dt / sphere.edge_dx)
        dv = -east * width - _rise(energy) * (dt / sphere.dy)
        du, dv = self._filter(du, dv)
        return jnp.concatenate([new_h, u + du, v + dv]).ravel()

    def _outflow(self, east: Array, north: Array) -> Array:
        """What leaves each cell per unit area, given what passes its east and north faces."""
        net = _with_caps(north[0], _west(east)[1] + _rise(north), -north[-1])
        return net * (1 / self.sphere.area)

    def _divergence(self, u: Array, v: Array) -> Array:
        """The divergence of the D-grid wind, at the corners."""
        sphere = self.sphere
        north = jnp.pad(v * sphere.side_dx, ((1, 1), (0, 0)))
        return (_east(u)[1] * sphere.dy + _rise(north)) * (1 / sphere.edge_area)

    def _face_winds(self, h: Array, u: Array, v: Array, vorticity: Array) -> tuple[Array, Array]:
        """The C-grid winds half a step on: eastward at the sides, and northward at the edges."""
        sphere, half = self.sphere, self.dt / 2
        ua, va = _between(u), _with_poles(_west(v)[0])
        uc, vc = _east(ua)[0], _between(va)
        outflow = self._outflow(
            uc * _east(h[1:-1])[0] * sphere.dy, vc * _between(h) * sphere.edge_dx
        )
        # Around a pole, each component's mean square is half the squared speed.
        kinetic = _with_caps(va[0] ** 2, (ua**2 + va[1:-1] ** 2) * 0.5, va[-1] ** 2)
        energy = GRAVITY * (h - half * outflow) + kinetic
        duc = v * _east(vorticity[1:-1])[0] - _east(energy[1:-1])[1] * (1 / sphere.side_dx)
        dvc = -u * _between(vorticity) - _rise(energy) * (1 / sphere.dy)
        dvc, duc = self._filter(dvc, duc)
        return uc + half * duc, vc + half * dvc

    def _fluxes(self, q: Array, cx: Array, cy: Array) -> tuple[Array, Array]:
        """The east and north fluxes of `q`, each after half a step's advection across it."""
        inner = q[1:-1]
        zonal = inner * _west(cx)[1] - _west(zonal_flux(inner, cx, self.polar))[1]
        meridional = inner * _rise(cy) - _rise(flux(along_meridian(q), cy))
        cells = along_meridian(jnp.concatenate([q[:1], inner + 0.5 * zonal, q[-1:]]))
        east = zonal_flux(inner + 0.5 * meridional, cx, self.polar, self.damping)
        return east, flux(cells, cy) + self.damping * roughness(cells)

    def _kinetic(self, u: Array, v: Array, uc: Array, vc: Array) -> Array:
        """|V|²/2 at the corners: each C-grid component times the D-grid one upstream of it."""
        sphere, dt = self.sphere, self.dt
        east, north = _between(_with_poles(uc)), _east(vc)[0]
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
        spectrum = jnp.fft.rfft(jnp.concatenate([ends(q, n) for q in tendencies]))
        rows = jnp.fft.irfft(spectrum * response, sphere.columns).reshape(-1, 2, n, sphere.columns)
        return [
            jnp.concatenate([rows[k, 0], q[n:-n], rows[k, 1]]) for k, q in enumerate(tendencies)
        ]
