"""A whole offline analysis, from a configuration to a folder of results."""

import json
import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from hpc_e4dvar.config.files import Settings, load_settings
from hpc_e4dvar.coupling.registry import find_class
from hpc_e4dvar.disk.files import FORMAT_VERSION, write_text
from hpc_e4dvar.experiment.files.analysis import assimilate, find_positions
from hpc_e4dvar.experiment.files.members import Ensemble
from hpc_e4dvar.experiment.files.placing import Placed, place
from hpc_e4dvar.experiment.files.report import review, scores, write_observations
from hpc_e4dvar.experiment.load import Source
from hpc_e4dvar.experiment.run import Result
from hpc_e4dvar.experiment.summary import costs
from hpc_e4dvar.parallel.connect import connect
from hpc_e4dvar.parallel.launch import limited_threads
from hpc_e4dvar.storage.folder import clear, locked, next_free

#: The folder of analysed copies.
COPIES = "analysis"
#: Everything that is written. `--overwrite` removes these and nothing else.
FILES = ("summary.json", "observations.nc", "config.toml", COPIES)


def analyze_files(
    source: Source,
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Result:
    """Analyse the member files that `source` names, into `output`. Every rank calls this.

    Nothing in `output` is touched until all input has been read.
    """
    with connect() as world, ExitStack() as held, limited_threads(), np.errstate(all="ignore"):
        with world.timer.phase("setup"):
            settings = world.on_root(lambda: load_settings(source, overrides or {}))
            ensemble = Ensemble(world, settings.ensemble)
            with world.together():
                positions, name = find_positions(settings, ensemble), settings.observations.operator
                operator = find_class(name, "observations.operator") if name else None
        rest: list[Any] = []

        def read_observations() -> Placed:
            placed, *rest[:] = place(settings.observations, ensemble)
            return placed

        with world.timer.phase("observations"):
            placed = world.on_root(read_observations)
        folder = world.on_root(lambda: _claim(held, output, overwrite, source, settings))
        update, columns = assimilate(world, settings, ensemble, placed, positions, operator)
        with world.timer.phase("output"):
            clipped = ensemble.write(folder / COPIES)
            path = folder / "observations.nc"
            world.on_root(
                lambda: write_observations(path, ensemble, placed.located, columns, *rest)
            )
        spent = costs(world)

        def summarise() -> dict[str, Any]:
            fit = scores(placed.located, columns, rest[0])
            warnings = review(settings, update, placed.located, columns, ensemble.grid, rest[1])
            if clipped:
                warnings.append(
                    f"{clipped:,} analysed values lay beyond what their files' packing or valid "
                    "range can hold, and were stored at the limit."
                )
            summary = {
                "format_version": FORMAT_VERSION,
                "method": settings.method.name,
                "members": len(ensemble.files),
                "size": ensemble.grid.size,
                "levels": ensemble.levels,
                "windows": 1,
                "masked": int(ensemble.masked.sum()),
                "modes": int(update.basis.n_modes),
                "eigenvalues": update.solution.eigenvalues.tolist(),
                "clipped": clipped,
                **fit,
                "warnings": ensemble.warnings + warnings,
                **spent,
            }
            write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
            return summary

        return Result(folder, world.on_root(summarise))


def _claim(
    held: ExitStack,
    output: str | os.PathLike[str] | None,
    overwrite: bool,
    source: Source,
    settings: Settings,
) -> Path:
    folder = next_free() if output is None else Path(output).expanduser()
    held.enter_context(locked(folder))
    inputs = [*settings.ensemble.files, *settings.observations.files]
    if not isinstance(source, Mapping):
        inputs.append(Path(source) / "config.toml" if os.path.isdir(source) else Path(source))
    clear(folder, overwrite, inputs, FILES)
    keys = settings.model_dump(mode="json", exclude_none=True)
    write_text(folder / "config.toml", tomli_w.dumps(keys))
    return folder
