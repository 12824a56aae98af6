"""What an offline analysis leaves beside the members: observations.nc and its summary."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.config.files import Settings
from hpc_e4dvar.cycle.updates import Update
from hpc_e4dvar.experiment.advice import file_causes, single_warnings
from hpc_e4dvar.experiment.files.members import Ensemble
from hpc_e4dvar.experiment.files.placing import TICKS_PER_SECOND, level_ticks
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.observations.quality import Pool, innovation_sums


def write_observations(
    path: Path,
    ensemble: Ensemble,
    taken: Located,
    columns: dict[str, np.ndarray],
    unused: Located,
    sources: list[str],
) -> None:
    """The variables of a run's observations.nc, with levels as steps and the members' calendar."""
    # Only rank 0 pays for loading HDF5.
    import h5py

    from hpc_e4dvar.storage.netcdf import add, describe, new_file
    from hpc_e4dvar.storage.observations import COLUMNS

    columns = columns | {"window": np.zeros(len(taken))}
    values: dict[str, np.ndarray] = {
        name: np.concatenate(
            [getattr(taken, name), getattr(unused, name)]
            if blank is None
            else [columns[name], np.full(len(unused), blank)]
        ).astype(kind)
        for name, (kind, _, blank) in COLUMNS.items()
    }
    tick, ticks = values["step"], level_ticks(ensemble)
    values["step"] = np.where(tick < 0, -1, np.searchsorted((ticks[:-1] + ticks[1:]) / 2, tick))
    with new_file(path, "hpc_e4dvar observations") as file:
        file.dimensions.update(observation=len(tick), sources=len(sources))
        names = np.array([name.encode(errors="backslashreplace").decode() for name in sources], "O")
        add(file, "source_name", ("sources",), h5py.string_dtype(), "file")[:] = names
        for name, (_, meaning, _) in COLUMNS.items():
            add(file, name, ("observation",), values[name], meaning)
        file["fate"].attrs["flag_values"] = np.array(list(Fate), np.int8)
        describe(file["fate"], flag_meanings=" ".join(fate.name.lower() for fate in Fate))
        if times := ensemble.times:
            seconds = np.where(tick < 0, np.nan, tick / TICKS_PER_SECOND)
            time = add(file, "time", ("observation",), seconds, "time", standard_name="time")
            describe(time, units=f"seconds since {times.dates[0]}", calendar=times.calendar)


def scores(taken: Located, columns: dict[str, np.ndarray], unused: Located) -> dict[str, Any]:
    """The count of each fate and the fit to the observations."""
    counts = np.bincount(np.concatenate([taken.fate, unused.fate]))
    fit = {
        fate.name.lower(): {"count": int(own.sum())}
        | {
            name: float(np.sqrt(np.mean(np.square(columns[name] - taken.value)[own])))
            for name in ("free", "background", "analysis")
        }
        for fate in (Fate.ASSIMILATED, Fate.WITHHELD)
        if (own := taken.fate == fate).any()
    }
    fates = {Fate(code).name.lower(): int(count) for code, count in enumerate(counts) if count}
    return {"observations": fates, "fit": fit}


def review(
    settings: Settings,
    update: Update,
    taken: Located,
    columns: dict[str, np.ndarray],
    grid: Grid,
    sources: list[str],
) -> list[str]:
    """Warnings about the fit to the observations."""
    used, rows = taken.fate == Fate.ASSIMILATED, vars(taken) | columns
    if not used.any():
        return ["No observation was assimilated, so the analysis is the background."]
    if not columns["spread"][used].any():
        return ["The members agree at every observation, so the analysis cannot move them."]
    given = settings.ensemble.inflation
    variance = (update.solution.inflation if given == "adaptive" else given) * rows["spread"] ** 2
    parts = taken.value - columns["background"], variance, taken.error
    pool = Pool(*innovation_sums(*(part[used] for part in parts)))
    find = partial(file_causes, iter([rows]), len(taken), grid, sources)
    return single_warnings(settings.method.name, update.basis.unused, pool, find, "method.")
