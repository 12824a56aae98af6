"""The update under localisation: coefficients for each domain, from the observations near it.

An iteration reruns the analysed members. Undoing the previous transform of each row's or
observation's own domain gives the prior, linearised about that analysis. The transform and the
shift are found again from the previous problem, so no coefficients are stored.

The model brings an observation's responses from other domains, whose transforms differ. Undoing
magnifies that difference as much as the transform shrinks, and with precise observations the
iterations would run away, even on a linear model. The members to be rerun are then a bundle
instead: the prior's departures, all shrunk alike, about the analysed mean. That is undone exactly.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpc_e4dvar.analysis.frames import frame, on_frame
from hpc_e4dvar.analysis.information import reduce_rows
from hpc_e4dvar.cycle.lending import Job, Lending
from hpc_e4dvar.cycle.neighbourhoods import Nearby, Neighbourhoods
from hpc_e4dvar.cycle.updates import Block, ObservedBlock, Update
from hpc_e4dvar.grid.taper import Taper
from hpc_e4dvar.parallel.world import World

#: What multiplies a bundle's departures.
BUNDLE = 0.1
#: Analysed members are rerun while tr G, times how far the taper varies, is at most this,
SAFE_TRACE = 200.0
#: and tr G itself at most this, beyond which their departures would drown in round-off.
RESOLVED_TRACE = 1e6


class _Used(NamedTuple):
    """`which` observations of a `block` are assimilated, and their `place` among this rank's."""

    rows: slice | None
    block: ObservedBlock
    which: slice | np.ndarray
    place: slice


class LocalUpdate(Update):
    """Every rank calls `compare` and then `prepare`, and takes part in every turn of a pass."""

    #: The `LocalSolver` for rows with no place.
    _whole_solver: Any = None
    bundle = False

    def compare(
        self,
        local: Neighbourhoods,
        observed: list[ObservedBlock],
        before: Update | None,
        tolerance: float,
    ) -> None:
        """Linearise this rank's observations, and find whether the iterations have converged.

        They have once dᵀR⁻¹d changes by less than the share `tolerance`, or no linearised
        innovation by more than that share of its error.
        """
        self._local, self._timer = local, local.world.timer
        self._before = earlier = before if isinstance(before, LocalUpdate) else None
        self._encode = on_frame(self.basis.encode, 0.0).T
        self._whole = on_frame(self.basis.whole, 0.0).T
        self._centre = on_frame(self.basis.centre, 0.0)
        self._dropped = self._whole.shape[1] - self._encode.shape[1]
        self._observed = {local.turn(b.rows): len(b.value) for b in observed if b.rows}
        self._used, coords, count = [], [local.nowhere], 0
        for block in observed:
            if used := int(np.count_nonzero(block.scale)):
                assert block.coords is not None
                which = slice(None) if used == len(block.scale) else block.scale > 0
                self._used.append(
                    _Used(block.rows, block, which, slice(count, count := count + used))
                )
                coords.append(block.coords[which])
        self._nearby = nearby = Nearby(local, np.concatenate(coords), self._whole.shape[1])
        self._innovation = nearby.innovation[nearby.own]
        if earlier:
            earlier._before = None  # from now on it is only undone
        for part in earlier.in_turn(self._used) if earlier else self._used:
            self._whiten(part, nearby.responses[nearby.own][part.place])
        if not earlier:
            return
        now, then = self._innovation, earlier._innovation
        moved = len(now) and len(then) and np.ptp([now, then], axis=0).max() > tolerance
        self._rise = self.solution.cost[0] / (earlier.solution.cost[0] or np.inf) - 1
        settled = abs(self._rise) <= tolerance * (1 + self._rise)
        self.converged = not _anywhere(local.world, moved) or settled

    def prepare(self, **prior: Any) -> None:
        """Send this rank's observations to the ranks that will solve the domains that they reach.

        `prior` has the inflation and the number of members.
        """
        local, modes = self._local, self._encode.shape[1] * bool(self.count)
        build = partial(local.kernels.LocalSolver, local.taper, dropped=self._dropped, **prior)
        if local.placeless and modes:
            self._whole_solver = self._everywhere(local.world, prior)
        (nearby := self._nearby).complete()
        if not self.last:
            trace, before = self._largest_trace(), self._before
            safe = trace * local.variation <= SAFE_TRACE and trace <= RESOLVED_TRACE
            astray = before and (before.bundle or self._rise * local.variation > 0.1)
            self.bundle = _anywhere(local.world, astray or not safe)
        given, self._used = (nearby.coords, nearby.responses, nearby.innovation), []
        solver = build(*given) if len(nearby.coords) and modes else None
        del self._nearby
        self._lending = Lending(local, solver, build, modes, self._observed)
        self._acts = bool(modes or self.bundle or self._before)

    def _everywhere(self, world: World, prior: dict[str, Any]) -> Any:
        """A solver with all ranks' observations at one point. They are reduced block by block."""
        count, responses = self._whole.shape[1], self._nearby.responses[self._nearby.own]
        own = [
            reduce_rows(
                np.column_stack([responses[part.place], self._innovation[part.place]]), count
            )
            for part in self._used
        ]
        parts = [part for rank in world.gather(own) for part in rank]
        rows = world.on_root(lambda: reduce_rows(np.vstack(parts), count))
        given = np.zeros((len(rows), 1)), rows[:, :-1], rows[:, -1]
        return self._local.kernels.LocalSolver(Taper(1.0), *given, dropped=self._dropped, **prior)

    def _largest_trace(self) -> float:
        """The largest tr G in the own domains of this rank's observations."""
        local, lengths, least = self._local, np.linalg.norm(self._nearby.responses, axis=1), 1.0
        # With one direction as long as all of them together, the transform is (1 + tr G)^(−½).
        solver = local.kernels.LocalSolver(
            local.taper, self._nearby.coords, lengths[:, None], lengths, inflation=1.0, members=2
        )
        for part in self._used:
            turn, homes = self._homes(part)
            coords, _, placed = local.domains[turn]
            points = coords[np.unique(homes[placed[homes]])]
            solver.solve(points, np.arange(len(points)), roots := np.ones((len(points), 1)))
            least = roots.min(initial=least)
        return float(least**-2 - 1)

    def _homes(self, part: _Used) -> tuple[int, np.ndarray]:
        """The observations' turn, and their own domains."""
        assert part.rows
        assert part.block.anchors is not None
        turn = self._local.turn(part.rows)
        return turn, self._local.domains[turn].of_row[part.block.anchors[part.which]]

    def _whiten(self, part: _Used, responses: np.ndarray) -> None:
        """Fill in their `responses` and innovations."""
        _, block, which, place = part
        framed, scale = frame(block.predicted[:, which]), block.scale[which]
        np.matmul(framed.T, self._whole, out=responses)
        innovation = block.value[which] - framed[-1] - self._centre @ framed
        if self._before:
            with self._timer.phase("local"):
                innovation += self._before._undo(*self._homes(part), responses[:, self._dropped :])
        responses *= scale[:, None]
        np.multiply(innovation, scale, out=self._innovation[place])

    def _solve(
        self,
        turn: int,
        domain: np.ndarray,
        vectors: np.ndarray,
        power: int,
        coefficients: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `LocalSolver.solve`, for the domains of block `turn` that have any `vectors`."""
        coords, _, placed = self._local.domains[turn]
        power = self._local.kernels.KEEP if self.bundle else power
        present = np.zeros(len(placed), bool)
        present[domain] = True
        job = Job(coords, domain, vectors, power, present & placed, coefficients)
        shift, inflation = self._lending.solve(turn, job)
        if self._whole_solver and (chosen := present & ~placed).any():
            whole = job._replace(coords=np.zeros((len(coords), 1)), chosen=chosen)
            shifts, factors = self._whole_solver.solve(*whole)
            np.copyto(shift, shifts, where=chosen[domain])
            np.copyto(inflation, factors, where=chosen)
        return shift, inflation

    def _undo(self, turn: int, domain: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Take rerun `vectors` back to the prior in place. Returns the increments they had."""
        if self.bundle:
            vectors /= BUNDLE
        return self._solve(turn, domain, vectors, self._local.kernels.UNDO)[0]

    def idle(self, turns: range) -> None:
        with self._timer.phase("local"):
            for turn in turns:
                if self._before:
                    self._before._lending.help(turn)
                self._lending.help(turn)

    def in_turn(self, blocks: Iterable[Block]) -> Iterator[Block]:
        done = 0
        for block in blocks:
            self.idle(range(done, turn := self._local.turn(block[0])))
            yield block
            done = turn + 1
        self.idle(range(done, self._local.turns))

    def apply(
        self,
        block: np.ndarray,
        rows: slice,
        observed: ObservedBlock | None = None,
        at: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        with self._timer.phase("local"):
            runs, levels, width = block.shape
            predicted = np.empty((runs, 0)) if observed is None else frame(observed.simulated)
            analysis = predicted[-1] + self._centre @ predicted
            if not self._acts:
                return analysis, np.empty(0)
            turn, count = self._local.turn(rows), levels * width
            coords, of_row, _ = self._local.domains[turn]
            domain = np.concatenate([of_row if at is None else of_row[at]] * levels)
            homes = of_row[:0] if observed is None else of_row[observed.anchors]
            vectors = np.empty((count + len(homes), self._encode.shape[1]))
            state, fitted = vectors[:count], vectors[count:]
            np.matmul(frame(block).reshape(runs, -1).T, self._encode, out=state)
            np.matmul(predicted.T, self._encode, out=fitted)
            rerun = state.copy()
            if self._before:
                done = self._before._undo(turn, np.concatenate([domain, homes]), vectors)
                analysis -= done[count:]
            # The observations need no transform, and only their domain's coefficients come back.
            found = np.zeros((len(coords), state.shape[1])) if len(homes) else None
            power = self._local.kernels.TRANSFORM
            shift, inflation = self._solve(turn, domain, state, power, found)
            if found is not None:
                analysis += np.einsum("ij,ij->i", fitted, found.take(homes, axis=0))
            if self._before:
                shift -= done[:count]
            if self.bundle:
                state *= BUNDLE
            change = self.basis.decode @ np.subtract(state, rerun, out=rerun).T
            change += shift
            block += change.reshape(block.shape)
            return analysis, inflation[np.isfinite(inflation)]


def _anywhere(world: World, here: object) -> bool:
    return bool(world.max(np.array([bool(here)], np.int64))[0])
