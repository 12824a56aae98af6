"""Local analyses by one singular value decomposition for each domain."""

import numpy as np

from hpc_e4dvar.analysis.localization import EARTH_RADIUS, Geometry


def _taper(distance: np.ndarray, radius: float) -> np.ndarray:
    z = np.minimum(2 * distance / radius, 2)
    inner = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    return np.where(z < 1, inner, (2 - z) ** 4 * (z * (z + 2) - 0.5) / (12 * np.maximum(z, 1)))


class LocalSolver:
    """Solves (I/ρ + ZᵀWZ)β = ZᵀWd for each domain, with W the taper about it."""

    def __init__(
        self,
        geometry: Geometry,
        observation_coords: np.ndarray,
        responses: np.ndarray,
        innovation: np.ndarray,
        *,
        inflation: float | None,
        members: int,
    ) -> None:
        self.geometry, self.positions = geometry, geometry.embed(observation_coords)
        self.responses, self.innovation = responses, innovation
        self.inflation, self.members = inflation, members

    def solve(
        self, coords: np.ndarray, domain: np.ndarray, vectors: np.ndarray, *, transform: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each vector's increment and each domain's inflation; transforms `vectors` in place."""
        increments, inflations = np.zeros(len(vectors)), np.full(len(coords), np.nan)
        n, modes = self.members, vectors.shape[1]
        for index, position in enumerate(self.geometry.embed(coords).T):
            weights = self._weights(position)
            near = np.flatnonzero(weights > 0)
            if not len(near):
                continue
            roots = np.sqrt(weights[near])
            u, s, vt = np.linalg.svd(roots[:, None] * self.responses[near], full_matrices=False)
            b = s * ((roots * self.innovation[near]) @ u)
            rho = self.inflation
            if rho is None:
                m = (1 - 1 / n**2) ** ((1 - np.sum(s * s / (1 + s * s)) / modes) / 2)
                e, c, rho = 2 * (n + 1) / n / m, 2 * m * n / (n - 1), 1.0
                for _ in range(30):
                    rho = (e + np.sum((b / (1 / rho + s * s)) ** 2) / (n - 1)) / c
            inflations[index] = rho
            own = np.flatnonzero(domain == index)
            parts = vectors[own] @ vt.T
            increments[own] = parts @ (b / (1 / rho + s * s))
            if transform:
                change = (parts * ((1 + rho * s * s) ** -0.5 - 1)) @ vt
                vectors[own] = rho**0.5 * (vectors[own] + change)
        return increments, inflations

    def _weights(self, position: np.ndarray) -> np.ndarray:
        geometry = self.geometry
        gaps = np.abs(self.positions - position[:, None])
        gaps = np.minimum(gaps, geometry.axes(len(gaps))[1][:, None] - gaps)
        vertical = np.ones(1)
        if geometry.vertical_radius is not None:
            vertical, gaps = _taper(np.nan_to_num(gaps[-1]), geometry.vertical_radius), gaps[:-1]
        distance = np.sqrt((gaps**2).sum(axis=0))
        if geometry.great_circle:
            distance = 2 * EARTH_RADIUS * np.arcsin(np.minimum(distance / (2 * EARTH_RADIUS), 1))
        return vertical * _taper(distance, geometry.radius)
