"""A whole offline analysis, from a configuration to a folder of results."""

import json
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from hpc_e4dvar.config.fields import referred_files
from hpc_e4dvar.cycle.scores import fit_scores
from hpc_e4dvar.cycle.updates import Update
from hpc_e4dvar.disk.files import FORMAT_VERSION, write_text
from hpc_e4dvar.experiment.advice import file_causes, single_warnings
from hpc_e4dvar.experiment.claim import shared
from hpc_e4dvar.experiment.files.analysis import FileWindow
from hpc_e4dvar.experiment.files.members import MemberFiles
from hpc_e4dvar.experiment.files.moments import own_moments
from hpc_e4dvar.experiment.files.settings import Settings, load_settings
from hpc_e4dvar.experiment.load import Source
from hpc_e4dvar.experiment.run import Result
from hpc_e4dvar.experiment.summary import costs, fates, fit
from hpc_e4dvar.observations.quality import Pool
from hpc_e4dvar.parallel.connect import connect
from hpc_e4dvar.parallel.launch import limited_threads
from hpc_e4dvar.parallel.ordering import sorted_shares
from hpc_e4dvar.storage.folder import clear, locked, next_free
from hpc_e4dvar.storage.observations import ObservationTable, Unused
from hpc_e4dvar.storage.result import write_analysis
from hpc_e4dvar.storage.shared import SharedFile, everywhere, write_whole

#: The folder of analysed copies.
COPIES = "analysis"
#: Everything that is written. `--overwrite` removes these and nothing else.
FILES = ("summary.json", "result.nc", "observations.nc", "config.toml", COPIES)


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
            members = MemberFiles(world, settings.ensemble, settings.fields)
        with world.timer.phase("observations"):
            window = FileWindow(settings, members)
        folder = shared(world, lambda: _claim(held, output))
        world.on_root(lambda: _make_way(folder, overwrite, source, settings))
        with world.timer.phase("output"):
            background = own_moments(members)[0]
        update, rows = window.analyse(), members.transposer.rows
        with world.timer.phase("output"):
            clipped = members.write(folder / COPIES)
            observed, given = window.innovations.record(), settings.ensemble.inflation
            observed["window"] = np.zeros(len(observed["step"]), np.int64)
            inflation = world.on_root(
                lambda: update.solution.inflation if given == "adaptive" else given
            )
            column = fit_scores(world, rows, observed, 0, np.array([inflation]))
            unused, timing = Unused(world, window.supply.unused()), window.placing.timing()
            observed, first, taken = sorted_shares(world, observed, "step")
            table = ObservationTable(
                taken + unused.count, window.supply.sources, timing, members.grid, unused.intervals
            )

            def fill(file: SharedFile) -> None:
                everywhere(world, lambda: table.store(file, first, observed))
                table.store_unused(world, file, unused)

            file = write_whole(world, folder / "observations.nc", table.outline, fill)
            analysis, spread = own_moments(members)
            states = {"analysis": analysis, "background": background, "spread": spread}
            times = (
                members.times and timing.attributes and (members.times.seconds, timing.attributes)
            )
            path, text = folder / "result.nc", _config_text(settings)
            write_analysis(world, path, states, members.grid, rows.own, times or None, text)
        spent = costs(world)

        def find() -> list[str]:
            with closing(file):
                file.open()
                return file_causes(file, taken, members.grid, window.supply.sources)

        def summarise() -> dict[str, Any]:
            warnings = _review(settings.method.name, update, Pool(*column["innovations"][0]), find)
            if clipped:
                warnings.append(
                    f"{clipped:,} analysed values lay beyond what their files' packing or valid "
                    "range can hold, and were stored at the limit."
                )
            summary = {
                "format_version": FORMAT_VERSION,
                "method": settings.method.name,
                "members": len(members.files),
                "size": members.grid.size,
                "levels": members.levels,
                "windows": 1,
                "masked": int(members.masked.sum()),
                "modes": int(update.basis.n_modes),
                "eigenvalues": update.solution.eigenvalues.tolist(),
                "clipped": clipped + window.clipped,
                "observations": fates(column, unused.fates),
                "fit": fit(column),
                "warnings": members.warnings + window.supply.warnings + warnings,
                **spent,
            }
            write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
            return summary

        return Result(folder, world.on_root(summarise))


def _review(method: str, update: Update, pool: Pool, find: Callable[[], list[str]]) -> list[str]:
    if not pool.count:
        return ["No observation was assimilated, so the analysis is the background."]
    if not pool.spread:
        return ["The members agree at every observation, so the analysis cannot move them."]
    return single_warnings(method, update.basis.unused, pool, find, "method.")


def _claim(held: ExitStack, output: str | os.PathLike[str] | None) -> Path:
    folder = next_free() if output is None else Path(output).expanduser()
    return held.enter_context(locked(folder)).folder


def _make_way(folder: Path, overwrite: bool, source: Source, settings: Settings) -> None:
    inputs = [*settings.ensemble.files, *settings.observations.files]
    inputs += [path for _, _, path, _ in referred_files(settings.fields)]
    if not isinstance(source, Mapping):
        inputs.append(Path(source) / "config.toml" if os.path.isdir(source) else Path(source))
    clear(folder, overwrite, inputs, FILES)
    write_text(folder / "config.toml", _config_text(settings))


def _config_text(settings: Settings) -> str:
    return tomli_w.dumps(settings.model_dump(mode="json", exclude_none=True))
