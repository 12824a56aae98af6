"""Spectra, their truncation, and the reduced space in which a method solves."""

from dataclasses import dataclass

import numpy as np

from hpc_e4dvar.analysis.frames import on_frame

DEFAULT_ENERGY = 0.99


def spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues of a Gram matrix, largest first, and its eigenvectors as columns.

    Forming the matrix squared the condition number, so eigenvalues below n·ε times the largest
    are round-off and come back as 0. Each vector's largest entry is positive.
    """
    values, vectors = np.linalg.eigh(matrix)
    values, vectors = values[::-1].copy(), vectors[:, ::-1]
    values[values <= len(values) * np.finfo(float).eps * max(values[0], 0.0)] = 0.0
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))]
    return values, vectors * np.sign(largest)


@dataclass(frozen=True)
class Truncation:
    """Keep `modes` modes, or else the fewest whose share of Σλ reaches `energy`."""

    energy: float | None = None
    modes: int | None = None

    def count(self, eigenvalues: np.ndarray) -> int:
        """How many of the descending `eigenvalues` to keep. Zeros never count."""
        rank = int(np.count_nonzero(eigenvalues))
        energy = DEFAULT_ENERGY if self.energy is None else self.energy
        if self.modes is not None or energy == 1 or rank == 0:
            return min(self.modes or rank, rank)
        total = np.cumsum(eigenvalues)
        return min(int(np.searchsorted(total, energy * total[-1])) + 1, rank)

    def keeps_all(self, directions: int) -> bool:
        """Whether nothing is to be dropped from an ensemble that spans `directions`."""
        return self.energy == 1 if self.modes is None else self.modes >= directions


@dataclass(frozen=True)
class Moments:
    """The summed Gram matrices of `members` perturbed runs, and of a control run if there is one.

    `state` is that of the snapshots' frame, (runs, runs). `observed` is that of the whitened
    observation stack, (runs + 1, runs + 1), over `count` observations. See `frames`.
    """

    members: int
    state: np.ndarray
    observed: np.ndarray
    count: int

    @property
    def runs(self) -> int:
        """The members and the control."""
        return len(self.state)

    def centre(self) -> np.ndarray:
        """(runs,) weights that give the background: the control run, or else the mean."""
        if self.runs > self.members:
            return np.eye(self.runs)[-1]
        return np.full(self.runs, 1 / self.runs)

    def departures(self) -> np.ndarray:
        """(members, runs) weights that give each member minus the background."""
        return np.eye(self.members, self.runs) - self.centre()


@dataclass(frozen=True)
class Basis:
    """A reduced space of P directions whose coefficients β have the prior N(0, I).

    With X the runs, Z = `encode`·X is a square root of the prior covariance, and the analysis is
    `centre`·X + βᵀZ. `decode`, (runs, P), takes a change of Z back to the runs.
    `modes`, (n_modes, runs), gives the modes from the frame of X, where the method has any.
    """

    centre: np.ndarray
    encode: np.ndarray
    decode: np.ndarray
    n_modes: int
    eigenvalues: np.ndarray | None = None
    modes: np.ndarray | None = None


def span(moments: Moments, vectors: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """`encode` and `decode` for the ensemble's covariance along orthonormal `vectors`, or all."""
    root = np.sqrt(moments.members - 1)
    lift = np.eye(moments.runs, moments.members)
    if vectors is None:
        return moments.departures() / root, lift * root
    return vectors.T @ moments.departures() / root, lift @ vectors * root


def departure_gram(moments: Moments, gram: np.ndarray) -> np.ndarray:
    """The (members, members) Gram matrix of departures, from that of a frame."""
    weights = on_frame(moments.departures(), 0.0)
    return weights @ gram[: moments.runs, : moments.runs] @ weights.T
