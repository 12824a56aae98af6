"""result.nc: the states over time, and each window's spectrum, cost and scores."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.translation import untransformed
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.storage.journal import Journal
from hpc_e4dvar.storage.netcdf import Outline, add, coordinate, describe, time_attributes
from hpc_e4dvar.storage.places import Coordinates
from hpc_e4dvar.storage.shared import SharedFile, everywhere, write_whole
from hpc_e4dvar.storage.units import unit_attributes

#: The type, and the shape in one window, of each score.
Scores = dict[str, tuple[np.dtype, tuple[int, ...]]]

#: Columns of records that hold states: their suffix, leading dimensions and meaning.
STATES = {
    ("time", "analysis"): ("analysis", ("time",), "analysis"),
    ("time", "background"): ("background", ("time",), "background"),
    ("time", "spread"): ("spread", ("time",), "spread of the analysed members, or of a fixed B"),
    ("time", "free"): ("free", ("time",), "run with no assimilation"),
    ("time", "truth"): ("truth", ("time",), "true run"),
    ("start", "analysis"): ("window_start", ("window",), "analysis at the window's start"),
    ("modes", "values"): ("modes", ("mode_window", "leading_mode"), "mode at the window's end"),
}
#: The dimension along which each table of states grows.
ALONG = {table: leading[0] for (table, _), (_, leading, _) in STATES.items()}
_DEPARTURES = ("spread", "modes")
SCORES = {
    "start_step": "step at which the window starts",
    "end_step": "step at which the window ends",
    "n_observations": "observations assimilated",
    "n_modes": "modes kept",
    "unused_share": "share of what the observations see that lies in the dropped modes",
    "eigenvalues": "spectrum of the snapshots (pod, svd, reduced-4dvar) or whitened predictions",
    "cost_background": "cost at the background",
    "cost_analysis": "cost at the analysis; NaN under localisation",
    "iterations": "iterations made",
    "converged": "0 if the iterations stopped short of the tolerance",
    "evaluations": "gradients evaluated, each by one forward and one adjoint run",
    "gradient_reduction": "length of the last gradient over that of the first",
    "condition_number": "condition number of the reduced Hessian at the analysis",
    "inflation": "factor on the background covariance, averaged over domains",
    "clipped": "values of members moved onto their bounds",
    "dropped": "1 where the member failed, and was replaced after the window",
    "innovation_ratio": "squared innovations over their expected size",
    "rms_spread": "root-mean-square analysis spread at the window's end",
    "rmse_free": "error of the free run at the window's end",
    "rmse_background": "error of the background at the window's end",
    "rmse_window_start": "error of the analysis at the window's start",
    "rmse_window_end": "error of the analysis at the window's end",
    "error_ratio": "squared error of the analysis over that of the free run",
    **{
        f"fit_{group}_{estimate}": f"RMS distance of the {estimate} run from {group} observations"
        for group in ("assimilated", "withheld")
        for estimate in ("free", "background", "analysis")
    },
}


def result_outline(
    model: Model,
    config_text: str,
    lengths: Mapping[str, int],
    scores: Scores,
    states: Iterable[tuple[str, str]],
) -> Outline:
    """A run's file, with these `lengths` of its dimensions and those of the `states` that fit."""
    file, clock = Outline("hpc_e4dvar analysis"), model.clock
    describe(file, configuration=config_text)

    def counting(name: str, length: int, first: int, meaning: str) -> None:
        coordinate(file, name, length, np.int64, meaning).values = range(first, first + length)

    counting("window", lengths["window"], 0, "window")
    counting("mode", scores["eigenvalues"][1][0], 1, "mode")
    counting("member", scores["dropped"][1][0], 0, "member")
    if lengths["time"]:
        dtype = _times(model, np.empty(0, np.int64)).dtype
        coordinate(file, "time", lengths["time"], dtype, "time", **time_attributes(clock))
        add(file, "step", ("time",), np.int64, "model step")
    if lengths["mode_window"]:
        coordinate(file, "mode_window", lengths["mode_window"], np.int64, "window")
        counting("leading_mode", lengths["leading_mode"], 1, "mode")
    places = Coordinates(file, model.augmented)
    for name, (dtype, shape) in scores.items():
        if name in SCORES:
            across = "member" if name == "dropped" else "mode"
            add(file, name, ("window", across) if shape else ("window",), dtype, SCORES[name])
    _add_states(file, model.augmented, places, [key for key in states if lengths[ALONG[key[0]]]])
    return file


def _times(model: Model, steps: np.ndarray) -> np.ndarray:
    return steps * model.clock.step_seconds if model.clock else steps


def store_journal(file: SharedFile, journal: Journal, model: Model) -> None:
    """Write as many of the scores, steps and windows in the `journal` as `file` has room for."""
    sources = {name: ("window", name) for name in journal.tables["window"] if name in SCORES}
    sources |= {"time": ("time", "step"), "step": ("time", "step")} if journal.count("time") else {}
    sources |= {"mode_window": ("modes", "window")} if journal.count("modes") else {}
    for name, source in sources.items():
        if extent := file.extents.get(name):
            for first, values in journal.chunks(*source, extent.shape[0]):
                stored = _times(model, values) if source[0] == name == "time" else values
                file.put(name, first * extent.width, stored)


def write_analysis(
    world: World,
    path: Path,
    states: dict[str, np.ndarray],
    grid: Grid,
    rows: slice,
    times: tuple[np.ndarray, dict[str, str]] | None,
    config_text: str,
) -> None:
    """Write an analysis of files, at `times` with attributes. Every rank calls this.

    `states` are (levels, this rank's `rows`).
    """
    file, levels = Outline("hpc_e4dvar analysis"), np.arange(len(states["analysis"]))
    describe(file, configuration=config_text)
    values, attributes = times or (levels, time_attributes(None))
    coordinate(file, "time", len(values), values.dtype, "time", **attributes).values = values
    add(file, "step", ("time",), levels.dtype, "level of the members' files").values = levels
    _add_states(file, grid, Coordinates(file, grid), [("time", column) for column in states])

    def fill(target: SharedFile) -> None:
        everywhere(world, lambda: store_states(target, grid, rows, "time", 0, states))

    write_whole(world, path, file, fill)


def _add_states(
    file: Outline, grid: Grid, places: Coordinates, keys: list[tuple[str, str]]
) -> None:
    for suffix, leading, meaning in map(STATES.__getitem__, keys):
        for name, variable in grid.variables.items():
            space = {"log": "logarithm of ", "logit": "logit of ", None: ""}[variable.transform]
            space *= suffix in _DEPARTURES
            add(
                file,
                f"{name}_{suffix}",
                (*leading, *(places.dimensions[axis.name] for axis in variable.axes)),
                float,
                f"{space}{variable.long_name or name}, {meaning}",
                **unit_attributes("1" if suffix == "modes" or space else variable.units),
                **places.attributes(name, *["step"] * (leading == ("time",))),
            ).grows = True


def store_states(
    file: SharedFile,
    grid: Grid,
    rows: slice,
    table: str,
    first: int,
    columns: dict[str, np.ndarray],
) -> None:
    """Write the (records, ..., `rows`) `columns` of a `table` of states, from record `first` on."""
    for name, inside, own in grid.overlaps(rows):
        variable, size = grid.variables[name], grid.rows[name].stop - grid.rows[name].start
        present = None
        if variable.mask is not None:  # a parameter's rows have no holes of their own
            present = np.broadcast_to(variable.mask, variable.shape).flat[own]
        for column, states in columns.items():
            suffix, values = STATES[table, column][0], states[..., inside]
            if present is not None:
                values = np.where(present, values, np.nan)
            if suffix not in _DEPARTURES:
                values = untransformed(variable, values)
            target = f"{name}_{suffix}"
            start = first * file.extents[target].width + own.start
            whole = values.shape[-1] == size
            for number, stretch in enumerate(
                [values] if whole else values.reshape(-1, values.shape[-1])
            ):
                file.put(target, start + number * size, stretch)
