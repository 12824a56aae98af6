"""result.nc: the states over time, and each window's spectrum, cost and scores."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.grid.translation import untransformed
from hpc_e4dvar.grid.variables import Axis
from hpc_e4dvar.storage.journal import Journal
from hpc_e4dvar.storage.netcdf import add, coordinate, describe, new_file, time_attributes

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
_DEGREES = {"longitude": "degrees_east", "latitude": "degrees_north"}


def write_result(path: Path, journal: Journal, model: Model, config_text: str) -> None:
    """Write what the `journal` holds so far."""
    with new_file(path, "hpc_e4dvar analysis") as file:
        describe(file, configuration=config_text)
        _coordinates(file, journal, model)
        for name, column in journal.tables["window"].items():
            if name in SCORES:
                across = "member" if name == "dropped" else "mode"
                dimensions = ("window", across) if column.shape else ("window",)
                variable = add(file, name, dimensions, column.dtype, SCORES[name])
                for records, values in journal.chunks("window", name):
                    variable[records] = values
        for (table, name), naming in STATES.items():
            if name in journal.tables.get(table, ()):
                targets = [_state(file, model, v, *naming) for v in model.augmented.variables]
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
    axes: dict[str, Axis] = {a.name: a for v in model.augmented.variables.values() for a in v.axes}
    for name, axis in axes.items():
        values = axis.points if model.grid.named or name != "index" else np.arange(model.size)
        units, standard = axis.units or _DEGREES.get(axis.kind, ""), axis.kind in _DEGREES
        coordinate(
            file,
            name,
            values,
            name,
            units=units,
            kind=axis.kind,
            standard_name=axis.kind * standard,
        )


def _state(
    file: Any, model: Model, name: str, suffix: str, leading: tuple[str, ...], meaning: str
) -> Callable[[slice, np.ndarray], None]:
    """Define one variable, and return a function that stores its rows of whole states."""
    variable, rows = model.augmented.variables[name], model.augmented.rows[name]
    departure = suffix in ("spread", "modes")
    space = {"log": "logarithm of ", "logit": "logit of ", None: ""}[variable.transform] * departure
    target = add(
        file,
        f"{name}_{suffix}",
        (*leading, *(axis.name for axis in variable.axes)),
        np.dtype(float),
        f"{space}{variable.long_name or name}, {meaning}",
        units="1" if suffix == "modes" or space else variable.units,
        coordinates="step" * (leading == ("time",)),
    )

    def store(records: slice, states: np.ndarray) -> None:
        values = states[..., rows].reshape(*states.shape[:-1], *variable.shape)
        target[records] = values if departure else untransformed(variable, values)

    return store
