"""Strong and weak scaling: one run for each rank count."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.disk.files import write_text, writing
from hpc_e4dvar.errors import InputError, RunError
from hpc_e4dvar.experiment.claim import marked
from hpc_e4dvar.experiment.cost.shape import shape_of
from hpc_e4dvar.experiment.cost.time import Network, Point
from hpc_e4dvar.experiment.load import Source, dump_config, load_config
from hpc_e4dvar.storage.folder import clear, locked, next_free
from hpc_e4dvar.storage.study import Study, write_study
from hpc_e4dvar.studies.scale.launch import find_launcher, launch, refuse_if_launched
from hpc_e4dvar.studies.scale.tables import TABLES, scaling_study

RUNS = "scaling-runs"
_SIZE_KEYS = {"soil-grid": "model.columns", "shallow-water": "model.resolution"}


def scale(
    kind: str,
    source: Source,
    overrides: Mapping[str, Any],
    counts: Sequence[int],
    *,
    output: str | None,
    overwrite: bool,
    launcher: str | None,
    grow: str | None,
    network: Network,
    say: Callable[[str], None],
) -> tuple[Path, Study]:
    """Measure each rank count. The study is stored after each, so a failure loses only its own."""
    refuse_if_launched()
    configs = configurations(kind, source, overrides, counts, grow)
    words = find_launcher(launcher)
    folder = next_free("scaling") if output is None else Path(output).expanduser()
    with locked(folder):
        # Any other failure recurs at its own point, after the smaller ones have been measured.
        with marked(folder) as mark, suppress(RunError):
            launch(words, max(counts), mark)
        inputs = [*configs[counts[0]].observations.files]
        inputs += [] if isinstance(source, Mapping) else [Path(source)]
        clear(folder, overwrite, inputs, ("study.json", RUNS, *(f"{t}.csv" for t in TABLES)))
        with writing(folder / RUNS):
            (folder / RUNS).mkdir()
        points = []
        for ranks, config in configs.items():
            say(f"Running on {ranks} rank{'s' * (ranks > 1)}")
            points.append(_measure(words, ranks, config, folder / RUNS))
            study = scaling_study(kind, points, network)
            write_study(folder, study)
    return folder, study


def configurations(
    kind: str, source: Source, overrides: Mapping[str, Any], counts: Sequence[int], grow: str | None
) -> dict[int, Config]:
    """Each rank count's configuration. In a weak study, the one given is a single rank's share."""
    config = load_config(source, overrides)
    for ranks in counts:
        config.parallel.require_divides(ranks)
    if kind == "strong":
        if grow:
            raise InputError("--grow: a strong study keeps its size. Remove it, or use `weak`.")
        return dict.fromkeys(counts, config)
    key = grow or _SIZE_KEYS.get(config.model.name, "model.size")
    value: Any = config.model_dump(mode="json")
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    first = value[0] if isinstance(value, list) and value else value
    if type(first) not in (int, float):
        raise InputError(
            f"--grow: a weak study multiplies a size by the rank count, but {key} is not a number "
            "in this configuration. Name such a key with --grow, or take a case that can grow, "
            "such as lorenz96-large or soil-grid."
        )

    def grown(ranks: int) -> Any:
        if (config.model.name, key) == ("shallow-water", "model.resolution"):
            return 180 / round(180 / value * math.sqrt(ranks))
        return [first * ranks, *value[1:]] if isinstance(value, list) else value * ranks

    return {ranks: load_config(source, {**overrides, key: grown(ranks)}) for ranks in counts}


def _measure(launcher: list[str], ranks: int, config: Config, runs: Path) -> Point:
    path, folder = runs / f"ranks-{ranks}.toml", runs / f"ranks-{ranks}"
    write_text(path, dump_config(config))
    launch(launcher, ranks, path, folder)
    try:
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    except OSError:
        raise RunError(
            f"{launcher[0]} ended, but {folder} has no summary.json. The launcher must wait for "
            "its ranks, and they must see this folder."
        ) from None
    if summary["ranks"] != ranks:
        raise InputError(
            f"--launcher: {launcher[0]} was asked for {ranks} ranks, but the run had "
            f"{summary['ranks']}. Use the launcher that belongs to your MPI library."
        )
    taken = sum(summary["observations"].get(fate, 0) for fate in ("assimilated", "withheld"))
    table = sum(summary["observations"].values())
    shape = shape_of(config, summary["size"], taken / summary["windows"], table)
    return Point(shape.at(min(summary["windows"] - 1, 1)), summary)
