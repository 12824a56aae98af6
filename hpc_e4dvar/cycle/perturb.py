"""Drawing members about a state, and adding noise to them."""

import math
from collections.abc import Callable, Collection

import numpy as np

from hpc_e4dvar.analysis.frames import mean
from hpc_e4dvar.config.sections import TwinSection
from hpc_e4dvar.coupling.agreement import require_one_start, start_digest
from hpc_e4dvar.coupling.likeness import Likeness
from hpc_e4dvar.coupling.roster import ANALYSED, Role
from hpc_e4dvar.cycle.ensemble import Ensemble
from hpc_e4dvar.cycle.noise import Noise, Sizes
from hpc_e4dvar.cycle.red_noise import RedNoise
from hpc_e4dvar.cycle.soundness import first_unsound, variable_parts
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.parallel.streams import Purpose

#: Takes (members, rows), those rows and their analysis. Returns how many values it clipped.
Renewal = Callable[[np.ndarray, slice, np.ndarray], int]


class Perturber:
    """Noise is drawn by member and centred by row, so it never moves the ensemble's mean.

    Members are drawn with `spread`, and if it `redraws`, anew for each window. They get `added`
    noise after each window, and parameters a share, `drift`, of their prior spread. Those that
    are `red` noise then take their step.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        noise: Noise,
        spread: Sizes,
        added: Sizes,
        drift: float,
        red: RedNoise,
        redraws: bool,
    ) -> None:
        self._ensemble, self._noise, self._spread, self._redraws = ensemble, noise, spread, redraws
        self._members, self._size = ensemble.roster.members, ensemble.model.size
        self._group = noise.group(self._members)
        self._prior = {name: p.spread for name, p in ensemble.model.parameters.items()}
        self._red = red
        self._sizes = {
            n: math.hypot(drift * s, red.sizes.get(n, 0.0)) for n, s in self._prior.items()
        }
        self._sizes |= {name: math.hypot(s * redraws, added[name]) for name, s in spread.items()}
        self._adds = any(self._sizes.values())
        #: Whether members go on as the analysis left them.
        self._idle = not (self._adds or redraws or red.sizes) and ensemble.roster.control is None

    def start(self, twin: TwinSection | None) -> int:
        """Give the runs their values at step 0. Returns how many were clipped."""
        ensemble, model = self._ensemble, self._ensemble.model
        with ensemble.world.together():
            digest = self._first_values(twin) if ensemble.own else None
        require_one_start(ensemble.world, model, digest)
        with ensemble.world.together():
            self._add(0, self._prior if model.member_count else {**self._spread, **self._prior})
        if model.member_count:  # centring would pass one member's fault on to all
            parts, held = (
                list(variable_parts(model.grid).values()),
                ensemble.filled(ensemble.values),
            )
            bad = first_unsound(ensemble.transposer, held[:, None], parts, self._members)
            with ensemble.world.together():
                if bad:
                    where = f"{bad.value:g} in {model.place(bad.row)}{bad.remark}"
                    raise InputError(f"model: member {bad.run} starts as {where}.")
        return self._centre(None)

    def _first_values(self, twin: TwinSection | None) -> Likeness | None:
        ensemble, model = self._ensemble, self._ensemble.model
        size = ensemble.holding.count
        with ensemble.team.together():  # its ranks draw the noise together
            ensemble.states[:] = first = model.initial_state()
            digest = start_digest(ensemble.world, model, first)
            for state in ensemble.states[ensemble.places(Role.TRUTH)]:
                state[:] = first if ensemble.truth is model else ensemble.truth.initial_state()
            given = model.member_count and ensemble.numbers(Role.MEMBER)
            if given:
                ensemble.states[ensemble.places(Role.MEMBER), :size] = model.initial_members(given)
        if ensemble.translation:
            ensemble.values[:] = ensemble.analysed(ensemble.states)
        if twin:
            guess = ensemble.analysed(first)
            guess[:size] += twin.bias
            if twin.initial_error:
                error = self._noise.draw(1, Purpose.TWIN_FIRST_GUESS)[0, :size]
                guess[:size] += twin.initial_error * error
            ensemble.of(Role.CONTROL if given else Role.MEMBER, Role.FREE)[:] = guess
        return digest

    def renew(self, analysis: np.ndarray, window: int, dropped: Collection[int] = ()) -> int:
        """Ready the analysed members to start `window`, about this rank's rows of `analysis`.

        Parameters are never redrawn, since that would forget what has been learnt of them.
        `dropped` members are. Returns how many values were clipped.
        """
        if self._idle and not dropped:
            return 0
        ensemble, members = self._ensemble, self._ensemble.of(Role.MEMBER)
        if self._redraws:
            members[:, : ensemble.holding.count] = 0
        if self._red.sizes:
            self._red.decay(ensemble.of(*ANALYSED))
            self._red.decay(analysis := analysis.copy(), ensemble.rows.own)
        for member in () if self._redraws else sorted(set(dropped).intersection(ensemble.own)):
            field = self._noise.draw(1, Purpose.REPLACEMENT, window, member)[0]
            members[member - ensemble.own.start] += self._noise.scaled(field, self._spread)
        if self._adds:
            self._add(window, self._sizes)
        elif not (self._redraws or ensemble.roster.control is not None or dropped):
            return 0
        return self._centre(analysis)

    def by_rows(self, window: int) -> Renewal | None:
        """`renew` for row blocks of an ensemble so small that one stream draws all of it.

        The same numbers come out, and no second pair of transposes is needed.
        """
        if not self._adds or self._group < self._members or self._red.sizes:
            return None
        if self._ensemble.rows.count or self._ensemble.holding.spans:
            fields = self._noise.whole(self._members, Purpose.PERTURBATION, window, 0)
            self._noise.scaled(fields, self._sizes)

        def renew(members: np.ndarray, rows: slice, analysis: np.ndarray) -> int:
            if self._redraws:
                members[:, : max(self._size - rows.start, 0)] = 0
            members += fields[:, rows]
            members += analysis - mean(members)
            return self._ensemble.bounds.clip(members, rows)

        return renew

    def _add(self, window: int, sizes: Sizes) -> None:
        own, size = self._ensemble.numbers(Role.MEMBER), self._group
        firsts = range(own.start - own.start % size, own.stop, size) if own else range(0)
        drawn = self._noise.draw_each(size, Purpose.PERTURBATION, [(window, n) for n in firsts])
        for first, fields in zip(firsts, drawn, strict=True):
            low, high = max(first, own.start), min(first + size, own.stop)
            scaled = self._noise.scaled(fields[low - first : high - first], sizes)
            self._ensemble.values[low - own.start : high - own.start] += scaled

    def _centre(self, centre: np.ndarray | None) -> int:
        """Move the members' mean to this rank's rows of `centre`, or else to the free run."""
        ensemble, clipped = self._ensemble, 0
        for rows, block in ensemble.blocks() if self._members else ():
            members = block[: self._members, 0]
            own = (
                block[ensemble.roster.free, 0]
                if centre is None
                else centre[ensemble.rows.local(rows)]
            )
            members += own - mean(members)
            clipped += ensemble.bounds.clip(members, rows)
        return clipped
