"""A whole run, from a configuration to a folder of results."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.config.load import Source, dump_config, load_config
from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.cycle.loop import Cycle
from hpc_e4dvar.cycle.problem import Problem
from hpc_e4dvar.cycle.progress import Progress
from hpc_e4dvar.cycle.summary import costs, scores
from hpc_e4dvar.errors import Error
from hpc_e4dvar.parallel.launch import limited_threads
from hpc_e4dvar.parallel.world import World, connect
from hpc_e4dvar.storage.files import FORMAT_VERSION, write_text
from hpc_e4dvar.storage.folder import clear, locked, next_free
from hpc_e4dvar.storage.journal import Journal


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
    progress: bool = False,
    comm: Any = None,
) -> Result:
    """Run a built-in case, a TOML file or a mapping of the same keys. Every rank calls this.

    output: the folder for results; by default the first free one of output, output-2, ...
    overrides: values by dotted key, such as {"ensemble.size": 80}. None removes a key.
    overwrite: replace earlier results in `output`.
    progress: report progress on standard error.
    comm: an mpi4py communicator; by default all ranks that were launched.
    """
    with connect(comm) as world, ExitStack() as held:
        with world.timer.phase("setup"):
            settings = world.on_root(lambda: load_config(config, overrides))
            cycle = held.enter_context(prepared(settings, world))
            folder = world.on_root(lambda: _claim(held, output, overwrite, config, settings))
        problem, journal = cycle.problem, Journal(folder / "checkpoint" / "journal")
        count = problem.schedule.count
        meter = held.enter_context(closing(Progress(count, "window", progress and world.is_root)))
        meter.say(f"Writing to {folder}")
        try:
            for number in range(count):
                records = cycle.assimilate(problem.schedule[number], folder)
                with world.timer.phase("output"):
                    journal.append(records)
                meter.advance()
        except (Error, KeyboardInterrupt):
            if journal.count("window"):
                with suppress(Error):  # the first failure is the one to report
                    _publish(folder, problem, journal)
            raise
        with world.timer.phase("output"):
            world.on_root(lambda: _publish(folder, problem, journal))
        spent = costs(world)
        return Result(folder, world.on_root(lambda: _summarise(folder, problem, journal, spent)))


@contextmanager
def prepared(config: Config, world: World) -> Iterator[Cycle]:
    """The ensemble at step 0. Values that are not finite are checked for, so NumPy stays quiet."""
    problem = Problem(config, world)
    with limited_threads(), np.errstate(all="ignore"):
        yield Cycle(problem)


def evaluate(config: Config) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The summary and the scores of each window, from a run on this rank alone with no files."""
    world, journal = World(), Journal(None)
    with ExitStack() as held:
        with world.timer.phase("setup"):
            cycle = held.enter_context(prepared(config, world))
        for number in range(cycle.problem.schedule.count):
            journal.append(cycle.assimilate(cycle.problem.schedule[number]))
        summary = scores(cycle.problem, journal) | {"seconds": world.timer.seconds()}
    return summary, {name: journal.read("window", name) for name in journal.tables["window"]}


def _claim(
    held: ExitStack,
    output: str | os.PathLike[str] | None,
    overwrite: bool,
    source: Source,
    config: Config,
) -> Path:
    folder = next_free() if output is None else Path(output).expanduser()
    held.enter_context(locked(folder))
    inputs = [*config.observations.files]
    inputs += [value for value in config.model.arguments.values() if isinstance(value, Path)]
    if not isinstance(source, Mapping) and not (folder / "checkpoint").exists():
        inputs.append(Path(source))  # unless it is the copy that an earlier run wrote
    clear(folder, overwrite, inputs)
    write_text(folder / "config.toml", dump_config(config))
    return folder


def _publish(folder: Path, problem: Problem, journal: Journal) -> None:
    # Only rank 0 pays for loading HDF5.
    from hpc_e4dvar.storage.observations import write_observations
    from hpc_e4dvar.storage.result import write_result

    system, supply = problem.system, problem.supply
    write_result(folder / "result.nc", journal, system, dump_config(problem.config))
    write_observations(folder / "observations.nc", journal, supply.unused(), supply.sources, system)


def _summarise(
    folder: Path, problem: Problem, journal: Journal, spent: dict[str, Any]
) -> dict[str, Any]:
    summary = {"format_version": FORMAT_VERSION} | scores(problem, journal) | spent
    write_text(folder / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")
    return summary
