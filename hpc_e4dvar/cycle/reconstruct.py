"""Building this rank's rows of the modes and the analysis, and the next window's members."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpc_e4dvar.analysis.frames import combine, mean, moments, on_frame, transform
from hpc_e4dvar.analysis.inflation import random_rotation, relaxation_factor
from hpc_e4dvar.cycle.forecast import Forecast
from hpc_e4dvar.cycle.innovations import Innovations
from hpc_e4dvar.cycle.perturb import Renewal
from hpc_e4dvar.cycle.updates import Update
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.experiment.parts import Problem
from hpc_e4dvar.parallel.streams import Purpose, stream
from hpc_e4dvar.storage.pieces import piece_writer

LEADING_MODES = 3


@dataclass
class Fields:
    """This rank's rows of a window's estimates, each (levels, rows) at the `steps`.

    `modes`, (leading modes, rows), is at the window's end. `inflation` has the sum and the
    number of the factors used in each row block.
    """

    steps: list[int]
    background: np.ndarray
    prior_spread: np.ndarray
    analysis: np.ndarray
    spread: np.ndarray
    free: np.ndarray
    truth: np.ndarray | None
    modes: np.ndarray | None = None
    clipped: int = 0
    dropped: dict[int, str] = field(default_factory=dict)
    inflation: list[tuple[float, int]] = field(default_factory=list)


class Reconstruction:
    """One window's passes over the row blocks. `folder` takes modes and members, on request."""

    def __init__(self, problem: Problem, window: Window, folder: Path | None) -> None:
        self._problem, self._window, self._folder = problem, window, folder
        self._rotation = None
        if problem.config.ensemble.rotate:
            random = stream(problem.config.seed, Purpose.ROTATION, window.number)
            self._rotation = on_frame(random_rotation(problem.members, random), 1.0)

    def apply(
        self,
        states: np.ndarray,
        forecast: Forecast,
        update: Update,
        innovations: Innovations,
        renew: Renewal | None = None,
    ) -> None:
        """Analyse the kept levels, and put the level that is to be run next into `states`."""
        problem, window = self._problem, self._window
        restart = forecast.kept.index(window.next_start if update.last else window.start)
        if first := update.iteration == 1:
            self._allocate(forecast, update)
        blocks = problem.transposer.blocks(states[:, None], read=forecast.streamed, write=True)
        with ExitStack() as files:
            output, snapshots = problem.config.output, forecast.snapshots
            save_modes = self._writer(files, "modes", snapshots, first and output.modes)
            ends = [window.start, window.end]
            save_members = self._writer(files, "ensemble", ends, update.last and output.ensemble)
            for rows, slot in blocks:
                own = problem.rows.local(rows)
                block = forecast.levels[:, :, own]
                if forecast.streamed:
                    block = np.concatenate([block, slot], axis=1)
                runs = block[: problem.runs]
                if forecast.repair is not None:
                    transform(runs, forecast.repair)
                if first:
                    self._before(block, own, update)
                if save_modes and update.basis.modes is not None:
                    levels = runs[:, np.searchsorted(forecast.kept, snapshots)]
                    save_modes(rows, combine(levels, update.basis.modes))
                fitted, inflation = update.apply(runs, rows, innovations.blocks.get(rows.start))
                if update.last:
                    innovations.set_analysis(rows, fitted)
                    self._after(runs, rows, changed=update.count > 0)
                    self.fields.inflation.append((float(inflation.sum()), len(inflation)))
                if save_members:
                    save_members(rows, runs[: problem.members, [0, -1]])
                slot[:, 0] = block[:, restart]
                if not update.last:
                    problem.clip(slot[: problem.runs], rows)
                elif renew:
                    analysis = self.fields.analysis[restart, own]
                    self.fields.clipped += renew(slot[: problem.members, 0], rows, analysis)

    def _writer(
        self, files: ExitStack, kind: str, steps: list[int], wanted: bool
    ) -> Callable[[slice, np.ndarray], None] | None:
        if not (wanted and self._folder and self._problem.rows.count):
            return None
        place = self._folder / kind, self._window.number, self._problem.rows
        return files.enter_context(piece_writer(*place, steps))

    def _allocate(self, forecast: Forecast, update: Update) -> None:
        problem, number = self._problem, self._window.number
        shape = len(forecast.kept), problem.rows.count
        truth = np.empty(shape) if problem.truth else None
        background, prior, analysis, spread, free = np.empty((5, *shape))
        self.fields = Fields(forecast.kept, background, prior, analysis, spread, free, truth)
        self.fields.dropped = forecast.dropped
        # Windows 0, 1, 3, 7, ...: enough to see the modes settle, at no cost to a long run.
        if update.basis.modes is not None and number & (number + 1) == 0 and self._folder:
            self.fields.modes = np.full((LEADING_MODES, problem.rows.count), np.nan)

    def _estimate(self, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The state that the runs stand for, and the members' spread."""
        centre, spread = moments(runs[: self._problem.members])
        return runs[-1] if self._problem.method.control else centre, spread

    def _before(self, block: np.ndarray, own: slice, update: Update) -> None:
        problem, fields, runs = self._problem, self.fields, block[: self._problem.runs]
        fields.background[:, own], fields.prior_spread[:, own] = self._estimate(runs)
        fields.free[:, own] = block[problem.free]
        if fields.truth is not None:
            fields.truth[:, own] = block[-1]
        if fields.modes is not None and update.basis.modes is not None:
            leading = update.basis.modes[:LEADING_MODES]
            fields.modes[: len(leading), own] = combine(runs[:, -1], leading)

    def _after(self, runs: np.ndarray, rows: slice, changed: bool) -> None:
        problem, fields, own = self._problem, self.fields, self._problem.rows.local(rows)
        members = runs[: problem.members]
        if changed and self._rotation is not None:
            transform(members, self._rotation)
        if changed and (share := problem.config.ensemble.relaxation):
            factor = relaxation_factor(fields.prior_spread[:, own], moments(members)[1], share)
            members += (factor - 1) * (members - mean(members))
        fields.clipped += problem.clip(runs, rows)
        analysis, fields.spread[:, own] = self._estimate(runs)
        fields.analysis[:, own] = analysis
        problem.clip(fields.analysis[:, own], rows)  # a mean can pass a bound by round-off
