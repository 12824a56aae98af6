"""The local analysis of a block of rows."""

import numpy as np

from hpc_e4dvar.analysis.local import rational
from hpc_e4dvar.analysis.local.batches import KEEP, TRANSFORM, analyse
from hpc_e4dvar.analysis.local.search import build_index
from hpc_e4dvar.grid.taper import Taper

_RULES = rational.table()


class LocalSolver:
    """Solves one tapered ensemble-space problem for each domain.

    With taper weights w about a domain, G = Zᵀdiag(w)Z and b = Zᵀdiag(w)d, the coefficients are
    β = (I/ρ + G)⁻¹b, and departures are multiplied by (I/ρ + G)^(−½).

    No eigenvectors are computed. G is reduced to tridiagonal form, where β is one solve and the
    inverse square root is a short sum of shifted solves. Where ρ‖G‖ passes about 10⁵, as it does
    with very precise observations, diag(w)^½Z is reduced instead and G is never formed. Relative
    to a vector's norm, errors are about 10⁻¹⁰, or 10⁻¹⁶(ρ‖G‖)^½ if that is more.

    A domain's bits depend only on its own position, vectors and nearby observations.

    Args:
        taper: Distances and radii.
        observation_coords: (p, dimensions). One with no place reaches every domain in full.
        responses: Z, (p, P), whitened, and scaled so that the coefficients' prior is N(0, ρI).
            It is not copied, and must not change while the solver is in use.
        innovation: d, (p,), whitened.
        inflation: ρ, or None to estimate it in each domain by the finite-size (EnKF-N) rule.
        members: The ensemble size, for that rule.
        dropped: How many of the first columns of Z belong to dropped modes. Their covariance,
            also inflated by ρ, is added to R, and vectors have no entries for them.
    """

    def __init__(
        self,
        taper: Taper,
        observation_coords: np.ndarray,
        responses: np.ndarray,
        innovation: np.ndarray,
        *,
        inflation: float | None,
        members: int,
        dropped: int = 0,
    ) -> None:
        if not len(observation_coords) == len(responses) == len(innovation):
            raise ValueError("Each observation needs coordinates, responses and an innovation.")
        self._taper = taper
        self._dimensions, self._modes = observation_coords.shape[1], responses.shape[1] - dropped
        self._inflation, self._dropped = float(inflation or 0.0), int(dropped)
        if (placeless := taper.placeless(observation_coords)).any():
            order = np.argsort(placeless, kind="stable")
            observation_coords = observation_coords[~placeless]
            responses, innovation = responses[order], innovation[order]
        self._problem = (
            build_index(taper, observation_coords),
            np.ascontiguousarray(responses, dtype=float),
            np.ascontiguousarray(innovation, dtype=float),
            _RULES,
            int(members),
        )

    def solve(
        self, coords: np.ndarray, domain: np.ndarray, vectors: np.ndarray, power: int = TRANSFORM
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each vector's increment v·β, (count,), and each domain's inflation, (domains,).

        A domain with no observation in reach has increments of 0, keeps its vectors, and
        reports an inflation of NaN.

        Args:
            coords: (domains, dimensions).
            domain: (count,), the domain of each vector, in any order.
            vectors: (count, P) departures, as doubles.
            power: TRANSFORM replaces each vector v by (I/ρ + G)^(−½)v, in place, and KEEP does
                not. UNDO is the inverse of TRANSFORM, and gives the increments that that gave.
        """
        counts = np.bincount(domain, minlength=len(coords))
        # The kernels check no bounds.
        if coords.shape != (len(counts), self._dimensions):
            raise ValueError(f"Expected {len(counts)} domains in {self._dimensions} dimensions.")
        if vectors.shape != (len(domain), self._modes):
            raise ValueError(f"Expected {len(domain)} vectors of length {self._modes}.")
        increments, inflations = np.zeros(len(vectors)), np.full(len(coords), self._inflation)
        if not self._modes:
            return increments, inflations * np.nan
        points, owned = self._taper.embed(coords), domain.argsort(kind="stable")

        def run(dropped: int, counts: np.ndarray, vectors: np.ndarray, power: int) -> None:
            starts = np.zeros(len(coords) + 1, dtype=np.intp)
            counts.cumsum(out=starts[1:])
            given = *self._problem, dropped, points, starts, owned
            results = vectors, power, increments, inflations
            # A batch takes as long as its fullest domain, so like goes with like.
            queue = np.frexp((counts - 1) >> 1)[1].argsort(kind="stable")
            if deferred := analyse(*given, queue, False, *results):
                analyse(*given, queue[:deferred], True, *results)

        if self._dropped and not self._inflation:  # ρ is that of the problem with every mode
            run(0, np.zeros_like(counts), np.empty((0, self._dropped + self._modes)), KEEP)
        run(self._dropped, counts, vectors, power)
        return increments, inflations
