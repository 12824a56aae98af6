"""The truncation of a spectrum, and the reduced space in which a method solves."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpc_e4dvar.analysis.frames import on_frame
from hpc_e4dvar.analysis.information import Information, from_factor, from_gram


@dataclass(frozen=True)
class Truncation:
    """Keep `modes` modes, or else the fewest whose share of Σλ reaches `energy`, or else all."""

    energy: float | None = None
    modes: int | None = None

    def count(self, eigenvalues: np.ndarray) -> int:
        """How many of the descending `eigenvalues` to keep. Zeros never count."""
        rank = int(np.count_nonzero(eigenvalues))
        energy = self.energy or 1
        if self.modes is not None or energy == 1 or rank == 0:
            return min(self.modes or rank, rank)
        total = np.cumsum(eigenvalues)
        return min(int(np.searchsorted(total, energy * total[-1])) + 1, rank)

    def keeps_all(self, directions: int) -> bool:
        """Whether nothing is to be dropped from an ensemble that spans `directions`."""
        return self.energy in (None, 1) if self.modes is None else self.modes >= directions


@dataclass(frozen=True)
class Moments:
    """The summed Gram matrices of `members` perturbed runs, and of a control run if there is one.

    `state` is that of the snapshots' frame, (runs, runs), or NaN if the method asks for none.
    `observed` is that of the whitened
    observation stack, (runs + 1, runs + 1), over `count` observations. See `frames`.
    Where that is too coarse, there is also a `factor` F whose FᵀF it is. See `information`.
    """

    members: int
    state: np.ndarray
    observed: np.ndarray
    count: int
    factor: np.ndarray | None = None

    @property
    def runs(self) -> int:
        """The members and the control."""
        return len(self.state)

    def centre(self) -> np.ndarray:
        """(runs,) weights that give the background: the control run, or else the mean."""
        return every_member(self.members, self.runs).centre

    def departures(self) -> np.ndarray:
        """(members, runs) weights that give each member minus the background."""
        return np.eye(self.members, self.runs) - self.centre()

    def responds(self) -> bool:
        """Whether the runs differ at any observation."""
        rows = self.observed if self.factor is None else self.factor.T
        return bool(np.count_nonzero(rows[: self.runs - 1]))

    def innovation(self, centre: np.ndarray) -> np.ndarray:
        """The weights on the stack that give the observations minus the `centre`'s simulation."""
        weights = np.zeros(len(centre) + 1)
        np.negative(centre[:-1], out=weights[:-2])
        weights[-1] = 1.0
        return weights

    def squares(self, weights: np.ndarray) -> float:
        """The squared length of a combination of the stack's rows."""
        if self.factor is not None:
            return float(np.square(self.factor @ weights).sum())
        return max(float(weights.dot(self.observed).dot(weights)), 0.0)

    def surprising(self, squares: float) -> bool:
        """Whether dᵀR⁻¹d = `squares` is above its mean by more than chance, or cannot tell."""
        differences = self.observed[: self.members - 1, : self.members - 1]
        squared, total = float(differences.trace()), float(differences.sum())
        variance = (squared - total / self.members) / (self.members - 1)
        expected = self.count + variance
        chance = 3 * expected * (2 / max(self.count, 1)) ** 0.5
        return bool(squares > expected + chance or variance > 100 * self.count)

    def information(self, encode: np.ndarray, centre: np.ndarray) -> Information:
        """What the observations say of the directions that `encode`, (P, runs), gives."""
        weights = encode[:, :-1], self.innovation(centre)
        if self.factor is not None:
            return from_factor(self.factor, *weights)
        return from_gram(self.observed, *weights)


@dataclass(frozen=True)
class Basis:
    """A reduced space of P directions whose coefficients β have the prior N(0, I).

    With X the runs, Z = `encode`·X is a square root of the prior covariance, and the analysis is
    `centre`·X + βᵀZ. `decode`, (runs, P), takes a change of Z back to the runs.
    `modes`, (n_modes, runs), gives the modes from the frame of X, where the method has any.
    `dropped` is like `encode`, for directions whose variance counts as observation error.
    `unused` is the share of what the observations see that lies outside the basis.
    The prior's variance is about `widening` times the ensemble's.
    """

    centre: np.ndarray
    encode: np.ndarray
    decode: np.ndarray
    n_modes: int
    eigenvalues: np.ndarray | None = None
    modes: np.ndarray | None = None
    dropped: np.ndarray | None = None
    unused: float = 0.0
    widening: float = 1.0

    @property
    def whole(self) -> np.ndarray:
        """`dropped` and then `encode`: all directions that the observations respond to."""
        return self.encode if self.dropped is None else np.vstack([self.dropped, self.encode])


@lru_cache(1)
def every_member(members: int, runs: int) -> Basis:
    """The basis of all departures. It is the same in every window, so it is read-only."""
    centre = np.eye(1, runs, runs - 1)[0] if runs > members else np.full(runs, 1 / runs)
    root = np.sqrt(members - 1)
    arrays = centre, (np.eye(members, runs) - centre) / root, np.eye(runs, members) * root
    for array in arrays:
        array.flags.writeable = False
    return Basis(*arrays, n_modes=runs - 1)


def span(moments: Moments, vectors: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """`encode` and `decode` for the ensemble's covariance along orthonormal `vectors`, or all."""
    whole = every_member(moments.members, moments.runs)
    if vectors is None:
        return whole.encode, whole.decode
    return vectors.T @ whole.encode, whole.decode @ vectors


def departure_gram(moments: Moments, gram: np.ndarray) -> np.ndarray:
    """The (members, members) Gram matrix of departures, from that of a frame."""
    weights = on_frame(moments.departures(), 0.0)
    return weights @ gram[: moments.runs, : moments.runs] @ weights.T
