"""One Gauss–Newton iterate of a local analysis, which can be applied and taken back."""

from typing import Any

import numpy as np

from hpc_e4dvar.analysis.local.batches import KEEP, TRANSFORM, UNDO
from hpc_e4dvar.analysis.local.solver import LocalSolver
from hpc_e4dvar.grid.taper import Taper

#: Members that are to be rerun shrink as if no observation's spread over error exceeded this.
#: Smaller departures would drown in round-off, which undoing the transform magnifies.
RERUN_PRECISION = 100.0


class LocalIterate:
    """The local problems of one iteration. Unless it is the `last`, its members will be rerun.

    The other arguments, and those of the methods, are as for `LocalSolver`.
    """

    def __init__(
        self,
        taper: Taper,
        coords: np.ndarray,
        responses: np.ndarray,
        innovation: np.ndarray,
        *,
        last: bool,
        **settings: Any,
    ) -> None:
        self._mean = self._spread = LocalSolver(taper, coords, responses, innovation, **settings)
        if not last:
            excess = np.maximum(np.linalg.norm(responses, axis=1) / RERUN_PRECISION, 1.0)
            if (excess > 1).any():
                damped = responses / excess[:, None], innovation / excess
                self._spread = LocalSolver(taper, coords, *damped, **settings)

    def apply(
        self, coords: np.ndarray, domain: np.ndarray, vectors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Transform prior `vectors` in place. Returns their increments, and the inflations."""
        if self._spread is self._mean:
            return self._mean.solve(coords, domain, vectors, TRANSFORM)
        found = self._mean.solve(coords, domain, vectors, KEEP)
        self._spread.solve(coords, domain, vectors, TRANSFORM)
        return found

    def undo(self, coords: np.ndarray, domain: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Take analysed `vectors` back to the prior in place. Returns the increments they had."""
        increments = self._spread.solve(coords, domain, vectors, UNDO)[0]
        if self._spread is self._mean:
            return increments
        return self._mean.solve(coords, domain, vectors, KEEP)[0]
