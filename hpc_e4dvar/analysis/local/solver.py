"""The local analysis of a block of rows."""

import numpy as np

from hpc_e4dvar.analysis.local import rational
from hpc_e4dvar.analysis.local.batches import KEEP, TRANSFORM, analyse
from hpc_e4dvar.analysis.local.search import build_index, candidates, count_neighbours
from hpc_e4dvar.compiled import kernel
from hpc_e4dvar.grid.taper import Taper

_RULES = rational.table()
_NO_COEFFICIENTS = np.empty((0, 0))


@kernel("UniTuple(intp[::1], 3)(intp[::1], boolean[::1])")
def _arrange(domain: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `starts`, `owned` and `queue` of `analyse`, by two counting sorts."""
    starts = np.zeros(len(chosen) + 2, np.intp)
    for number in domain:
        if not 0 <= number < len(chosen):
            raise ValueError("Expected coordinates for all of the vectors' domains.")
        starts[number + 2] += 1
    # A batch takes as long as its fullest domain, so like goes with like.
    kinds, edges = np.zeros(len(chosen), np.intp), np.zeros(66, np.intp)
    for number in range(len(chosen)):
        while starts[number + 2] > 2 << kinds[number]:
            kinds[number] += 1
        edges[kinds[number] + 1] += chosen[number]
        starts[number + 2] += starts[number + 1]
    for kind in range(1, len(edges)):
        edges[kind] += edges[kind - 1]
    owned, queue = np.empty(len(domain), np.intp), np.empty(edges[-1], np.intp)
    for vector, number in enumerate(domain):
        owned[starts[number + 1]] = vector
        starts[number + 1] += 1
    for number in range(len(chosen)):
        if chosen[number]:
            queue[edges[kinds[number]]] = number
            edges[kinds[number]] += 1
    return starts[:-1], owned, queue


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
        placed = observation_coords
        if np.count_nonzero(placeless := taper.placeless(placed)):
            order = np.argsort(placeless, kind="stable")
            observation_coords, responses, innovation = (
                column[order] for column in (placed, responses, innovation)
            )
            placed = placed[~placeless]
        self._index = build_index(taper, placed)
        responses = np.ascontiguousarray(responses, dtype=float)
        self._given = observation_coords, responses, np.ascontiguousarray(innovation, dtype=float)
        self._problem = self._index, *self._given[1:], _RULES, int(members)

    def counts(self, coords: np.ndarray) -> np.ndarray:
        """How many observations reach each of the (points, dimensions) `coords`."""
        placeless = len(self._given[0]) - len(self._index.keys)
        return count_neighbours(self._index, self._points(coords)) + placeless

    def around(self, coords: np.ndarray) -> tuple[np.ndarray, ...]:
        """Observations with which another solver gives the same bits at `coords`.

        They are the coordinates, responses and innovations of those in reach, and of a few more.
        """
        placeless = np.arange(len(self._index.keys), len(self._given[0]))
        chosen = np.concatenate([candidates(self._index, self._points(coords)), placeless])
        return tuple(column.take(chosen, axis=0) for column in self._given)

    def _points(self, coords: np.ndarray) -> np.ndarray:
        # The kernels check no bounds.
        if coords.shape[1:] != (self._dimensions,):
            raise ValueError(f"Expected domains in {self._dimensions} dimensions.")
        return self._taper.embed(coords)

    def solve(
        self,
        coords: np.ndarray,
        domain: np.ndarray,
        vectors: np.ndarray,
        power: int = TRANSFORM,
        chosen: np.ndarray | None = None,
        coefficients: np.ndarray | None = None,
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
            chosen: (domains,), a mask. The other domains are treated as out of all reach.
            coefficients: (domains, P), in which each domain that is in reach leaves its β.
        """
        points, count = self._points(coords), len(coords)
        if vectors.shape != (len(domain), self._modes):
            raise ValueError(f"Expected {len(domain)} vectors of length {self._modes}.")
        if chosen is None:
            chosen = np.ones(count, bool)
        if len(chosen) != count or (
            coefficients is not None and coefficients.shape != (count, self._modes)
        ):
            raise ValueError(f"Expected a choice and coefficients for {count} domains.")
        starts, owned, queue = _arrange(np.ascontiguousarray(domain, np.intp), chosen)
        increments, inflations = np.zeros(len(vectors)), np.where(chosen, self._inflation, np.nan)
        if not self._modes:
            return increments, inflations * np.nan

        def run(dropped: int, starts: np.ndarray, queue: np.ndarray, *results: object) -> None:
            given = *self._problem, dropped, points, starts, owned
            if deferred := analyse(*given, queue, False, *results):
                analyse(*given, queue[:deferred], True, *results)

        if self._dropped and not self._inflation:  # ρ is that of the problem with every mode
            nothing = np.empty((0, self._dropped + self._modes))
            results = nothing, KEEP, increments, inflations, _NO_COEFFICIENTS
            run(0, np.zeros_like(starts), queue.copy(), *results)
        wanted = _NO_COEFFICIENTS if coefficients is None else coefficients
        run(self._dropped, starts, queue, vectors, power, increments, inflations, wanted)
        return increments, inflations
