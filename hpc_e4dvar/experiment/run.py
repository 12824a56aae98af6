"""A whole run, from a configuration to a folder of results."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_e4dvar.boundary.calls import expect_end_within
from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.cycle.loop import Cycle
from hpc_e4dvar.cycle.record import BATCH_BYTES, Record
from hpc_e4dvar.disk.files import Damaged
from hpc_e4dvar.errors import Error, InputError, StoppedEarly
from hpc_e4dvar.experiment.advice import setting_warnings
from hpc_e4dvar.experiment.claim import shared
from hpc_e4dvar.experiment.cost.memory import refuse_hopeless
from hpc_e4dvar.experiment.cost.shape import SIZED_BY_KEYS
from hpc_e4dvar.experiment.load import Source, load_config
from hpc_e4dvar.experiment.progress import Progress
from hpc_e4dvar.experiment.restart import DISK_SPEED, Restart
from hpc_e4dvar.experiment.results import Results
from hpc_e4dvar.experiment.run_folder import RunFolder
from hpc_e4dvar.experiment.setup import Setup, set_up
from hpc_e4dvar.experiment.stopping import Reason, Watch
from hpc_e4dvar.experiment.summary import costs, scores
from hpc_e4dvar.experiment.wiring import start_cycle
from hpc_e4dvar.notices import showing_notices
from hpc_e4dvar.parallel.connect import connect
from hpc_e4dvar.parallel.launch import limited_threads
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.storage.folder import locked, next_free
from hpc_e4dvar.storage.journal import Journal
from hpc_e4dvar.storage.observations import Unused

if TYPE_CHECKING:
    from hpc_e4dvar.variational.cycle import AdjointCycle

#: Seconds that a resuming run waits for the folder, since a killed run takes a moment to die.
LOCK_PATIENCE = 2.0
#: Seconds allowed for writing even the smallest results, and for exiting.
EXIT_SECONDS = 1.0


@dataclass(frozen=True)
class Result:
    """A run's `directory`, and the contents of its summary.json."""

    directory: Path
    summary: dict[str, Any]


def run(
    config: Source,
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    time_limit: float | str | None = None,
    progress: bool = False,
    comm: Any = None,
) -> Result:
    """Run a built-in case, a TOML file or a mapping of the same keys. Every rank calls this.

    output: the folder for results; by default the first free one of output, output-2, ...
    overrides: values by dotted key, such as {"ensemble.size": 80}. None removes a key.
    overwrite: replace earlier results in `output`.
    resume: carry on from the latest checkpoint in `output`, or with none start from window 0.
    time_limit: a budget of wall-clock time, in seconds or as "30m", "12h" or "11:30:00".
    progress: report progress on standard error.
    comm: an mpi4py communicator; by default all ranks that were launched.

    Raises `StoppedEarly` after saving its work, on SIGTERM or SIGUSR1, or when another window
    would not fit into `time_limit` or into the Slurm job. A model that hangs past that time, or
    past a second SIGTERM, raises `RunError`, or ends the process if it cannot be interrupted.
    """
    watch = Watch()
    with watch.listening(), connect(comm) as world, ExitStack() as held:
        held.enter_context(showing_notices(progress and world.is_root))
        with world.timer.phase("setup"):
            world.on_root(lambda: _check_options(output, overwrite, resume))
            expect_end_within(world.on_root(lambda: watch.set_deadline(time_limit)))
            settings = world.on_root(lambda: load_config(config, overrides))
            launch = _Launch(*held.enter_context(prepared(settings, world)), watch, held)
            summary = launch.open(config, output, overwrite, resume)
        return Result(launch.path, summary or launch.proceed(progress))


@contextmanager
def prepared(config: Config, world: World) -> Iterator[tuple[Setup, "Cycle | AdjointCycle"]]:
    """The runs at step 0. Values that are not finite are checked for, so NumPy stays quiet."""
    if config.model.name in SIZED_BY_KEYS:  # merely building it could be too much
        world.on_root(lambda: refuse_hopeless(config, world.size, None))
    with set_up(config, world) as setup, limited_threads(), np.errstate(all="ignore"):
        world.on_root(lambda: refuse_hopeless(config, world.size, setup.model.augmented.size))
        yield setup, start_cycle(setup)


def evaluate(config: Config) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The summary and the scores of each window, from a run on this rank alone with no files."""
    world, journal = World(), Journal(None)
    with ExitStack() as held:
        with world.timer.phase("setup"):
            setup, cycle = held.enter_context(prepared(config, world))
        waiting: list[Record] = []
        size, count = 0, setup.schedule.count
        for number in range(count):
            waiting.append(cycle.run(setup.schedule[number]))
            size += waiting[-1].bytes
            if size > BATCH_BYTES or number + 1 == count:
                with world.timer.phase("output"):
                    journal.append({"window": cycle.recorder.batch(waiting).scores["window"]})
                waiting, size = [], 0
        column, unused = journal.table("window"), Unused(world, setup.supply.unused())
        summary = scores(setup, column, unused.fates, list) | {"seconds": world.timer.seconds()}
    return summary, column


def _check_options(output: object, overwrite: bool, resume: bool) -> None:
    if resume and output is None:
        raise InputError("--resume needs to know the run's folder. Name it with -o.")
    if resume and overwrite:
        raise InputError("--resume keeps earlier results, and --overwrite removes them. Use one.")


class _Launch:
    """One stretch of a run, from its start or a checkpoint to its end or a stop."""

    path: Path
    _folder: RunFolder  # on rank 0 only

    def __init__(
        self, setup: Setup, cycle: "Cycle | AdjointCycle", watch: Watch, held: ExitStack
    ) -> None:
        self._setup, self._cycle, self._watch, self._held = setup, cycle, watch, held
        self._world, self._schedule = cycle.ensemble.world, setup.schedule
        self._saves = setup.config.output.checkpoint_every != 0

    def open(
        self, source: Source, output: str | os.PathLike[str] | None, overwrite: bool, resume: bool
    ) -> dict[str, Any] | None:
        """Claim the folder and find the place to start. Returns a finished run's summary."""

        def claim() -> Path:
            path = next_free() if output is None else Path(output).expanduser()
            hold = self._held.enter_context(locked(path, LOCK_PATIENCE * resume))
            self._folder = RunFolder(hold, self._setup, source)
            return path

        on_root = self._world.on_root
        self.path = shared(self._world, claim)
        results = Results(
            self._setup, self._cycle.recorder, self.path, lambda: self._folder.confirm()
        )
        self._results = self._held.enter_context(closing(results))
        sums = self._cycle.forecaster.sums if isinstance(self._cycle, Cycle) else None
        self._restart = restart = Restart(
            self._setup, self._cycle.ensemble, results, self.path, self._watch, sums
        )
        if resume:
            on_root(lambda: self._folder.protect_inputs())
            results.seals.require_unbroken()
        found = restart.find() if resume else None
        at_end = not found or found.window == self._schedule.count or not self._saves
        summary = on_root(lambda: self._folder.finished()) if resume else None
        if summary and at_end and not restart.warnings:
            return summary
        if found:
            on_root(lambda: self._folder.carry_on())
            restart.restore(found)
        else:
            on_root(lambda: self._folder.start(overwrite, resume))
            on_root(restart.begin)
        on_root(lambda: self._folder.write_config())
        return None

    def proceed(self, progress: bool) -> dict[str, Any]:
        """Run windows until the end or a stop, and write the results. Returns the summary."""
        world, restart, count = self._world, self._restart, self._schedule.count
        first = done = restart.window
        reason = Reason.NONE
        meter = Progress(count, "window", progress and world.is_root, done)
        self._held.enter_context(closing(meter))
        for warning in restart.warnings if world.is_root else ():
            meter.warn(warning)
        for warning in setting_warnings(self._setup.config):  # the summary repeats them
            meter.say(f"warning: {warning}")
        meter.say(f"Writing to {self.path}" + f", from window {first} on" * (first > 0))
        world.on_abort(self._what_is_left)
        try:
            with world.together():  # so that all ranks salvage, or none
                while done < count and not reason:
                    known = len(self._setup.model.warnings)
                    reason, due = self._window(done)
                    for warning in self._setup.model.warnings[known:]:  # found as the model ran
                        meter.say(f"warning: {warning}")
                    done += 1
                    if self._saves if done == count else (due or reason):
                        self._results.flush()
                        restart.save(done)
                    meter.advance()
        except BaseException:
            self._salvage(first, meter)
            raise
        self._results.flush()
        self._results.publish(keep=restart.window > 0 or done < count)
        facts = {
            "complete": done == count,
            "windows_planned": count,
            "resumed_at": first,
            "seconds_before": restart.seconds_before,
        } | costs(world)
        return world.on_root(lambda: self._conclude(facts, done, reason))

    def _what_is_left(self) -> str:
        window = self._restart.window
        start = (
            f"goes on from the checkpoint of window {window}" if window else "starts at window 0"
        )
        return (
            "As after a kill, the finished windows are not put into the results. Running it again "
            f"with -o {self.path} --resume {start}."
        )

    def _window(self, number: int) -> tuple[Reason, bool]:
        """Run one window. Then all ranks agree whether to stop, to save, and to write."""
        world, restart, results = self._world, self._restart, self._results
        self._watch.begin_window()
        record = self._cycle.run(self._schedule[number], self.path)
        with world.timer.phase("output"):
            due = world.is_root and restart.due(number + 1)
            full = results.waiting + record.bytes > BATCH_BYTES
            own = [self._watch.end_window(self._closing_seconds), due, full]
            reason, save, write = world.max(np.array(own, np.int64)).tolist()
            results.add(record)
        if write:
            results.flush()
        return Reason(reason), bool(save)

    def _closing_seconds(self) -> float:
        return EXIT_SECONDS + 2 * self._restart.cost + self._results.bytes / DISK_SPEED

    def _salvage(self, first: int, meter: Progress) -> None:
        """After a failure, publish what can be. The first failure is the one to report."""
        world, results = self._world, self._results
        world.regroup()
        with suppress(Error, Damaged, OSError):
            if results.recover() > first:
                with suppress(Error, Damaged):
                    results.publish()
                    world.on_root(lambda: self._folder.withdraw_summary())
                # Bad observations can make a sound model fail.
                for cause in world.on_root(results.causes) * world.is_root:
                    meter.warn(cause)

    def _conclude(self, facts: dict[str, Any], done: int, reason: Reason) -> dict[str, Any]:
        results = self._results
        column = results.journal.table("window")
        found = scores(self._setup, column, results.unused.fates, results.causes)
        summary = self._folder.summarise(found | facts)
        if not summary["complete"]:
            raise StoppedEarly(
                f"{reason.phrase()}. {done} of {self._schedule.count} windows are saved in "
                f"{self.path}. To carry on, run it again with -o {self.path} --resume."
            )
        return summary
