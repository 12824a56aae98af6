"""Independent runs, shared among the ranks and stored one by one as they finish."""

import hashlib
import json
import os
import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.disk.files import FORMAT_VERSION, write_text, writing
from hpc_e4dvar.errors import DivergenceError, Error, InputError, RunError, describe
from hpc_e4dvar.experiment.load import dump_config
from hpc_e4dvar.experiment.progress import Progress
from hpc_e4dvar.experiment.run import evaluate, prepared
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.studies.sweep.folder import RUNS, scratch

#: Picks what to store from a run's configuration and the scores of its windows.
Keep = Callable[[Config, dict[str, np.ndarray]], dict[str, np.ndarray]]


@dataclass
class Outcome:
    """How a run ended. One that did not reach its last window has no `summary`."""

    status: Literal["ok", "diverged", "failed"]
    message: str = ""
    cpu_seconds: float = 0.0
    summary: dict[str, Any] = field(default_factory=dict)
    kept: dict[str, list[float]] = field(default_factory=dict)


#: Stands for a run that was made, but is not in the folder.
LOST = Outcome("failed", "it left no file.")


def run_name(config: Config) -> str:
    """A name that only equal configurations share."""
    return hashlib.sha256(dump_config(config).encode(errors="replace")).hexdigest()[:20]


def validate(world: World, configs: Mapping[str, Config]) -> None:
    """Set up each labelled configuration, and refuse the first that cannot run. Collective."""

    def faults(labels: list[str]) -> list[str]:
        for label in labels:
            if configs[label].parallel.insists:
                return [
                    "parallel.ranks_per_member: a sweep makes each of its runs on one rank. "
                    "Remove the key, which changes no result."
                ]
            try:
                with prepared(configs[label], World()):
                    pass
            except InputError as error:
                return [f"{label}: {error}" if label else str(error)]
            except Error:  # the run will meet it again, and have it as its outcome
                continue
        return []

    labels = list(configs)
    found = world.on_root(lambda: faults(labels[:1]))  # what it compiles is then cached
    if not found:
        shares = world.allgather(faults(labels[1 + world.rank :: world.size]))
        found = [fault for share in shares for fault in share]
    if found:
        raise InputError(found[0])


def complete(
    world: World,
    folder: Path,
    configs: Sequence[Config],
    keep: Keep | None = None,
    part: tuple[int, int] = (0, 1),
) -> None:
    """Make the runs of `part` that `folder` lacks, or that failed before. Collective.

    A rank that is free takes the longest run left, by making a directory of its name. That is
    atomic on shared file systems and needs no messages, so no rank waits until the runs are out.
    """
    named = {run_name(config): config for config in configs}
    names = sorted(named, key=lambda name: -_effort(named[name]))[part[0] :: part[1]]
    pending = world.on_root(lambda: [name for name in names if not _finished(folder, name)])
    if not pending:
        return
    claims = world.on_root(lambda: scratch(folder))
    done = len(names) - len(pending)
    with closing(Progress(len(names), "run", world.is_root, done)) as meter:
        if done:
            meter.say(f"{done} of {len(names)} runs are already done")
        for name in pending:
            if _claim(claims / name):
                _store(folder, claims / name, named[name], _attempt(named[name], keep))
            meter.advance()
        world.allgather(None)
    if world.is_root:
        shutil.rmtree(claims, ignore_errors=True)


def stored(folder: Path, config: Config) -> Outcome | None:
    """The outcome of `config`, if `folder` has it."""
    return _read(folder, run_name(config))


def outcomes(
    world: World, folder: Path, configs: Sequence[Config], keep: Keep | None = None
) -> list[Outcome]:
    """The outcome of each configuration, on every rank. A run that fails is an error."""
    complete(world, folder, configs, keep)

    def collect() -> list[Outcome]:
        found = [stored(folder, config) or LOST for config in configs]
        for config, outcome in zip(configs, found, strict=True):
            if outcome.status == "failed":
                raise RunError(f"run {run_name(config)} in {folder} failed: {outcome.message}")
        return found

    return world.on_root(collect)


def _effort(config: Config) -> int:
    return (config.window.count or 1) * config.window.steps * config.ensemble.size


def _claim(path: Path) -> bool:
    with writing(path):
        try:
            path.mkdir()
        except FileExistsError:
            return False
    return True


def _attempt(config: Config, keep: Keep | None) -> Outcome:
    start = time.process_time()
    try:
        summary, windows = evaluate(config)
    except DivergenceError as error:
        return Outcome("diverged", str(error), time.process_time() - start)
    except Exception as error:
        message = describe(error).removeprefix("error: ")
        return Outcome("failed", message, time.process_time() - start)
    return Outcome(
        status="diverged" if summary["diverged"] else "ok",
        message=" ".join(summary["warnings"]),
        cpu_seconds=time.process_time() - start,
        summary=summary,
        kept={name: v.tolist() for name, v in keep(config, windows).items()} if keep else {},
    )


def _store(folder: Path, claim: Path, config: Config, outcome: Outcome) -> None:
    keys = {"format_version": FORMAT_VERSION, "config": dump_config(config)}
    write_text(claim / "outcome.json", json.dumps(keys | {"outcome": asdict(outcome)}) + "\n")
    path = folder / RUNS / f"{claim.name}.json"
    with writing(path):
        os.replace(claim / "outcome.json", path)


def _read(folder: Path, name: str) -> Outcome | None:
    """A file that is damaged counts as missing, so its run is made again."""
    try:
        return Outcome(**json.loads((folder / RUNS / f"{name}.json").read_bytes())["outcome"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _finished(folder: Path, name: str) -> bool:
    outcome = _read(folder, name)
    return outcome is not None and outcome.status != "failed"
