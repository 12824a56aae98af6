"""Building this rank's rows of the modes and the analysis, and the next window's members."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpc_e4dvar.analysis.frames import combine, mean, moments, on_frame, transform
from hpc_e4dvar.analysis.inflation import random_rotation, relaxation_factor
from hpc_e4dvar.config.sections import EnsembleSection, OutputSection
from hpc_e4dvar.cycle.ensemble import Ensemble
from hpc_e4dvar.cycle.forecast import Forecast
from hpc_e4dvar.cycle.innovations import Innovations
from hpc_e4dvar.cycle.perturb import Renewal
from hpc_e4dvar.cycle.updates import Update
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.parallel.streams import Purpose, stream
from hpc_e4dvar.storage.pieces import piece_writer

LEADING_MODES = 3


def shows_modes(window: int) -> bool:
    """Windows 0, 1, 3, 7, ...: enough to see the modes settle, at no cost to a long run."""
    return window & (window + 1) == 0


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


class Reconstructor:
    """Passes over the row blocks of `ensemble`, which leave a window's `fields`."""

    def __init__(
        self, ensemble: Ensemble, keys: EnsembleSection, output: OutputSection, seed: int
    ) -> None:
        self._ensemble, self._roster = ensemble, ensemble.roster
        self._keys, self.output, self._seed = keys, output, seed

    def begin(self, window: Window, folder: Path | None) -> None:
        """Start on `window`. `folder` takes modes and members, on request."""
        self._window, self._folder, self._rotation = window, folder, None
        if self._keys.rotate and self._roster.members:
            random = stream(self._seed, Purpose.ROTATION, window.number)
            self._rotation = on_frame(random_rotation(self._roster.members, random), 1.0)

    def apply(
        self,
        forecast: Forecast,
        update: Update,
        innovations: Innovations,
        renew: Renewal | None = None,
    ) -> None:
        """Analyse the kept levels, and give the runs the level that is to be run next."""
        ensemble, roster, window, kept = (
            self._ensemble,
            self._roster,
            self._window,
            forecast.stops.kept,
        )
        restart = kept.index(window.next_start if update.last else window.start)
        if first := update.iteration == 1:
            self._allocate(forecast, update)
        with ExitStack() as files:
            snapshots, ends = forecast.stops.snapshots, [window.start, window.end]
            save_modes = self._writer(files, "modes", snapshots, first and self.output.modes)
            save_members = self._writer(
                files, "ensemble", ends, update.last and self.output.ensemble
            )
            for rows, slot in ensemble.blocks(read=forecast.streamed, idle=update.idle):
                own = ensemble.rows.local(rows)
                block = forecast.levels[:, :, own]
                if forecast.streamed:
                    block = np.concatenate([block, slot], axis=1)
                runs = block[: roster.analysed]
                if forecast.repair is not None:
                    transform(runs, forecast.repair)
                if first:
                    self._before(block, own, update)
                if save_modes and update.basis.modes is not None:
                    save_modes(
                        rows, combine(runs[:, np.searchsorted(kept, snapshots)], update.basis.modes)
                    )
                fitted, inflation = update.apply(runs, rows, innovations.blocks.get(rows.start))
                if update.last:
                    innovations.set_analysis(rows, fitted)
                    self._after(runs, rows, changed=update.count > 0)
                    self.fields.inflation.append((float(inflation.sum()), len(inflation)))
                if save_members:
                    save_members(rows, runs[: roster.members, [0, -1]])
                slot[:, 0] = block[:, restart]
                if not update.last:
                    ensemble.bounds.clip(slot[: roster.analysed], rows)
                elif renew:
                    analysis = self.fields.analysis[restart, own]
                    self.fields.clipped += renew(slot[: roster.members, 0], rows, analysis)

    def _writer(
        self, files: ExitStack, kind: str, steps: list[int], wanted: bool
    ) -> Callable[[slice, np.ndarray], None] | None:
        if not (wanted and self._folder and self._ensemble.rows.count):
            return None
        place = self._folder / kind, self._window.number, self._ensemble.rows
        return files.enter_context(piece_writer(*place, steps))

    def _allocate(self, forecast: Forecast, update: Update) -> None:
        kept, number = forecast.stops.kept, self._window.number
        shape = len(kept), self._ensemble.rows.count
        truth = np.empty(shape) if self._roster.truth else None
        background, prior, analysis, spread, free = np.empty((5, *shape))
        self.fields = Fields(kept, background, prior, analysis, spread, free, truth)
        self.fields.dropped = forecast.dropped
        if update.basis.modes is not None and shows_modes(number) and self._folder:
            self.fields.modes = np.full((LEADING_MODES, shape[1]), np.nan)

    def _estimate(self, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The state that the runs stand for, and the members' spread."""
        centre, spread = moments(runs[: self._roster.members])
        return runs[-1] if self._roster.control else centre, spread

    def _before(self, block: np.ndarray, own: slice, update: Update) -> None:
        fields, runs = self.fields, block[: self._roster.analysed]
        fields.background[:, own], fields.prior_spread[:, own] = self._estimate(runs)
        fields.free[:, own] = block[self._roster.free]
        if fields.truth is not None:
            fields.truth[:, own] = block[-1]
        if fields.modes is not None and update.basis.modes is not None:
            leading = update.basis.modes[:LEADING_MODES]
            fields.modes[: len(leading), own] = combine(runs[:, -1], leading)

    def finish(self, members: np.ndarray, prior_spread: np.ndarray) -> None:
        """Rotate the analysed (members, levels, rows), and relax them to their `prior_spread`."""
        if self._rotation is not None:
            transform(members, self._rotation)
        if share := self._keys.relaxation:
            factor = relaxation_factor(prior_spread, moments(members)[1], share)
            members += (factor - 1) * (members - mean(members))

    def _after(self, runs: np.ndarray, rows: slice, changed: bool) -> None:
        bounds, fields, own = self._ensemble.bounds, self.fields, self._ensemble.rows.local(rows)
        if changed:
            self.finish(runs[: self._roster.members], fields.prior_spread[:, own])
        fields.clipped += bounds.clip(runs, rows)
        analysis, fields.spread[:, own] = self._estimate(runs)
        fields.analysis[:, own] = analysis
        bounds.clip(fields.analysis[:, own], rows)  # a mean can pass a bound by round-off
