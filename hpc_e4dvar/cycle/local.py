"""The update under localisation: coefficients for each domain, from the observations near it.

An iteration reruns the analysed members. Undoing the previous transform of each row's or
observation's own domain gives the prior, linearised about that analysis. The transform and the
shift are found again from the previous problem, so no coefficients are stored.

The model brings an observation's responses from other domains, whose transforms differ. Undoing
magnifies that difference as much as the transform shrinks, and with precise observations the
iterations would run away, even on a linear model. The members to be rerun are then a bundle
instead: the prior's departures, all shrunk alike, about the analysed mean. That is undone exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Self

import numpy as np

from hpc_e4dvar.analysis.frames import combine, frame, on_frame
from hpc_e4dvar.cycle.updates import ObservedBlock, Update
from hpc_e4dvar.grid.taper import Taper, domains
from hpc_e4dvar.parallel.world import World

#: What multiplies a bundle's departures.
BUNDLE = 0.1
#: Analysed members are rerun while tr G, times how far the taper varies, is at most this,
SAFE_TRACE = 200.0
#: and tr G itself at most this, beyond which their departures would drown in round-off.
RESOLVED_TRACE = 1e6


def _kernels() -> Any:
    """Compiling or loading them takes a while, so only local analyses do."""
    return import_module("hpc_e4dvar.analysis.local")


@dataclass(frozen=True)
class Neighbourhoods:
    """What localisation needs: `coords` of rows, and the `regions` that the ranks' rows cover."""

    taper: Taper
    coords: Callable[[slice], np.ndarray]
    regions: list[Any]

    @classmethod
    def around(
        cls, world: World, taper: Taper, coords: Callable[[slice], np.ndarray], rows: slice
    ) -> Self:
        """For this rank's `rows`. Rank 0 compiles the solver, and the rest load its cache."""
        world.root_first(lambda: _kernels().__name__)
        return cls(taper, coords, world.allgather(taper.region(coords(rows))))


class LocalUpdate(Update):
    """Every rank that holds rows calls `compare` and then `prepare`."""

    #: This rank's `LocalSolver`, if any observation is within reach.
    solver: Any = None
    bundle = False

    def compare(
        self, world: World, observed: list[ObservedBlock], before: Update | None, tolerance: float
    ) -> None:
        """Linearise this rank's observations, and find whether the iterations have converged.

        They have once dᵀR⁻¹d changes by less than the share `tolerance`, or no linearised
        innovation by more than that share of its error.
        """
        self._before = before if isinstance(before, LocalUpdate) else None
        self._encode = on_frame(self.basis.encode, 0.0).T
        self._whole = on_frame(self.basis.whole, 0.0).T
        self._dropped = len(self._whole.T) - len(self._encode.T)
        self._own = _join([self._whitened(block) for block in observed if block.scale.any()])
        if earlier := self._before:
            moved = (
                self._own
                and earlier._own
                and np.ptp([self._own[2], earlier._own[2]], axis=0).max() > tolerance
            )
            self._rise = self.solution.cost[0] / (earlier.solution.cost[0] or np.inf) - 1
            self.converged = not _anywhere(world, moved) or abs(self._rise) <= tolerance * (
                1 + self._rise
            )
            earlier._before = earlier._own = None

    def prepare(self, local: Neighbourhoods, world: World, **prior: Any) -> None:
        """Send this rank's observations to the ranks whose rows they reach.

        `prior` has the inflation and the number of members.
        """
        taper, self._coords, own = local.taper, local.coords, self._own
        outgoing: list[tuple[np.ndarray, ...] | None] = [None] * world.size
        for rank, region in enumerate(local.regions[: world.size]):
            if rank == world.rank:  # sorting out the far ones would cost more than it saves
                outgoing[rank] = own
            elif own and (near := taper.near(region, own[0])).any():
                outgoing[rank] = tuple(column[near] for column in own)
        nearby = _join(world.exchange(outgoing))
        if nearby and len(self.basis.encode):
            self.solver = _kernels().LocalSolver(taper, *nearby, dropped=self._dropped, **prior)
        if not self.last:
            trace = _largest_trace(taper, own[0], *nearby[:2]) if own and nearby else 0.0
            variation, before = taper.variation(local.regions), self._before
            safe = trace * variation <= SAFE_TRACE and trace <= RESOLVED_TRACE
            astray = before and (before.bundle or self._rise * variation > 0.1)
            self.bundle = _anywhere(world, astray or not safe)

    def _whitened(self, block: ObservedBlock) -> tuple[np.ndarray, ...]:
        """Coordinates, responses and innovations of the observations to assimilate."""
        assert block.coords is not None
        used = slice(None) if block.scale.all() else block.scale > 0
        framed, coords, scale = (
            frame(block.predicted[:, used]),
            block.coords[used],
            block.scale[used],
        )
        responses = framed.T @ self._whole
        innovation = block.value[used] - framed[-1] - on_frame(self.basis.centre, 0.0) @ framed
        if self._before:
            innovation += self._before._undo(*domains(coords), responses[:, self._dropped :])
        responses *= scale[:, None]
        return coords, responses, innovation * scale

    def _solve(
        self, coords: np.ndarray, domain: np.ndarray, vectors: np.ndarray, power: int
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.solver is None:
            return np.zeros(len(vectors)), np.empty(0)
        return self.solver.solve(coords, domain, vectors, _kernels().KEEP if self.bundle else power)

    def _undo(self, coords: np.ndarray, domain: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Take rerun `vectors` back to the prior in place. Returns the increments they had."""
        if self.bundle:
            vectors /= BUNDLE
        return self._solve(coords, domain, vectors, _kernels().UNDO)[0]

    def apply(
        self, block: np.ndarray, rows: slice, observed: ObservedBlock | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        runs, levels, _ = block.shape
        predicted = np.empty((runs, 0)) if observed is None else observed.simulated
        analysis = combine(predicted, on_frame(self.basis.centre, 1.0))
        if not (self.solver or self.bundle or self._before):
            return analysis, np.empty(0)
        coords, of_row = domains(self._coords(rows))
        domain, count = np.tile(of_row, levels), block[0].size
        vectors = np.empty((count + len(analysis), self._encode.shape[1]))
        np.matmul(frame(block).reshape(runs, -1).T, self._encode, out=vectors[:count])
        if observed is not None:
            np.matmul(frame(predicted).T, self._encode, out=vectors[count:])
            domain = np.concatenate([domain, of_row[observed.anchors]])
        rerun = vectors[:count].copy()
        done = self._before._undo(coords, domain, vectors) if self._before else 0.0
        shift, inflation = self._solve(coords, domain, vectors, _kernels().TRANSFORM)
        shift -= done
        if self.bundle:
            vectors *= BUNDLE
        change = self.basis.decode @ np.subtract(vectors[:count], rerun, out=rerun).T
        change += shift[:count]
        block += change.reshape(block.shape)
        return analysis + shift[count:], inflation[np.isfinite(inflation)]


def _largest_trace(
    taper: Taper, coords: np.ndarray, sites: np.ndarray, responses: np.ndarray
) -> float:
    """The largest tr G at `coords`, for observations at `sites` with these `responses`."""
    lengths, points = np.linalg.norm(responses, axis=1), domains(coords)[0]
    # With one direction as long as all of them together, the transform is (1 + tr G)^(−½).
    solver = _kernels().LocalSolver(
        taper, sites, lengths[:, None], lengths, inflation=1.0, members=2
    )
    solver.solve(points, np.arange(len(points)), roots := np.ones((len(points), 1)))
    return float(roots.min() ** -2 - 1)


def _anywhere(world: World, here: object) -> bool:
    return bool(world.max(np.array([bool(here)], np.int64))[0])


def _join(parts: list[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...] | None:
    if len(parts) < 2:
        return parts[0] if parts else None
    return tuple(np.concatenate(columns) for columns in zip(*parts, strict=True))
