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
from hpc_e4dvar.analysis.information import reduce_rows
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
    """What localisation needs: `coords` of rows, and the `regions` that the ranks' rows cover.

    If some rows are `placeless`, they are one domain that every observation reaches in full.
    """

    taper: Taper
    coords: Callable[[slice], np.ndarray]
    regions: list[Any]
    placeless: bool

    @classmethod
    def around(
        cls,
        world: World,
        taper: Taper,
        coords: Callable[[slice], np.ndarray],
        rows: slice,
        placeless: bool = False,
    ) -> Self:
        """For this rank's `rows`. Rank 0 compiles the solver, and the rest load its cache."""
        world.root_first(lambda: _kernels().__name__)
        return cls(taper, coords, world.allgather(taper.region(coords(rows))), placeless)


class LocalUpdate(Update):
    """Every rank that holds rows calls `compare` and then `prepare`."""

    #: This rank's `LocalSolver`, if any observation is within reach.
    solver: Any = None
    #: The same for rows with no place.
    _whole_solver: Any = None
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
        used = [block for block in observed if block.scale.any()]
        self._homes = [block.homes[block.scale > 0] for block in used if block.homes is not None]
        self._own = _join([self._whitened(block) for block in used])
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
        self._taper, self._coords = local.taper, local.coords
        taper, own = local.taper, self._own
        if local.placeless and self.count and len(self.basis.encode):
            self._whole_solver = self._everywhere(world, prior)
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
            trace = (
                _largest_trace(taper, np.vstack(self._homes), *nearby[:2])
                if own and nearby
                else 0.0
            )
            variation, before = taper.variation(local.regions), self._before
            safe = trace * variation <= SAFE_TRACE and trace <= RESOLVED_TRACE
            astray = before and (before.bundle or self._rise * variation > 0.1)
            self.bundle = _anywhere(world, astray or not safe)

    def _everywhere(self, world: World, prior: dict[str, Any]) -> Any:
        """A solver with all ranks' observations at one point. They are reduced block by block."""
        count, own = len(self._whole.T), []
        if self._own:
            cuts = np.cumsum([len(homes) for homes in self._homes])[:-1]
            own = [
                reduce_rows(part, count) for part in np.split(np.column_stack(self._own[1:]), cuts)
            ]
        parts = [part for rank in world.gather(own) for part in rank]
        rows = world.on_root(lambda: reduce_rows(np.vstack(parts), count))
        given = np.zeros((len(rows), 1)), rows[:, :-1], rows[:, -1]
        return _kernels().LocalSolver(Taper(1.0), *given, dropped=self._dropped, **prior)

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
            assert block.homes is not None
            innovation += self._before._undo(
                *domains(block.homes[used]), responses[:, self._dropped :]
            )
        responses *= scale[:, None]
        return coords, responses, innovation * scale

    def _solve(
        self, coords: np.ndarray, domain: np.ndarray, vectors: np.ndarray, power: int
    ) -> tuple[np.ndarray, np.ndarray]:
        power, placeless = _kernels().KEEP if self.bundle else power, self._taper.placeless(coords)
        if self.solver and not placeless.any():
            return self.solver.solve(coords, domain, vectors, power)
        shift, inflation = np.zeros(len(vectors)), np.full(len(coords), np.nan)
        for solver, chosen in ((self.solver, ~placeless), (self._whole_solver, placeless)):
            if solver and chosen.any():
                points = coords[chosen] if solver is self.solver else np.zeros((chosen.sum(), 1))
                own = chosen[domain]
                part, numbers = vectors[own], (np.cumsum(chosen) - 1)[domain[own]]
                shift[own], inflation[chosen] = solver.solve(points, numbers, part, power)
                vectors[own] = part
        return shift, inflation

    def _undo(self, coords: np.ndarray, domain: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Take rerun `vectors` back to the prior in place. Returns the increments they had."""
        if self.bundle:
            vectors /= BUNDLE
        return self._solve(coords, domain, vectors, _kernels().UNDO)[0]

    def apply(
        self,
        block: np.ndarray,
        rows: slice,
        observed: ObservedBlock | None = None,
        at: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        runs, levels, _ = block.shape
        predicted = np.empty((runs, 0)) if observed is None else observed.simulated
        analysis = combine(predicted, on_frame(self.basis.centre, 1.0))
        if not (self.solver or self._whole_solver or self.bundle or self._before):
            return analysis, np.empty(0)
        coords, of_row = domains(self._coords(rows)[slice(None) if at is None else at])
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
    lengths, points = (
        np.linalg.norm(responses, axis=1),
        domains(coords[~taper.placeless(coords)])[0],
    )
    # With one direction as long as all of them together, the transform is (1 + tr G)^(−½).
    solver = _kernels().LocalSolver(
        taper, sites, lengths[:, None], lengths, inflation=1.0, members=2
    )
    solver.solve(points, np.arange(len(points)), roots := np.ones((len(points), 1)))
    return float(roots.min(initial=1.0) ** -2 - 1)


def _anywhere(world: World, here: object) -> bool:
    return bool(world.max(np.array([bool(here)], np.int64))[0])


def _join(parts: list[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...] | None:
    if len(parts) < 2:
        return parts[0] if parts else None
    return tuple(np.concatenate(columns) for columns in zip(*parts, strict=True))
