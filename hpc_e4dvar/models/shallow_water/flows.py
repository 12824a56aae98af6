"""Analytic initial states. The numbered cases are those of Williamson and others (1992)."""

from collections.abc import Callable

import numpy as np

from hpc_e4dvar.models.shallow_water.sphere import GRAVITY, RADIUS, ROTATION, Sphere, tilted_sine

#: The zonal wavenumber, stream function (m²/s), phase and hemisphere of each wave on the jets.
WAVES = ((3, 7e6, 0.0, 1), (5, 8e6, 1.0, 1), (7, 4e6, 4.0, 1), (4, 8e6, 2.0, -1), (6, 5e6, 0.5, -1))


def jets(sphere: Sphere) -> np.ndarray:
    """Two westerly jets in gradient balance, with geostrophic waves: like a 500 hPa chart."""
    speed = 20.0  # u = speed · sin²2φ

    def stream(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        return np.sum(
            [
                size * np.maximum(side * np.sin(2 * latitude), 0) ** 4 * np.cos(k * longitude + at)
                for k, size, at, side in WAVES
            ],
            axis=0,
        )

    sine, cosine = np.sin(sphere.latitude), np.cos(sphere.latitude)
    coriolis_part = 8 * ROTATION * RADIUS * speed * (2 / 15 - cosine**3 / 3 + cosine**5 / 5)
    curvature_part = 16 * speed**2 * (sine**6 / 6 - sine**8 / 8)
    psi = stream(sphere.latitude, sphere.longitude)
    h = 5850 + (2 * ROTATION * sine * psi - coriolis_part - curvature_part) / GRAVITY
    u = speed * np.sin(2 * sphere.edge_latitude) ** 2 - np.diff(psi, axis=0) / sphere.dy
    v = (np.roll(psi, -1, axis=1) - psi)[1:-1] / sphere.side_dx
    return sphere.join(h, u, v)


def steady(sphere: Sphere, tilt: float = 0.0) -> np.ndarray:
    """Case 2: solid-body rotation in 12 days, about an axis `tilt` radians from the grid's."""
    speed = 2 * np.pi * RADIUS / (12 * 86400)
    sine = tilted_sine(sphere.latitude, sphere.longitude, tilt)
    h = (2.94e4 - (RADIUS * ROTATION * speed + speed**2 / 2) * sine**2) / GRAVITY
    edge = sphere.edge_latitude
    u = np.cos(edge) * np.cos(tilt) + np.sin(edge) * np.cos(sphere.longitude) * np.sin(tilt)
    return sphere.join(h, speed * u, -speed * np.sin(sphere.side_longitude) * np.sin(tilt))


def rossby_haurwitz(sphere: Sphere) -> np.ndarray:
    """Case 6: a Rossby–Haurwitz wave of wavenumber 4."""
    rate, r = 7.848e-6, 4
    c, angle = np.cos(sphere.latitude), r * sphere.longitude
    mean = rate * (ROTATION + rate / 2) * c**2 + rate**2 / 4 * c ** (2 * r - 2) * (
        (r + 1) * c**4 + (2 * r**2 - r - 2) * c**2 - 2 * r**2
    )
    first = 2 * (ROTATION + rate) * rate / ((r + 1) * (r + 2)) * c**r
    first *= r**2 + 2 * r + 2 - (r + 1) ** 2 * c**2
    second = rate**2 / 4 * c ** (2 * r) * ((r + 1) * c**2 - r - 2)
    h = 8000 + RADIUS**2 / GRAVITY * (mean + first * np.cos(angle) + second * np.cos(2 * angle))
    c, s = np.cos(sphere.edge_latitude), np.sin(sphere.edge_latitude)
    u = c + c ** (r - 1) * (r * s**2 - c**2) * np.cos(angle)
    c, s = np.cos(sphere.side_latitude), np.sin(sphere.side_latitude)
    v = -r * c ** (r - 1) * s * np.sin(r * sphere.side_longitude)
    return sphere.join(h, RADIUS * rate * u, RADIUS * rate * v)


FLOWS: dict[str, Callable[[Sphere], np.ndarray]] = {
    "jets": jets,
    "williamson-2": steady,
    "williamson-6": rossby_haurwitz,
}
