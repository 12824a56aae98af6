"""result.nc: the states over time, and each window's spectrum, cost and scores."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.translation import untransformed
from hpc_e4dvar.storage.journal import Journal
from hpc_e4dvar.storage.netcdf import add, coordinate, describe, new_file, time_attributes
from hpc_e4dvar.storage.places import Coordinates
from hpc_e4dvar.storage.units import unit_attributes

#: Journal columns that hold states: their suffix, leading dimensions and meaning.
STATES = {
    ("time", "analysis"): ("analysis", ("time",), "analysis"),
    ("time", "background"): ("background", ("time",), "background"),
    ("time", "spread"): ("spread", ("time",), "spread of the analysed members, or of a fixed B"),
    ("time", "free"): ("free", ("time",), "run with no assimilation"),
    ("time", "truth"): ("truth", ("time",), "true run"),
    ("start", "analysis"): ("window_start", ("window",), "analysis at the window's start"),
    ("modes", "values"): ("modes", ("mode_window", "leading_mode"), "mode at the window's end"),
}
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


def write_result(path: Path, journal: Journal, model: Model, config_text: str) -> None:
    """Write what the `journal` holds so far."""
    with new_file(path, "hpc_e4dvar analysis") as file:
        describe(file, configuration=config_text)
        _coordinates(file, journal, model)
        places = Coordinates(file, model.augmented)
        for name, column in journal.tables["window"].items():
            if name in SCORES:
                across = "member" if name == "dropped" else "mode"
                dimensions = ("window", across) if column.shape else ("window",)
                variable = add(file, name, dimensions, column.dtype, SCORES[name])
                for records, values in journal.chunks("window", name):
                    variable[records] = values
        _states(file, journal, model.augmented, places)


def write_analysis(
    path: Path,
    states: dict[str, np.ndarray],
    grid: Grid,
    times: tuple[np.ndarray, dict[str, str]] | None,
    config_text: str,
) -> None:
    """Write the (levels, rows) `states` of an analysis of files, at `times` with attributes."""
    with new_file(path, "hpc_e4dvar analysis") as file:
        describe(file, configuration=config_text)
        levels = np.arange(len(states["analysis"]))
        values, attributes = times or (levels, time_attributes(None))
        coordinate(file, "time", values, "time", **attributes)
        add(file, "step", ("time",), levels.dtype, "level of the members' files")[:] = levels
        places = Coordinates(file, grid)
        for column, rows in states.items():
            for name in grid.variables:
                _state(file, grid, places, name, *STATES["time", column])(slice(None), rows)


def _states(file: Any, journal: Journal, grid: Grid, places: Coordinates) -> None:
    for (table, name), naming in STATES.items():
        if name in journal.tables.get(table, ()):
            targets = [_state(file, grid, places, v, *naming) for v in grid.variables]
            for records, values in journal.chunks(table, name):
                for store in targets:
                    store(records, values)


def _coordinates(file: Any, journal: Journal, model: Model) -> None:
    windows = journal.tables["window"]
    coordinate(file, "window", np.arange(journal.count("window")), "window")
    coordinate(file, "mode", np.arange(windows["eigenvalues"].shape[0]) + 1, "mode")
    coordinate(file, "member", np.arange(windows["dropped"].shape[0]), "member")
    if journal.count("time"):
        steps, clock = journal.read("time", "step"), model.clock
        times = steps * clock.step_seconds if clock else steps
        coordinate(file, "time", times, "time", **time_attributes(clock))
        add(file, "step", ("time",), steps.dtype, "model step")[:] = steps
    if journal.count("modes"):
        coordinate(file, "mode_window", journal.read("modes", "window"), "window")
        leading = journal.tables["modes"]["values"].shape[0]
        coordinate(file, "leading_mode", np.arange(leading) + 1, "mode")


def _state(
    file: Any,
    grid: Grid,
    places: Coordinates,
    name: str,
    suffix: str,
    leading: tuple[str, ...],
    meaning: str,
) -> Callable[[slice, np.ndarray], None]:
    """Define one variable, and return a function that stores its rows of whole states."""
    variable, rows = grid.variables[name], grid.rows[name]
    departure = suffix in ("spread", "modes")
    space = {"log": "logarithm of ", "logit": "logit of ", None: ""}[variable.transform] * departure
    target = add(
        file,
        f"{name}_{suffix}",
        (*leading, *(places.dimensions[axis.name] for axis in variable.axes)),
        np.dtype(float),
        f"{space}{variable.long_name or name}, {meaning}",
        **unit_attributes("1" if suffix == "modes" or space else variable.units),
        **places.attributes(name, *["step"] * (leading == ("time",))),
    )

    def store(records: slice, states: np.ndarray) -> None:
        values = states[..., rows].reshape(*states.shape[:-1], *variable.shape)
        if variable.mask is not None:  # a parameter's rows have no holes of their own
            values = np.where(variable.mask, values, np.nan)
        target[records] = values if departure else untransformed(variable, values)

    return store
