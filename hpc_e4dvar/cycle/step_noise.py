"""Model error: noise that members, and a twin's true run, get after every step."""

import math

import numpy as np

from hpc_e4dvar.analysis.frames import mean
from hpc_e4dvar.coupling.roster import ANALYSED, Role
from hpc_e4dvar.cycle.ensemble import Ensemble
from hpc_e4dvar.cycle.noise import Noise, Sizes
from hpc_e4dvar.cycle.red_noise import RedNoise
from hpc_e4dvar.cycle.updates import Update
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.grid.bounds import Bounds
from hpc_e4dvar.parallel.streams import Purpose


class StepNoise:
    """Noise of these `sizes` for the members, and of the `true` sizes for the true run.

    Parameters that are `red` noise take their step too.

    The members' noise sums to 0 at each step, and its expected sample covariance is Q. It is part
    of what a window estimates. So if the method `iterates`, it is kept and analysed with the
    states, and the control run gets its analysed value.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        noise: Noise,
        sizes: Sizes,
        true: Sizes,
        red: RedNoise,
        iterates: bool,
    ) -> None:
        self._red, sizes = red, {**sizes, **red.sizes}
        self._ensemble, self._noise, self._sizes, self._true = ensemble, noise, sizes, true
        self._bounds = Bounds(
            ensemble.grid, ensemble.holding.numbers if ensemble.own else slice(0, 0)
        )
        self._keeps = iterates and any(sizes.values())
        self._analysed, self._members = False, ensemble.numbers(Role.MEMBER)
        self._places, self._truth = ensemble.places(*ANALYSED), ensemble.places(Role.TRUTH)
        #: How many of this rank's members' values the latest forecast clipped.
        self.clipped = 0

    def begin(self, window: Window) -> None:
        """Start a forecast of `window`."""
        ensemble, self._window, self.clipped = self._ensemble, window, 0
        if self._keeps and not self._analysed:
            self._kept = np.empty(
                (len(ensemble.own), window.end - window.start, ensemble.holding.width)
            )

    def add(self, step: int) -> None:
        """Disturb this rank's runs, which have just reached `step`."""
        ensemble, level = self._ensemble, step - self._window.start - 1
        if not ensemble.own:
            return
        fields = self._kept[:, level] if self._analysed else self._draw(step)
        if self._keeps:
            self._kept[:, level] = fields
        self._red.decay(analysed := ensemble.values[self._places])
        ensemble.values += fields
        if any(self._sizes.values()):
            self.clipped += self._bounds.clip(analysed)
        if any(self._true.values()):
            self._bounds.clip(ensemble.values[self._truth])

    def analyse(self, update: Update) -> None:
        """Give the noise the `update` that the states got. Every rank calls this."""
        self._analysed = self._keeps and not update.last
        if self._analysed:
            transposer = self._ensemble.transposer
            for rows, block in transposer.blocks(self._kept, write=True, idle=update.idle):
                update.apply(block[: self._ensemble.roster.analysed], rows)

    def _draw(self, step: int) -> np.ndarray:
        ensemble, noise = self._ensemble, self._noise
        fields = np.zeros(ensemble.values.shape)
        if (members := self._members) and any(self._sizes.values()):
            fields[: len(members)] = noise.scaled(self._centred(members, step), self._sizes)
        if any(self._true.values()) and ensemble.numbers(Role.TRUTH):
            fields[-1:] = noise.scaled(noise.draw(1, Purpose.TWIN_STEP_NOISE, step), self._true)
        return fields

    def _centred(self, members: range, step: int) -> np.ndarray:
        count, key = self._ensemble.roster.members, (Purpose.STEP_NOISE, self._window.number, step)
        if (size := self._noise.group(count)) == count:
            fields = self._noise.whole(count, *key, 0)
            rows = self._ensemble.holding.numbers
            return (fields - mean(fields))[members.start : members.stop, rows]
        # Differences round a ring of members sum to 0, with no need to hear from other ranks.
        ring = [member % count for member in range(members.start, members.stop + 1)]
        groups = sorted({member // size for member in ring})
        each = self._noise.draw_each(size, key[0], [(*key[1:], group * size) for group in groups])
        drawn = dict(zip(groups, each, strict=True))
        fields = np.diff([drawn[m // size][m % size] for m in ring], axis=0)
        return fields * math.sqrt((count - 1) / (2 * count))
