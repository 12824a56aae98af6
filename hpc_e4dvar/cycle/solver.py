"""From the ranks' Gram matrices to the update that each applies: Allreduce, solve, broadcast."""

import math
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from hpc_e4dvar.analysis.basis import Basis, Moments, Truncation
from hpc_e4dvar.analysis.frames import frame, observation_gram
from hpc_e4dvar.analysis.information import (
    may_need_factor,
    needs_factor,
    observation_factor,
    reduce_rows,
)
from hpc_e4dvar.analysis.methods import Method
from hpc_e4dvar.analysis.solve import Solution, solve, unchanged
from hpc_e4dvar.cycle.local import LocalUpdate
from hpc_e4dvar.cycle.neighbourhoods import Neighbourhoods
from hpc_e4dvar.cycle.updates import Bystander, GlobalUpdate, ObservedBlock, Update
from hpc_e4dvar.errors import DivergenceError
from hpc_e4dvar.parallel.exact import ExactSum, allreduce
from hpc_e4dvar.parallel.streams import Purpose, stream
from hpc_e4dvar.parallel.world import World


class Share(NamedTuple):
    """This rank's share of a forecast: of the snapshots' `gram` matrix, and of the observations.

    `repair` is a transform of the runs that came after their snapshots were summed.
    """

    gram: ExactSum
    observed: list[ObservedBlock]
    repair: np.ndarray | None = None


@dataclass(frozen=True)
class Solver:
    """A method with its settings, for so many `members`. An `inflation` of None is adaptive."""

    world: World
    method: Method
    members: int
    truncation: Truncation
    inflation: float | None
    seed: int
    local: Neighbourhoods | None = None
    iterations: int = 1
    tolerance: float = 0.0
    #: How many of the first ranks hold rows, if not all do. The rest stay out of the solve,
    #: unless it is `local`, when they can take domains off the others.
    owners: int | None = None

    @property
    def _team(self) -> World | None:
        return self.world if self.local else self.world.leading(self.owners or self.world.size)

    def reduce(self, share: Share) -> Moments | None:
        """The sums over all ranks' shares, on those ranks that hold rows."""
        if (team := self._team) is None:
            return None
        runs = share.gram.shape[-1]
        fit, count = ExactSum((runs + 1, runs + 1)), 0
        with team.timer.phase("gram"):
            for block in share.observed:
                fit.add(observation_gram(block.predicted, block.value, block.scale))
                count += int(np.count_nonzero(block.scale))
            state, stack = allreduce(team, [share.gram, fit])
            if team.size > 1:
                with team.timer.phase("allreduce"):
                    count = int(team.sum(np.array([count], np.int64))[0])
            if not self.method.snapshots:
                state.fill(np.nan)
            elif share.repair is not None:
                state = frame(share.repair) @ state @ frame(share.repair).T
            factor = self._factor(team, stack, share.observed)
        return Moments(self.members, state, stack, count, factor)

    def solve(
        self, moments: Moments | None, share: Share, window: int, previous: Update | None
    ) -> Update:
        """The update for the `moments` that `reduce` gave, after a `previous` iteration's."""
        team, world = self._team, self.world
        if team is world and moments:
            return self._solve(world, moments, share.observed, window, previous)
        update: Update = Bystander(previous.iteration + 1 if previous else 1)
        with world.timer.phase("waiting"), world.together():
            if team and moments:
                update = self._solve(team, moments, share.observed, window, previous)
        if self.iterations > 1:
            update.last = world.broadcast(update.last)
        return update

    def _solve(
        self,
        world: World,
        moments: Moments,
        observed: list[ObservedBlock],
        window: int,
        previous: Update | None,
    ) -> Update:
        with world.timer.phase("broadcast"):
            basis, solution = world.on_root(lambda: self._on_root(moments, window, previous))
        iteration = previous.iteration + 1 if previous else 1
        update: Update
        if self.local is None:
            update = GlobalUpdate(basis, solution, moments.count, iteration)
            update.converged = solution.step <= self.tolerance
        else:
            update = LocalUpdate(basis, solution, moments.count, iteration)
            with world.timer.phase("observations"):
                update.compare(self.local, observed, previous, self.tolerance)
        update.moments = moments
        if previous:
            update.first_cost = previous.first_cost
        update.last = update.converged or iteration >= self.iterations or not moments.count
        if self.local and isinstance(update, LocalUpdate):
            with world.timer.phase("observations"):
                update.prepare(inflation=self.inflation, members=self.members)
        return update

    def _factor(
        self, world: World, gram: np.ndarray, observed: list[ObservedBlock]
    ) -> np.ndarray | None:
        """On rank 0, a factor of the stack's `gram` matrix, if that has lost too many digits.

        Blocks are reduced on their own and then in their order, so no bit depends on the ranks.
        """
        rho = max(self.inflation or 1.0, 1.0)
        if (self.local and not self._truncates) or not may_need_factor(gram, rho):
            return None
        if not world.on_root(lambda: needs_factor(gram, rho)):
            return None
        own = [observation_factor(part.predicted, part.value, part.scale) for part in observed]
        if not (ranks := world.gather(own)):
            return None
        return reduce_rows(np.vstack([rows for parts in ranks for rows in parts]), len(gram) - 2)

    @property
    def _truncates(self) -> bool:
        whole = self.method.snapshots and self.truncation.keeps_all(self.members - 1)
        return self.method.truncates and not whole

    def _on_root(
        self, moments: Moments, window: int, previous: Update | None
    ) -> tuple[Basis, Solution]:
        # No entry of a Gram matrix is larger than all of its diagonal.
        grams = [moments.observed] + [moments.state] * self.method.snapshots
        if not all(map(math.isfinite, chain(*(gram.diagonal().tolist() for gram in grams)))):
            raise DivergenceError(
                f"window {window}: the members are too large to square, so the ensemble has "
                "diverged. Try a smaller ensemble.spread or inflation, or a shorter window."
            )
        with self.world.timer.phase("eigenproblem"):
            basis = previous.basis if previous else self.method.reduce(moments, self.truncation)
            if self.local:
                return basis, unchanged(moments, basis)
            noise = None
            if self.method.fit == "perturbed observations":
                random = stream(self.seed, Purpose.PERTURBED_OBSERVATIONS, window)
                noise = random.standard_normal((self.members, self.members))
            before = previous.solution if previous else None
            final = (previous.iteration + 1 if previous else 1) >= self.iterations

            def is_last(step: float) -> bool:
                return final or step <= self.tolerance

            ends = is_last if self.iterations > 1 else None
            solution = solve(self.method, moments, basis, self.inflation, noise, before, ends)
        if self.iterations == 1 and self.world.size > 1:  # the others need only the transform
            nothing = np.empty((0, moments.runs))
            basis = replace(basis, encode=nothing, decode=nothing.T, dropped=None)
            return basis, replace(solution, total=None)
        return basis, solution
