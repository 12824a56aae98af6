"""An ensemble on its way through the windows."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from hpc_e4dvar.cycle.ensemble import Ensemble
from hpc_e4dvar.cycle.forecast import Forecaster
from hpc_e4dvar.cycle.innovations import Innovations
from hpc_e4dvar.cycle.perturb import Perturber
from hpc_e4dvar.cycle.pipeline import assimilate
from hpc_e4dvar.cycle.reconstruct import Reconstructor
from hpc_e4dvar.cycle.record import Record, Recorder
from hpc_e4dvar.cycle.solver import Share, Solver
from hpc_e4dvar.cycle.updates import Update
from hpc_e4dvar.cycle.windows import Stops, Window


@dataclass
class Cycle:
    """The runs of `ensemble`, and their partial sums, are all that passes between windows.

    `plan` gives a window's stops, and `observe` its observations. `clipped` counts the values that
    were clipped as the first members were drawn.
    """

    ensemble: Ensemble
    plan: Callable[[Window], Stops]
    observe: Callable[[Window], Innovations]
    forecaster: Forecaster
    solver: Solver
    reconstructor: Reconstructor
    perturber: Perturber
    recorder: Recorder
    clipped: int

    def run(self, window: Window, folder: Path | None = None) -> Record:
        """Run one window. `folder` takes its modes and members, on request."""
        world, source = self.ensemble.world, Integrated(self, window, folder)
        update = assimilate(source, self.solver, window.number)
        fields = self.reconstructor.fields
        if fields.dropped:
            self.ensemble.replace(fields.dropped, window.next_start)
        for cause in fields.dropped.values() if world.is_root else ():
            print(f"warning: a member is dropped: {cause}", file=sys.stderr, flush=True)
        with world.timer.phase("perturbation"):
            if not source.renewed:
                analysis = fields.analysis[fields.steps.index(window.next_start)]
                fields.clipped += self.perturber.renew(analysis, window.number + 1, fields.dropped)
            fields.clipped += 0 if window.number else self.clipped
            if noise := self.forecaster.noise:  # a rank with runs but no rows records nothing
                fields.clipped += sum(world.gather(noise.clipped))
        return self.recorder.window(window, fields, source.innovations, update)


class Integrated:
    """A window that the runs of `cycle` are taken through.

    If it `renews`, the next window's members are drawn in the same pass where that is possible.
    """

    def __init__(
        self, cycle: Cycle, window: Window, folder: Path | None, renews: bool = True
    ) -> None:
        self._cycle, self._window, self._renews = cycle, window, renews
        self._timer, self._stops = cycle.ensemble.world.timer, cycle.plan(window)
        self._returns = {window.next_start} - {window.end}
        self._returns |= {window.start} if cycle.solver.iterations > 1 else set()
        with self._timer.phase("observations"):
            self.innovations = cycle.observe(window)
        cycle.reconstructor.begin(window, folder)
        self.renewed = False

    def integrate(self) -> None:
        """Leave the `latest` forecast."""
        observations = self.innovations.observations
        self.latest = self._cycle.forecaster.run(
            self._window, self._stops, observations, self._returns
        )

    def forecast(self) -> Share:
        """Integrate, and compare with the observations."""
        self.integrate()
        with self._timer.phase("observations"):
            observed = self.innovations.compare(self.latest.predicted)
        return Share(self.latest.gram, observed, self.latest.repair)

    def reconstruct(self, update: Update) -> None:
        """Leave the runs where they start next: for another iteration, or for the next window."""
        cycle, window = self._cycle, self._window
        with self._timer.phase("reconstruction"):
            wanted = self._renews and not self.latest.dropped
            renew = cycle.perturber.by_rows(window.number + 1) if wanted else None
            cycle.reconstructor.apply(self.latest, update, self.innovations, renew)
            self.renewed = renew is not None
            if cycle.forecaster.noise:
                cycle.forecaster.noise.analyse(update)
            if cycle.forecaster.sums:
                cycle.forecaster.sums.analyse(update, cycle.reconstructor.finish)
        self.go_back(window.next_start if update.last else window.start)

    def go_back(self, step: int) -> None:
        """Take the runs' hidden state from the window's end to `step`."""
        if step != self._window.end:
            with self._cycle.ensemble.world.together():
                for group in self._cycle.ensemble.groups:
                    group.recall(step)
