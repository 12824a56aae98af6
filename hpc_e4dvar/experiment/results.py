"""A run's results on their way to result.nc and observations.nc, which all ranks write."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from hpc_e4dvar.cycle.reconstruct import LEADING_MODES
from hpc_e4dvar.cycle.record import Batch, Record, Recorder
from hpc_e4dvar.disk.files import Damaged
from hpc_e4dvar.errors import Error
from hpc_e4dvar.experiment.advice import file_causes
from hpc_e4dvar.experiment.load import dump_config
from hpc_e4dvar.experiment.setup import Setup
from hpc_e4dvar.parallel.ordering import sorted_shares
from hpc_e4dvar.storage.format_1 import EarlierRecords
from hpc_e4dvar.storage.growing import GrowingFile
from hpc_e4dvar.storage.journal import Journal, Mark
from hpc_e4dvar.storage.netcdf import Outline
from hpc_e4dvar.storage.observations import ObservationTable, Unused, clock_timing
from hpc_e4dvar.storage.published import Seals
from hpc_e4dvar.storage.result import (
    ALONG,
    STATES,
    Scores,
    result_outline,
    store_journal,
    store_states,
)
from hpc_e4dvar.storage.shared import SharedFile, everywhere

#: The dimensions that grow with the journal's tables.
_TABLES = {"window": "window", "time": "time", "mode_window": "modes"}


class Results:
    """What the windows of `setup` have given so far, in its `folder`.

    Every rank calls each method, unless it says otherwise. Rank 0 keeps the small `journal`, and
    calls `guard` before anything is written.
    """

    def __init__(
        self, setup: Setup, recorder: Recorder, folder: Path, guard: Callable[[], None]
    ) -> None:
        self._setup, self._recorder, self._folder, self._guard = setup, recorder, folder, guard
        self._world = world = recorder.ensemble.world
        store = folder / "checkpoint" / "journal"
        self.journal = Journal(store, guard)
        self._states = GrowingFile(world, store / "result.nc")
        self._observations = GrowingFile(world, store / "observations.nc")
        self._files = {file.path.name: file for file in (self._states, self._observations)}
        self.seals = Seals(world, folder)
        self.unused = Unused(world, setup.supply.unused())
        self._disk = world.on_root(lambda: shutil.disk_usage(folder).total)
        self._intervals = self.unused.intervals
        #: The records that all ranks have written, by dimension.
        self._lengths = dict.fromkeys([*_TABLES, "observation"], 0)
        self._scores: Scores = {}
        self._latest: tuple[object, Outline] | None = None
        self._table: ObservationTable | None = None
        self._records: list[Record] = []
        #: The bytes of this rank's windows that wait, and about how many all have written.
        self.waiting = self.bytes = 0

    def close(self) -> None:
        """This waits for no other rank."""
        for file in self._files.values():
            file.close()

    def add(self, record: Record) -> None:
        """Keep a window until the next `flush`. This waits for no other rank."""
        self._records.append(record)
        self.waiting += record.bytes

    def flush(self) -> None:
        """Score the windows that wait, and write them."""
        if not (records := self._records):
            return
        self._records, self.waiting = [], 0
        with self._world.timer.phase("output"):
            self._write(self._recorder.batch(records))

    def _write(self, batch: Batch) -> None:
        world, before, ensemble = self._world, self._lengths, self._recorder.ensemble

        def note() -> tuple[dict[str, int], Scores]:
            self._guard()
            self.journal.append(batch.scores)
            return self._survey()

        lengths, scores = world.on_root(note)
        observed, first, added = sorted_shares(world, batch.observed, "step")
        lengths["observation"] = before["observation"] + added
        states, table, observations = self._arrange(lengths, scores)

        def store() -> None:
            for name, columns in batch.states.items():
                place = ensemble.grid, ensemble.rows.own, name, before[ALONG[name]]
                store_states(states, *place, columns)
            table.store(observations, before["observation"] + first, observed)
            states.forget()
            observations.forget()

        everywhere(world, store)
        self._commit(lengths, scores)

    def _survey(self) -> tuple[dict[str, int], Scores]:
        """On rank 0, the lengths of the journal's tables, and its scores."""
        columns = self.journal.tables.get("window", {})
        scores = {name: (column.dtype, column.shape) for name, column in columns.items()}
        return {along: self.journal.count(table) for along, table in _TABLES.items()}, scores

    def _arrange(
        self, lengths: dict[str, int], scores: Scores
    ) -> tuple[SharedFile, ObservationTable, SharedFile]:
        """Both files, with room for the whole run as it looks from these `lengths`."""
        schedule, modes = self._setup.schedule, lengths["mode_window"]
        windows = schedule.count
        stored = 8 * 5 * self._setup.model.size * len(schedule.stored(windows)) + 256 * windows
        if 0 < self._disk < stored:  # it is meant to be stopped, and no file can be that long
            windows = min(4 ** -(-lengths["window"].bit_length() // 2), windows)
        shown = windows.bit_length() - lengths["window"].bit_length()  # see `shows_modes`
        planned = {
            "window": windows,
            "time": len(schedule.stored(windows)),
            "mode_window": modes and modes + shown,
        }
        own = np.array([self._setup.supply.count(schedule[windows - 1].end)], np.int64)
        table = self._table_of(max(int(self._world.sum(own)[0]), lengths["observation"]))
        states = self._states.arrange(self._outline_of(planned, scores))
        return states, table, self._observations.arrange(table.outline)

    def _outline_of(self, lengths: dict[str, int], scores: Scores) -> Outline:
        """That of result.nc. It is the same object for as long as nothing changes."""
        lengths = {along: lengths[along] for along in _TABLES} | {"leading_mode": LEADING_MODES}
        if self._latest is None or self._latest[0] != (lengths, scores):
            setup = self._setup
            absent = {
                ("time", "truth"): not setup.roster.truth,
                ("start", "analysis"): not self._recorder.overlapping,
            }
            states = [key for key in STATES if not absent.get(key)]
            text = dump_config(setup.config)
            self._latest = (
                (lengths, scores),
                result_outline(setup.model, text, lengths, scores, states),
            )
        return self._latest[1]

    def _table_of(self, taken: int) -> ObservationTable:
        model, count = self._setup.model, taken + self.unused.count
        if self._table is None or self._table.count != count:
            sources, timing = self._setup.supply.sources, clock_timing(model.clock)
            self._table = ObservationTable(count, sources, timing, model.augmented, self._intervals)
        return self._table

    def _commit(self, lengths: dict[str, int], scores: Scores) -> None:
        for file in self._files.values():
            file.commit(lengths)
        self._lengths, self._scores = lengths, scores
        self.bytes = sum(file.bytes for file in self._files.values())

    def settle(self) -> None:
        """Put what has been flushed on disk."""
        for file in self._files.values():
            file.settle()

    def mark(self) -> Mark:
        """What `rewind` needs to come back to the last `settle`. Rank 0 alone calls this."""
        return self.journal.mark() | {name: f.mark for name, f in self._files.items() if f.mark}

    def _journal_part(self, mark: Mark) -> Mark:
        return {table: columns for table, columns in mark.items() if table not in self._files}

    def check(self, mark: Mark) -> None:
        """Raise `Damaged` unless the records of `mark` are as they were written."""
        small = self._journal_part(mark) if self._world.is_root else {}
        everywhere(self._world, lambda: self.journal.check(small))
        for name, file in self._files.items():
            file.check(mark.get(name, {}))

    def rewind(self, mark: Mark) -> None:
        """Carry on from a `mark` that has been checked."""
        world, earlier = self._world, EarlierRecords(self.journal, self._journal_part(mark))

        def go_back() -> tuple[dict[str, int], Scores]:
            self.journal.rewind(self._journal_part(mark))
            earlier.leave(self.journal)
            return self._survey()

        lengths, scores = world.on_root(go_back)
        for name, file in self._files.items():
            file.rewind(mark.get(name, {}))
        self._intervals |= "statistic" in self._observations.counts
        lengths["observation"] = earlier.observations or self._observations.counts.get("step", 0)
        if earlier:
            states, table, observations = self._arrange(lengths, scores)
            ensemble, twin = self._recorder.ensemble, bool(self._setup.config.twin)
            everywhere(world, lambda: earlier.copy_states(states, ensemble.grid, ensemble.rows.own))
            everywhere(world, lambda: earlier.copy_observations(world, table, observations, twin))
        self._commit(lengths, scores)

    def recover(self) -> int:
        """After a failure, write the windows that can be. Returns how many there are in all."""
        seen = self._world.allgather((self._lengths, len(self._records)))
        if any(lengths != seen[0][0] for lengths, _ in seen):  # interrupted as they wrote
            return 0
        del self._records[min(count for _, count in seen) :]
        with suppress(Error, Damaged):
            self.flush()
        return self._lengths["window"]

    def publish(self, keep: bool = True) -> None:
        """Put the files of the windows so far under their names. A checkpoint may `keep` them."""
        world, model = self._world, self._setup.model

        def add_scores(file: SharedFile) -> None:
            world.on_root(lambda: store_journal(file, self.journal, model))

        with world.timer.phase("output"):
            world.on_root(self._guard)
            self.seals.remove()
            outline = self._outline_of(self._lengths, self._scores)
            self._states.publish(self._folder / "result.nc", outline, add_scores)
            table = self._table_of(self._lengths["observation"])
            self._observations.publish(
                self._folder / "observations.nc",
                table.outline,
                lambda file: table.store_unused(world, file, self.unused),
            )
            self.settle()
            self.seals.write({name: file.mark for name, file in self._files.items()})
            for file in self._files.values() if world.is_root and not keep else ():
                file.remove()

    def causes(self) -> list[str]:
        """Faults in the observation files, if the run has any. Rank 0 alone calls this."""
        setup, file, taken = self._setup, self._observations.file, self._lengths["observation"]
        if setup.config.twin or not (file and taken):
            return []
        file.forget()
        return file_causes(file, taken, setup.model.grid, setup.supply.sources)
