"""Saving a cycle between two windows, and taking it up again on any number of ranks."""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import numpy as np

from hpc_e4dvar.cycle.ensemble import Ensemble
from hpc_e4dvar.cycle.partial_sums import PartialSums, Sums
from hpc_e4dvar.disk.files import Damaged, writing
from hpc_e4dvar.errors import Error, InputError, RunError
from hpc_e4dvar.experiment.identity import identify, require_same
from hpc_e4dvar.experiment.results import Results
from hpc_e4dvar.experiment.setup import Setup
from hpc_e4dvar.experiment.stopping import Watch
from hpc_e4dvar.storage.checkpoint import SUMS, Checkpoints, Manifest
from hpc_e4dvar.version import VERSION

T = TypeVar("T")
#: What a rank has written: the checksums of its runs' values, and of their hidden state.
Saved = tuple[list[int], dict[str, list[int]]]

#: By default, checkpoints are this many seconds apart, or more if they would pass this share.
INTERVAL, SHARE = 10.0, 0.02
#: Bytes per second that a disk is taken to write, until a checkpoint has been timed.
DISK_SPEED = 100e6


class Restart:
    """The checkpoints of `ensemble`, its partial `sums` and `results` in a run's `folder`.

    Every rank calls each method, unless it says otherwise.
    """

    def __init__(
        self,
        setup: Setup,
        ensemble: Ensemble,
        results: Results,
        folder: Path,
        watch: Watch,
        sums: PartialSums | None = None,
    ) -> None:
        self._sums = sums
        self._ensemble, self._results, self._folder, self._watch = ensemble, results, folder, watch
        self._setup, self._world = setup, ensemble.world
        self._store = Checkpoints(folder / "checkpoint")
        self._identity = identify(setup)
        #: The window that the latest checkpoint starts, and the seconds of earlier launches.
        self.window, self.seconds_before = 0, 0.0
        #: What the user should know about the checkpoint that `find` gave.
        self.warnings: list[str] = []
        self._timed: float | None = None
        self._saved_at = time.monotonic()

    @property
    def cost(self) -> float:
        """What a checkpoint takes, in seconds, as this rank judges it."""
        if self._timed is not None:
            return self._timed
        ensemble = self._ensemble
        hidden = sum(group.hidden_bytes() for group in ensemble.groups) / max(len(ensemble.own), 1)
        hidden *= ensemble.team.size
        return ensemble.roster.total * (8 * ensemble.grid.size + hidden) / DISK_SPEED

    def due(self, window: int) -> bool:
        """Whether this rank would save before `window`."""
        every = self._setup.config.output.checkpoint_every
        if every is None:
            since = time.monotonic() - self._saved_at
            return since > INTERVAL and since > self.cost / SHARE
        return every > 0 and window % every == 0

    def begin(self) -> None:
        """Record what the run starts from. Rank 0 alone calls this."""
        with self._world.timer.phase("checkpoint"):
            self._finish(0, [])

    def save(self, window: int) -> None:
        """Write the checkpoint that `window` starts from."""
        world, start = self._world, time.monotonic()
        with world.timer.phase("checkpoint"):
            self._results.settle()
            parts = world.gather(outcome(lambda: self._write(window)))
            if self._sums and (shares := world.gather(self._sums.held)):
                parts.append(outcome(lambda: self._write_sums(window, shares)))
            world.on_root(lambda: self._finish(window, parts))
        self.window, self._saved_at = window, time.monotonic()
        self._timed = self._saved_at - start

    def _write(self, window: int) -> Saved:
        ensemble, store, part = self._ensemble, self._store, ""
        if ensemble.holding.spans:
            with _to_the_end(ensemble.transposer.blocks(ensemble.values[:, None])) as blocks:
                checksums = store.write_rows(window, ensemble.rows.own, blocks)
            part = f"/rank-{ensemble.team.rank}"
        else:
            checksums = store.write_runs(window, ensemble.own, ensemble.values)
        for run, group, place in ensemble.each():
            group.save(place, store.hidden(window, "partial") / (run.name + part))
        return checksums, store.seal_hidden(window, [run.name + part for run in ensemble.runs()])

    def _write_sums(self, window: int, shares: list[Sums]) -> Saved:
        keys, _, values = map(np.hstack, zip(*shares, strict=True))
        return [], self._store.write_sums(window, keys, values) if len(keys) else {}

    def _finish(self, window: int, parts: list[Saved | Exception]) -> None:
        try:
            saved, ensemble = [settled(part) for part in parts], self._ensemble
            by_rows = window and ensemble.holding.spans
            manifest = Manifest(
                window=window,
                rows=self._ensemble.grid.size,
                checksums=[checksums for checksums, _ in saved if checksums],
                hidden=dict(sorted(item for _, files in saved for item in files.items())),
                edges=np.unique(ensemble.rows.edges).tolist() if by_rows else [],
                journal=self._results.mark(),
                identity=self._identity,
                release=VERSION,
                seconds=self.seconds_before + self._watch.seconds,
            )
        except RunError:
            self._store.tidy()  # on a full disk, the results need the room
            raise
        self._store.finish(manifest)

    def find(self) -> Manifest | None:
        """The latest whole checkpoint, once it is known to be of this run. Changes nothing."""
        faults = []
        for window in self._world.on_root(self._store.windows):
            try:
                manifest = self._checked(window)
            except Damaged as fault:
                faults.append(str(fault))
                continue
            self.warnings += [
                f"A checkpoint is damaged: {text}. Falling back to that of window {window}."
                for text in faults
            ]
            self._require_fit(manifest)
            return manifest
        if faults:
            raise InputError(
                f"no checkpoint in {self._folder} is whole: {'; '.join(dict.fromkeys(faults))}. "
                "Restore the folder from a copy, or start afresh with --overwrite."
            )
        return None

    def _checked(self, window: int) -> Manifest:
        world, store = self._world, self._store

        found = world.broadcast(outcome(lambda: store.manifest(window)) if world.is_root else None)
        if not isinstance(found, Manifest):
            raise found or Damaged()
        self._results.check(found.journal)
        self._all(lambda: store.check_runs(found, world.rank, world.size))
        runs = self._ensemble.runs() if self._ensemble.team.is_root else []
        names = [run.name for run in runs] + [SUMS] * world.is_root
        self._all(lambda: store.check_hidden(found, names))
        return found

    def _all(self, action: Callable[[], None]) -> None:
        """Share a failure however long the other ranks take, as they may on a busy disk."""
        for result in self._world.allgather(outcome(action)):
            settled(result)

    def _require_fit(self, manifest: Manifest) -> None:
        setup, folder, size = self._setup, self._folder, self._ensemble.grid.size
        self.warnings += require_same(
            setup, manifest.identity, manifest.release, self._identity, folder
        )
        if manifest.window > setup.schedule.count:
            raise InputError(
                f"window.count: the run in {folder} has already done {manifest.window} windows, "
                f"so it cannot end after {setup.schedule.count}. Raise the count."
            )
        shape = manifest.runs, manifest.rows
        if manifest.window and shape != (setup.roster.total, size):
            raise InputError(
                f"model: the checkpoint in {folder} has {shape[0]} runs of {shape[1]} values, not "
                f"{setup.roster.total} of {size}. Resume with the model that wrote it."
            )
        if manifest.release != VERSION:
            self.warnings.append(
                f"Release {manifest.release} began this run, and {VERSION} carries it on. The "
                "last digits may differ from those of an unbroken run."
            )

    def restore(self, manifest: Manifest) -> None:
        """Go back to a checkpoint that `find` gave, and drop all that was written after it."""
        ensemble, window = self._ensemble, manifest.window

        def read() -> None:
            if not ensemble.holding.spans:
                rows = slice(0, manifest.rows)
                self._store.read_runs(manifest, ensemble.own, rows, ensemble.values)
            elif window:
                with _to_the_end(ensemble.blocks(read=False)) as blocks:
                    for rows, block in blocks:
                        self._store.read_runs(manifest, range(len(block)), rows, block[:, 0])
            for run, group, place in ensemble.each() if window else ():
                step = self._setup.schedule[window - 1].next_start
                group.restore(place, self._store.hidden(window) / run.name, step)

        self._all(read)
        if self._sums and window:
            self._restore_sums(self._sums, manifest)
        self._world.on_root(lambda: self._rewind(manifest))
        self._results.rewind(manifest.journal)
        self.window, self.seconds_before = manifest.window, manifest.seconds
        self._saved_at = time.monotonic()

    def _restore_sums(self, sums: PartialSums, manifest: Manifest) -> None:
        world, before = self._world, self._setup.schedule[manifest.window - 1]
        stored = world.on_root(lambda: self._store.read_sums(manifest, self._setup.roster.total))
        if lost := sum(world.allgather(sums.restore(*stored, before))):
            self.warnings.append(
                f"{lost:,} of the observations are means or sums that begin before step "
                f"{before.next_start}, but were added after the run had passed their start. They "
                "count as outside its time. To use them, start afresh."
            )

    def _rewind(self, manifest: Manifest) -> None:
        self._store.tidy()
        for window in self._store.windows():
            if window > manifest.window:
                self._store.drop(window)
        for kind in ("modes", "ensemble"):  # other ranks will cut them into other pieces
            for path in (self._folder / kind).glob("window-*"):
                number = path.name.removeprefix("window-")
                if number.isdecimal() and int(number) >= manifest.window:
                    with writing(path):
                        shutil.rmtree(path)


@contextmanager
def _to_the_end(blocks: Iterator[T]) -> Iterator[Iterator[T]]:
    """The other ranks need this one to go through all `blocks`, even if its disk has failed."""
    failure = None
    try:
        yield blocks
    except (Error, Damaged) as error:
        failure = error
    for _ in blocks:
        pass
    if failure:
        raise failure


def outcome(action: Callable[[], T]) -> T | Exception:
    """What `action` returns, or the failure that it reports."""
    try:
        return action()
    except (Error, Damaged) as failure:
        return failure


def settled(result: T | Exception) -> T:
    """The value of an `outcome`. A failure is raised."""
    if isinstance(result, Exception):
        raise result
    return result
