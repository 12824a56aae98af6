"""Building this rank's rows of the modes and the analysis, and the next window's members."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpc_e4dvar.analysis.frames import combine, estimate, mean, moments, on_frame, transform
from hpc_e4dvar.analysis.inflation import relaxation_factor, rotations
from hpc_e4dvar.config.sections import EnsembleSection, OutputSection
from hpc_e4dvar.cycle.ensemble import Ensemble
from hpc_e4dvar.cycle.forecast import Forecast
from hpc_e4dvar.cycle.innovations import Innovations
from hpc_e4dvar.cycle.perturb import Renewal
from hpc_e4dvar.cycle.updates import Passage, Update, by_level
from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.parallel.streams import Purpose, drawn_together, stream
from hpc_e4dvar.storage.pieces import piece_writer

LEADING_MODES = 3


def shows_modes(window: int) -> bool:
    """Windows 0, 1, 3, 7, ...: enough to see the modes settle, at no cost to a long run."""
    return window & (window + 1) == 0


@dataclass
class Fields:
    """This rank's rows of a window's estimates, each (levels, rows) at the `steps`.

    `modes`, (leading modes, rows), is at the window's end. `inflation` has the sum and the
    number of the factors used in each row block. A level that is only scored may have zeros for its
    background and spread.
    """

    steps: list[int]
    background: np.ndarray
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
        self._rotations: dict[int, np.ndarray] = {}

    def begin(self, window: Window, folder: Path | None) -> None:
        """Start on `window`. `folder` takes modes and members, on request."""
        self._window, self._folder, self._rotation = window, folder, None
        if self._keys.rotate and self._roster.members:
            if window.number not in self._rotations:
                self._draw_rotations(window.number)
            self._rotation = self._rotations[window.number]

    def _draw_rotations(self, first: int) -> None:
        shape = (self._roster.members - 1,) * 2
        windows = range(first, first + drawn_together(shape[0] ** 2))
        draws = [stream(self._seed, Purpose.ROTATION, n).standard_normal(shape) for n in windows]
        turns = on_frame(rotations(np.array(draws)), 1.0)
        self._rotations = dict(zip(windows, turns, strict=True))

    def apply(
        self,
        forecast: Forecast,
        update: Update,
        innovations: Innovations,
        renew: Renewal | None = None,
    ) -> None:
        """Analyse the kept levels, and give the runs the level that is to be run next."""
        ensemble, roster, window, stops = self._ensemble, self._roster, self._window, forecast.stops
        restart = stops.kept.index(window.next_start if update.last else window.start)
        if first := update.iteration == 1:
            self._allocate(forecast, update)
        finishes = update.last and update.count > 0
        scored = 0 if ensemble.bounds.exist else stops.scored  # clipping members moves their mean
        rotation = self._rotation if finishes else None
        passage = Passage(roster.members, rotation, scored, bool(self._keys.relaxation))
        with ExitStack() as files:
            snapshots, ends = stops.snapshots, [window.start, window.end]
            save_modes = self._writer(files, "modes", snapshots, first and self.output.modes)
            save_members = self._writer(
                files, "ensemble", ends, update.last and self.output.ensemble
            )
            for rows, slot in ensemble.blocks(read=forecast.streamed, idle=update.idle):
                own = ensemble.rows.local(rows)
                held = forecast.levels[:, :, own]
                blocks = [held[:, :scored], held[:, scored:], slot][: 2 + forecast.streamed]
                blocks = [block for block in blocks if block.size]
                parts = [block[: roster.analysed] for block in blocks]
                if forecast.repair is not None:
                    for part in parts:
                        transform(part, forecast.repair)
                if first:
                    self._before(blocks, own, update)
                if save_modes and update.basis.modes is not None:
                    levels = np.concatenate(parts, axis=1)[
                        :, np.searchsorted(stops.kept, snapshots)
                    ]
                    save_modes(rows, combine(levels, update.basis.modes))
                found = self._found[:, :, own]
                latest = found if first else np.empty(found.shape)
                observed = innovations.blocks.get(rows.start)
                fitted, inflation = update.analyse(parts, rows, observed, passage, latest)
                if update.last:
                    if not first:
                        found[2:] = latest[2:]
                    innovations.set_analysis(rows, fitted)
                    self._after(
                        by_level(parts)[scored:], rows, found, relaxes=finishes and passage.relaxes
                    )
                    self.fields.inflation.append((float(inflation.sum()), len(inflation)))
                if save_members:
                    both = np.stack([parts[0][:, 0], parts[-1][:, -1]], axis=1)
                    save_members(rows, both[: roster.members])
                if restart < held.shape[1]:
                    slot[:, 0] = held[:, restart]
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
        self._found = found = np.empty((4, *shape))
        self.fields = Fields(kept, found[0], found[2], found[3], np.empty(shape), truth)
        self.fields.dropped = forecast.dropped
        if update.basis.modes is not None and shows_modes(number) and self._folder:
            self.fields.modes = np.full((LEADING_MODES, shape[1]), np.nan)

    def _before(self, blocks: list[np.ndarray], own: slice, update: Update) -> None:
        fields, roster = self.fields, self._roster
        for levels, block in by_level(blocks):
            fields.free[levels, own] = block[roster.free]
            if fields.truth is not None:
                fields.truth[levels, own] = block[-1]
        if fields.modes is not None and update.basis.modes is not None:
            leading = update.basis.modes[:LEADING_MODES]
            fields.modes[: len(leading), own] = combine(blocks[-1][: roster.analysed, -1], leading)

    def finish(self, members: np.ndarray, prior_spread: np.ndarray) -> None:
        """Rotate the analysed (members, levels, rows), and relax them to their `prior_spread`."""
        if self._rotation is not None:
            transform(members, self._rotation)
        if self._keys.relaxation:
            self._relax(members, prior_spread, *moments(members))

    def _relax(
        self, members: np.ndarray, prior: np.ndarray, centre: np.ndarray, spread: np.ndarray
    ) -> None:
        factor = relaxation_factor(prior, spread, self._keys.relaxation)
        members += (factor - 1) * (members - centre)

    def _after(
        self, parts: list[tuple[slice, np.ndarray]], rows: slice, found: np.ndarray, relaxes: bool
    ) -> None:
        """Relax and clip the analysed runs, and if that moves any, measure them again."""
        bounds, members = self._ensemble.bounds, self._roster.members
        for levels, runs in parts if relaxes or bounds.exist else ():
            if relaxes:
                self._relax(
                    runs[:members], found[1, levels], mean(runs[:members]), found[3, levels]
                )
            self.fields.clipped += (clipped := bounds.clip(runs, rows))
            if relaxes or clipped:
                found[2, levels], found[3, levels] = estimate(runs, members)
            bounds.clip(found[2, levels], rows)  # a mean can pass a bound by round-off
