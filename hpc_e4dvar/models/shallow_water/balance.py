"""Smooth, balanced perturbations from white noise: a square root of a covariance."""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from hpc_e4dvar.models.shallow_water.sphere import GRAVITY, ROTATION, Sphere, tilted_sine

#: Implicit diffusion steps in the square root. More bring the correlation nearer a Gaussian.
PASSES = 3
#: Balance fades out within about this sine of latitude from the equator.
TROPICS = np.sin(np.radians(15))
#: The size of each of the two unbalanced winds, relative to the balanced wind at 45°.
UNBALANCED = 0.1


class _Smoother:
    """S = (1 − κ∇²)^(−PASSES) on rows of cells, in the scaling that makes it symmetric.

    Each zonal wavenumber is one tridiagonal system. `scale` · S takes white noise to a field of
    unit variance, whose correlation falls at first as 1 − r²/(2 length²).
    """

    def __init__(
        self, sphere: Sphere, area: np.ndarray, faces: np.ndarray, length: float, caps: bool
    ) -> None:
        kappa = length**2 / (4 * PASSES - 4)
        area, coupling = area.ravel(), faces.ravel() / sphere.dy
        wave = 2 * np.sin(np.arange(sphere.intervals + 1) * sphere.spacing / 2)[:, None]
        self._kept = np.ones((len(wave), len(area)))
        if caps:  # a cap has one value, so it takes no part in any wave
            self._kept[1:, [0, -1]] = 0
        meridional = (np.append(coupling, 0) + np.append(0, coupling)) / area
        diagonal = 1 + kappa * (meridional + (wave * sphere.dy / area) ** 2)
        below = np.zeros_like(diagonal)
        below[:, :-1] = -kappa * coupling / np.sqrt(area[:-1] * area[1:])
        below[:, :-1] *= self._kept[:, :-1] * self._kept[:, 1:]
        self._factor = cholesky_banded([diagonal.ravel(), below.ravel()], lower=True)

        point, middle = np.zeros((len(area), sphere.columns)), 3 * len(area) // 4
        point[middle, 0] = 1
        self.scale = np.sqrt(area[middle] / area / np.sum(self(point) ** 2))[:, None]

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        spectrum = (np.fft.rfft(rows).T * self._kept).ravel()
        parts = np.array([spectrum.real, spectrum.imag]).T
        for _ in range(PASSES):
            parts = cho_solve_banded((self._factor, True), parts, check_finite=False)
        return np.fft.irfft((parts[:, 0] + 1j * parts[:, 1]).reshape(self._kept.shape).T)


class Balance:
    """The linear map from (size,) noise to a perturbation, and its transpose.

    The noise in the places of h, u and v makes the height, a velocity potential and a stream
    function. The height adds the geostrophic stream function gh/f, so its wind has no divergence.
    """

    def __init__(self, sphere: Sphere, length: float, tilt: float) -> None:
        self._sphere = sphere
        self._centres = _Smoother(sphere, sphere.area, sphere.edge_dx, length, caps=True)
        self._corners = _Smoother(sphere, sphere.edge_area, sphere.side_dx, length, caps=False)
        n, columns = sphere.intervals, sphere.columns

        def times(values: np.ndarray) -> sparse.sparray:
            return sparse.diags_array(np.broadcast_to(values, (len(values), columns)).ravel())

        def north(rows: int) -> sparse.sparray:
            difference = sparse.eye_array(rows - 1, rows, k=1) - sparse.eye_array(rows - 1, rows)
            return sparse.kron(difference / sphere.dy, sparse.eye_array(columns))

        east = sparse.diags_array(
            [-1.0, 1.0, 1.0], offsets=[0, 1, 1 - columns], shape=(columns, columns)
        )
        side_x = times(1 / sphere.side_dx) @ sparse.kron(sparse.eye_array(n - 1, n + 1, k=1), east)
        edge_x = times(1 / sphere.edge_dx) @ sparse.kron(sparse.eye_array(n), -east.T)
        rotational = sparse.vstack([-north(n + 1), side_x])
        divergent = sparse.vstack([edge_x, north(n)])

        sine = tilted_sine(sphere.latitude, sphere.longitude, tilt)
        inverse_sine = -np.expm1(-((sine / TROPICS) ** 2)) / np.where(sine == 0, 1, sine)
        geostrophic = GRAVITY / (2 * ROTATION) * inverse_sine * self._centres.scale
        small = UNBALANCED * GRAVITY / (2 * ROTATION * np.sin(np.pi / 4))
        self._assemble = sparse.block_array(
            [
                [times(self._centres.scale), None, None],
                [
                    rotational @ times(geostrophic),
                    divergent @ times(small * self._corners.scale),
                    rotational @ times(small * self._centres.scale),
                ],
            ],
            format="csr",
        )

    def apply(self, noise: np.ndarray) -> np.ndarray:
        """The perturbation for one vector of noise."""
        height, potential, stream = self._sphere.split(noise)
        return self._assemble @ np.concatenate(
            self._smooth(height, potential, np.pad(stream, ((1, 1), (0, 0)))), axis=None
        )

    def transpose(self, sensitivity: np.ndarray) -> np.ndarray:
        """The transpose of `apply`."""
        n = self._sphere.intervals
        rows = (self._assemble.T @ sensitivity).reshape(-1, self._sphere.columns)
        height, potential, stream = self._smooth(*np.split(rows, [n + 1, 2 * n + 1]))
        return self._sphere.join(height, potential, stream[1:-1])

    def _smooth(
        self, height: np.ndarray, potential: np.ndarray, stream: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._centres(height), self._corners(potential), self._centres(stream)
