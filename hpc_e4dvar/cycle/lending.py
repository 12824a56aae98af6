"""Sharing out the local solves by their cost, since observations cluster.

Ranks pass over their row blocks in turns, between the messages of a streamed transpose, so the
load must be even in every turn. Once an update, each rank estimates its blocks' costs from the
observations near a sample of domains. All then make one plan, and lenders give their helpers the
observations near the domains that they will lend. In a turn only vectors travel, and a turn that
is even already has no messages. A domain's bits do not depend on who solves it.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from hpc_e4dvar.cycle.neighbourhoods import Neighbourhoods
from hpc_e4dvar.parallel.loans import Loans, plan

#: Observations are counted for one in so many domains.
SAMPLE = 16
#: A lender sends observations to more helpers at once only while they have fewer values than this.
PARCEL_VALUES = 1 << 19
#: The levels that a row is taken to have.
LEVELS = 2


class Job(NamedTuple):
    """The arguments of `LocalSolver.solve`."""

    coords: np.ndarray
    domain: np.ndarray
    vectors: np.ndarray
    power: int
    chosen: np.ndarray
    coefficients: np.ndarray | None


class _Turn(NamedTuple):
    """`helpers[k]` solves the domains `lent[edges[k] : edges[k + 1]]`. The rest stay at home.

    Those are two masks: of the domains that are solved before the others leave, and after.
    """

    helpers: list[int]
    lent: np.ndarray
    edges: list[int]
    home: tuple[np.ndarray, np.ndarray]


class Lending:
    """The solves of one update with so many `modes`. Every rank makes one.

    `solver` has the observations near this rank's rows, if there are any, and `build` makes
    another. `observed` counts the observations in each of this rank's blocks.
    """

    def __init__(
        self,
        local: Neighbourhoods,
        solver: Any,
        build: Callable[..., Any],
        modes: int,
        observed: dict[int, int],
    ) -> None:
        self._local, self._world, self._solver = local, local.world, solver
        #: The turns in which some rank lends. In those, every rank calls `solve` or `help`.
        self.turns: dict[int, _Turn | None] = {}
        self._guests: dict[int, Any] = {}
        if self._world.size > 1 and modes:
            with self._world.timer.phase("local"):
                self._plan(modes, observed)
            if self.turns:
                self._hand_out(build)

    def _costs(self, modes: int) -> list[np.ndarray]:
        """Nanoseconds for each domain of each block. Only their ratios matter much."""
        if not (self._solver and (blocks := self._local.domains)):
            return []
        samples = [_sample(len(block.coords)) for block in blocks]
        pairs = list(zip(blocks, samples, strict=True))
        placed = np.concatenate([block.placed[sample] for block, sample in pairs])
        coords = np.concatenate([block.coords[sample] for block, sample in pairs])
        counts, costs, first = np.zeros(len(placed)), [], 0
        counts[placed] = self._solver.counts(coords[placed])
        fixed, each, vector = _prices(modes)
        for block, sample in pairs:
            own, first = counts[first : first + len(sample)], first + len(sample)
            depth = len(block.of_row) / len(block.coords)
            cost = 50 + own * each + (own > 0) * (fixed + LEVELS * depth * vector)
            costs.append(cost.repeat(SAMPLE)[: len(block.coords)] * block.placed)
        return costs

    def _plan(self, modes: int, observed: dict[int, int]) -> None:
        local, world, costs = self._local, self._world, self._costs(modes)
        table = np.zeros((3, local.turns, world.size), np.int64)
        for turn, block in enumerate(local.domains):
            values = LEVELS * len(block.of_row) * modes
            bound = (values + observed.get(turn, 0) * modes // 2) * (4 + modes / 10)
            table[:, turn, world.rank] = costs[turn].sum() if costs else 0, bound, 8 * values
        with world.timer.phase("waiting"):
            work, bound, postage = world.sum(table)
        for turn, loans in plan(work, bound, postage, world.rank).items():
            self.turns[turn] = self._divide(turn, costs[turn], loans) if turn < len(costs) else None

    def _divide(self, turn: int, costs: np.ndarray, loans: Loans) -> _Turn:
        """Cut a block across its longest side, so that a helper's pieces of blocks lie together."""
        block = self._local.domains[turn]
        order = np.flatnonzero(block.placed)
        if loans.helpers:
            sides = np.nan_to_num(self._local.taper.embed(block.coords[order]))
            order = order[sides[np.ptp(sides, axis=1).argmax()].argsort(kind="stable")]
        spent = np.cumsum(costs[order]) - costs[order] / 2
        shares = np.cumsum([0, *loans.shares, max(loans.early, 0)])
        *edges, last = spent.searchsorted(shares * costs.sum()).tolist()
        home = np.zeros((2, len(costs)), bool)
        home[0, order[edges[-1] : last]] = home[1, order[last:]] = True
        # In the block's own order, in which neighbours follow each other.
        piece = np.repeat(np.arange(len(loans.helpers)), np.diff(edges))
        lent = order[: edges[-1]]
        return _Turn(loans.helpers, lent[np.lexsort((lent, piece))], edges, (home[0], home[1]))

    def _hand_out(self, build: Callable[..., Any]) -> None:
        """Give each helper the observations near all the domains that it will be lent."""
        world = self._world
        waiting: dict[int, list[np.ndarray]] = {}
        for turn, own in self.turns.items():
            if own and own.helpers:
                coords = self._local.domains[turn].coords[own.lent]
                for helper, first, last in zip(own.helpers, own.edges, own.edges[1:], strict=False):
                    waiting.setdefault(helper, []).append(coords[first:last])
        while world.max(np.array([len(waiting)], np.int64))[0]:
            outgoing: list[Any] = [None] * world.size
            sent, values = [], 0
            while waiting and values < PARCEL_VALUES:
                helper, pieces = waiting.popitem()
                coords, responses, innovation = self._solver.around(np.vstack(pieces))
                outgoing[helper] = world.rank, coords, responses.shape, innovation
                sent.append((helper, responses))
                values += responses.size
            # The bulk goes from array to array.
            arrived = [(r, at, np.empty(shape), d) for r, at, shape, d in world.exchange(outgoing)]
            with world.swapping(sent, [(lender, room) for lender, _, room, _ in arrived]):
                pass
            self._guests |= {lender: build(*near) for lender, *near in arrived}

    def solve(self, turn: int, job: Job) -> tuple[np.ndarray, np.ndarray]:
        """As `LocalSolver.solve`, for this rank's block `turn`."""
        own = self.turns.get(turn)
        if own is None and self._solver:
            return self._solver.solve(*job)
        increments, inflations = np.zeros(len(job.vectors)), np.full(len(job.coords), np.nan)
        if own is None:
            self.help(turn)
            return increments, inflations

        def at_home(mask: np.ndarray) -> None:
            if (chosen := mask & job.chosen).any():
                shift, factors = self._solver.solve(*job._replace(chosen=chosen))
                np.copyto(increments, shift, where=chosen[job.domain])
                np.copyto(inflations, factors, where=chosen)

        outgoing, order = self._pack(own, job)
        at_home(own.home[0])
        replies = self._serve(self._exchange(outgoing))
        at_home(own.home[1])
        if results := self._exchange(replies):
            columns = [np.concatenate(parts) for parts in zip(*results, strict=True)]
            increments[order], inflations[own.lent], job.vectors[order] = columns[:3]
            if job.coefficients is not None:
                job.coefficients[own.lent] = columns[3]
        return increments, inflations

    def help(self, turn: int) -> None:
        """Take part in a `turn` in which this rank has nothing of its own to solve."""
        if turn in self.turns:
            self._exchange(self._serve(self._exchange([None] * self._world.size)))

    def _pack(self, own: _Turn, job: Job) -> tuple[list[Any], np.ndarray]:
        """What goes to each rank, and the order of the vectors in that."""
        outgoing: list[Any] = [None] * self._world.size
        if not own.helpers:
            return outgoing, own.lent
        place = np.full(len(job.coords), len(own.lent))
        place[own.lent] = np.arange(len(own.lent))
        order = (place := place[job.domain]).argsort(kind="stable")
        cuts = (place := place[order]).searchsorted(own.edges).tolist()
        order = order[: cuts[-1]]
        coords, chosen, vectors = job.coords[own.lent], job.chosen[own.lent], job.vectors[order]
        wanted = job.coefficients is not None
        for k, helper in enumerate(own.helpers):
            part, span = slice(*own.edges[k : k + 2]), slice(*cuts[k : k + 2])
            given = coords[part], place[span] - part.start, vectors[span], job.power, chosen[part]
            outgoing[helper] = self._world.rank, wanted, given
        return outgoing, order

    def _serve(self, requests: list[Any]) -> list[Any]:
        replies: list[Any] = [None] * self._world.size
        for lender, wanted, given in requests:
            job = Job(*given, None)  # type: ignore[call-arg]
            found = np.zeros((len(job.coords), job.vectors.shape[1])) if wanted else None
            results = self._guests[lender].solve(*job._replace(coefficients=found))
            replies[lender] = *results, job.vectors, *([found] * wanted)
        return replies

    def _exchange(self, outgoing: list[Any]) -> list[Any]:
        with self._world.timer.phase("transpose"):
            return self._world.exchange(outgoing)


@lru_cache(maxsize=8)
def _sample(count: int) -> np.ndarray:
    """One of each `SAMPLE` in `count` domains. A fixed stride could keep hitting the same layer."""
    number = np.arange(-(-count // SAMPLE))
    return np.minimum((number + number * 0.618034 % 1) * SAMPLE, count - 1).astype(int)


def _prices(modes: int) -> tuple[float, float, float]:
    """Nanoseconds for a domain that is in reach, for each observation, and for each vector."""
    square = modes**2  # fitted to timings with 9 to 79 modes
    return 500 + square * (2 + modes / 28), 18 + 0.4 * modes + square / 24, 10 * modes + square / 4
