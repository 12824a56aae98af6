"""Drawing members about a state, and adding noise to them."""

import math
from collections.abc import Callable, Collection

import numpy as np

from hpc_e4dvar.analysis.frames import mean
from hpc_e4dvar.boundary.calls import Inside
from hpc_e4dvar.cycle.noise import Noise
from hpc_e4dvar.cycle.soundness import BLOWN_UP, Part, find_outliers, suspects
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.parts import Problem
from hpc_e4dvar.parallel.streams import GROUP_VALUES, Purpose, stream

#: Takes (members, rows), those rows and their analysis. Returns how many values it clipped.
Renewal = Callable[[np.ndarray, slice, np.ndarray], int]


class Perturber:
    """Noise is drawn by member and centred by row, so it never moves the ensemble's mean."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._correlation = Noise(problem.system, problem.config.ensemble.correlation)
        self._group = min(max(GROUP_VALUES // problem.grid.size, 1), problem.members)
        self._prior = {name: p.spread for name, p in problem.system.parameters.items()}
        self._sizes = {name: problem.config.parameters.drift * s for name, s in self._prior.items()}
        for name, spread in problem.spread.items():
            self._sizes[name] = math.hypot(spread * problem.config.redraws, problem.noise[name])

    def first_states(self) -> tuple[np.ndarray, int]:
        """This rank's runs at step 0, and how many values were clipped."""
        problem, own = self._problem, self._problem.layout.own
        with problem.world.together():
            guess = problem.system.initial_state()
            if twin := problem.config.twin:
                guess[: problem.system.size] += twin.bias
                if twin.initial_error:
                    error = self._noise(1, Purpose.TWIN_FIRST_GUESS)[0, : problem.system.size]
                    guess[: problem.system.size] += twin.initial_error * error
            states = np.tile(guess, (len(own), 1))
            if problem.truth and problem.total - 1 in own:
                states[-1] = problem.truth.initial_state()
            sizes = {**problem.spread, **self._prior}
            if given := getattr(problem.system.model, "initial_members", None):
                numbers = own[: max(problem.members - own.start, 0)]
                if numbers:
                    with Inside("the model's initial_members()"):
                        states[: len(numbers), : problem.system.size] = given(numbers)
                sizes |= dict.fromkeys(problem.spread, 0.0)
                for number, state in zip(numbers, states, strict=False):
                    if not (good := np.isfinite(state)).all():
                        raise self._refusal(number, int(good.argmin()), state[good.argmin()])
            self._add(states, 0, sizes)
        if given:  # centring would pass one member's fault on to all
            world, held, mixed = problem.world, states[:, None], not problem.system.named
            parts = [Part(rows, mixed=mixed) for rows in problem.system.grid.rows.values()]
            parts, members = suspects(world, held, parts), range(problem.members)
            blocks = problem.transposer.blocks(held)
            found = find_outliers(world, blocks, parts, members, problem.members)
            with world.together():
                for _, run, row, value in found:
                    raise self._refusal(run, row, value, f", {BLOWN_UP}")
        return states, self._centre(states, guess[problem.rows.own])

    def _refusal(self, member: int, row: int, value: float, why: str = "") -> InputError:
        place = self._problem.place(row)
        return InputError(f"model: member {member} starts as {value:g} in {place}{why}.")

    def renew(
        self, states: np.ndarray, analysis: np.ndarray, window: int, dropped: Collection[int] = ()
    ) -> int:
        """Ready the analysed `states` to start `window`, about this rank's rows of `analysis`.

        Parameters are never redrawn, since that would forget what has been learnt of them.
        `dropped` members are. Returns how many values were clipped.
        """
        problem = self._problem
        for member in () if problem.config.redraws else dropped:
            if member in problem.layout.own:
                noise = self._noise(1, Purpose.REPLACEMENT, window, member)[0]
                for name, rows in problem.system.grid.rows.items():
                    states[member - problem.layout.own.start, rows] += (
                        problem.spread[name] * noise[rows]
                    )
        if problem.config.redraws:
            states[: max(problem.members - problem.layout.own.start, 0), : problem.system.size] = 0
        if any(self._sizes.values()):
            self._add(states, window, self._sizes)
        elif not (problem.config.redraws or problem.method.control or dropped):
            return 0
        return self._centre(states, analysis)

    def by_rows(self, window: int) -> Renewal | None:
        """`renew` for row blocks of an ensemble so small that one stream draws all of it.

        The same numbers come out, and no second pair of transposes is needed.
        """
        problem = self._problem
        if self._group < problem.members or not any(self._sizes.values()):
            return None
        if problem.rows.count:
            noise = self._noise(problem.members, Purpose.PERTURBATION, window, 0)
            for name, own in problem.grid.rows.items():
                noise[:, own] *= self._sizes[name]

        def renew(members: np.ndarray, rows: slice, analysis: np.ndarray) -> int:
            if problem.config.redraws:
                members[:, : max(problem.system.size - rows.start, 0)] = 0
            members += noise[:, rows]
            members += analysis - mean(members)
            return problem.clip(members, rows)

        return renew

    def _noise(self, count: int, purpose: Purpose, *key: int) -> np.ndarray:
        random = stream(self._problem.config.seed, purpose, *key)
        noise = random.standard_normal((count, self._problem.grid.size))
        self._correlation.apply(noise)
        return noise

    def _add(self, states: np.ndarray, window: int, sizes: dict[str, float]) -> None:
        problem, size = self._problem, self._group
        start, stop = problem.layout.own.start, min(problem.layout.own.stop, problem.members)
        for first in range(start - start % size, stop, size) if start < stop else ():
            noise = self._noise(size, Purpose.PERTURBATION, window, first)
            low, high = max(first, start), min(first + size, stop)
            for name, rows in problem.grid.rows.items():
                part = noise[low - first : high - first, rows]
                part *= sizes[name]
                states[low - start : high - start, rows] += part

    def _centre(self, states: np.ndarray, centre: np.ndarray) -> int:
        problem, clipped = self._problem, 0
        if not problem.members:  # an adjoint method with no ensemble
            return 0
        for rows, block in problem.transposer.blocks(states[:, None], write=True):
            members = block[: problem.members, 0]
            members += centre[problem.rows.local(rows)] - mean(members)
            clipped += problem.clip(members, rows)
        return clipped
