"""Plots of states: against observations, in space, as modes, and of estimated parameters."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.variables import Axis
from hpc_e4dvar.report import drawing
from hpc_e4dvar.report.drawing import COLOURS, NAMES, legend, panels, text
from hpc_e4dvar.report.page import Page
from hpc_e4dvar.report.run_files import Field, Run, attribute, dates, point
from hpc_e4dvar.report.statistics import Columns
from hpc_e4dvar.report.view import View, view_of

MOST_FIELDS = 4
#: Points that are drawn along a line, and along each side of a map.
_ALONG, _ACROSS = 200, 360
_LAST_STEPS = 150


def _where(view: View) -> str:
    """What a view leaves out, for a title."""
    notes = [point(axis, 0) for axis in view.fixed]
    if view.shortened:
        notes.append(f"the first {_ALONG} of {view.shortened:,} points")
    return "".join(f", {note}" for note in notes)


def _label(axis: Axis) -> str:
    return text(axis.name, 40) + f" ({text(axis.units, 20)})" * bool(axis.units)


def _map(axes: Axes, view: View, values: np.ndarray, signed: bool, units: str) -> None:
    y, x = view.axes
    values = values.T if view.transposed else values
    image = drawing.colour_map(axes, x.points, y.points, values, signed)
    axes.figure.colorbar(image, ax=axes, label=text(units, 20) * (units != "1"))
    axes.set(xlabel=_label(x), ylabel=_label(y))


def _state_fields(run: Run, suffix: str) -> list[Field]:
    fields = (f for f in run.fields if not run.is_parameter(f))
    return [field for field in fields if run.stored(field, suffix) is not None][:MOST_FIELDS]


def add_series(page: Page, run: Run, series: dict[int, Columns]) -> None:
    """Observations at a few places, with what the analysis and the free run make of them."""
    if not series:
        return
    figure, rows = panels("The state against observations", len(series), height=1.6, sharex=True)
    clock, shortened = run.observations.variables.get("time"), False
    for axes, (row, part) in zip(rows, series.items(), strict=True):
        when = None if clock is None else dates(clock, part["time"])
        if when is None and len(steps := np.unique(part["step"])) > _LAST_STEPS:
            recent, shortened = part["step"] >= steps[-_LAST_STEPS], True
            part = {name: column[recent] for name, column in part.items()}
        x = part["step"] if when is None else when
        for fate in (Fate.ASSIMILATED, Fate.WITHHELD):
            if (chosen := part["fate"] == fate).any():
                name, size = fate.name.lower(), 4 if len(x) < 400 else 1.5
                look = {"color": COLOURS[name], "label": f"{name} observations", "markersize": size}
                axes.plot(x[chosen], part["value"][chosen], ".", **look)  # type: ignore[arg-type]
        gaps = _gaps(part["step"])
        for name in ("free", "analysis"):
            line = np.insert(x, gaps, x[gaps]), np.insert(part[name], gaps, np.nan)
            label, marker = NAMES.get(name, name), "_" * (len(x) < 3)
            axes.plot(*line, color=COLOURS[name], label=label, marker=marker, linewidth=1.1)
        units = next((field.units for field in run.fields if row in field.rows), "")
        axes.set_title(text(run.place(row), 110))
        axes.set_ylabel(text(units, 20))
    rows[-1].set_xlabel("step" if clock is None else "")
    legend(figure)
    caption = "The lines are each run's own simulation of the observations near that grid point."
    page.figure("observations", figure, caption + f" The last {_LAST_STEPS} times." * shortened)


def _gaps(steps: np.ndarray) -> np.ndarray:
    """Where a series resumes after a long pause, across which no line should be drawn."""
    pauses = np.diff(steps)
    usual = np.median(pauses[pauses > 0]) if pauses.any() else 0
    return np.flatnonzero(pauses > 24 * usual) + 1


def add_states(page: Page, run: Run) -> None:
    """Each variable at the last stored step."""
    fields = _state_fields(run, "analysis")
    if not fields:
        page.paragraph("The run stored no states. `output.every` says how often it does.")
    for number, field in enumerate(fields, 1):
        view = view_of(field.geometry.coordinates, _ALONG, _ACROSS)
        if not view.axes:
            figure, (axes,) = panels(field.name, height=2.4)
            _history(run, axes, field)
            legend(figure)
            page.figure(f"state-{number}", figure)
            continue
        last = {
            name: stored[(stored.shape[0] - 1, *view.selection)]
            for name in ("free", "truth", "background", "analysis", "spread")
            if (stored := run.stored(field, name)) is not None
        }
        title = f"{text(field.name, 40)} at step {run.variables['step'][-1]}{_where(view)}"
        draw = _profile if len(view.axes) == 1 else _maps
        page.figure(f"state-{number}", draw(title, field, view, last))


def _has_spread(spread: np.ndarray | None) -> bool:
    return spread is not None and bool((spread > 0).any())


def _band(axes: Axes, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    label = "± 2 spreads"
    axes.fill_between(x, lower, upper, color=COLOURS["analysis"], alpha=0.2, lw=0, label=label)


def _profile(title: str, field: Field, view: View, last: Columns) -> Any:
    figure, (axes,) = panels(title, height=2.6)
    x, spread = view.axes[0].points, last.pop("spread", None)
    for name, values in last.items():
        dashes, order = ("--", 3) if name == "truth" else ("-", 2)
        axes.plot(x, values, dashes, color=COLOURS[name], label=NAMES.get(name, name), zorder=order)
    if spread is not None and _has_spread(spread):
        _band(axes, x, last["analysis"] - 2 * spread, last["analysis"] + 2 * spread)
    axes.set(xlabel=_label(view.axes[0]), ylabel=text(field.units, 20))
    legend(figure)
    return figure


def _maps(title: str, field: Field, view: View, last: Columns) -> Any:
    shown = {"analysis": last["analysis"]}
    if _has_spread(last.get("spread")):
        shown["spread"] = last["spread"]
    pairs = [("analysis", "background"), ("analysis", "free")]
    if "truth" in last:
        pairs = [("free", "truth"), ("analysis", "truth")]
    shown |= {f"{NAMES.get(a, a)} − {NAMES.get(b, b)}": last[a] - last[b] for a, b in pairs}
    figure, places = panels(title, len(shown), across=2, height=2.6)
    for axes, (name, values) in zip(places, shown.items(), strict=True):
        _map(axes, view, values, "−" in name, field.units)
        axes.set_title(name)
    return figure


def _history(run: Run, axes: Axes, field: Field) -> None:
    """A field over time. One that has axes is averaged over a few of its points."""
    records = slice(None, None, math.ceil(run.variables["time"].shape[0] / 1000))
    most = max(int(64 ** (1 / max(len(field.geometry.shape), 1))), 1)
    index = (records, *(slice(None, None, math.ceil(n / most)) for n in field.geometry.shape))
    x, label = run.times(records)
    means = {
        name: stored[index].reshape(len(x), -1).mean(axis=1)
        for name in ("free", "truth", "analysis", "spread")
        if (stored := run.stored(field, name)) is not None
    }
    spread = means.pop("spread", None)
    for name, values in means.items():
        look = ("--" if name == "truth" else "-") + "." * (len(x) < 30)
        axes.plot(x, values, look, color=COLOURS[name], label=NAMES.get(name, name))
    if spread is not None and _has_spread(spread):
        centre = means["analysis"]
        if attribute(run.stored(field, "spread"), "long_name").startswith("logarithm of "):
            _band(axes, x, centre * np.exp(-2 * spread), centre * np.exp(2 * spread))
        else:
            _band(axes, x, centre - 2 * spread, centre + 2 * spread)
    axes.set(xlabel=label, ylabel=text(field.units, 20))


def add_parameters(page: Page, run: Run) -> None:
    """The estimated parameters over time."""
    estimated = [f for f in run.fields if run.is_parameter(f)]
    fields = [field for field in estimated if run.stored(field, "analysis") is not None][:8]
    if not fields:
        if run.setting("parameters", "estimate"):
            page.paragraph("Parameters are stored with the states, and the run stored none.")
        return
    figure, rows = panels("Estimated parameters", len(fields), height=2.0, sharex=True)
    for axes, field in zip(rows, fields, strict=True):
        _history(run, axes, field)
        sampled = bool(field.geometry.shape)
        axes.set_title(text(field.name) + ", mean of a sample of its points" * sampled)
    legend(figure)
    page.figure("parameters", figure, "The free run keeps the first guess.")


def add_modes(page: Page, run: Run) -> None:
    """The leading modes of the last window that stored them."""
    for number, field in enumerate(_state_fields(run, "modes"), 1):
        view, stored = (
            view_of(field.geometry.coordinates, _ALONG, _ACROSS),
            run.stored(field, "modes"),
        )
        modes = [
            m
            for m in stored[(stored.shape[0] - 1, slice(None), *view.selection)]
            if np.isfinite(m).any()
        ]
        if not (view.axes and modes):
            continue
        window = run.variables["mode_window"][-1]
        title = f"Leading modes of {text(field.name, 30)}, window {window}{_where(view)}"
        if len(view.axes) == 1:
            figure, (axes,) = panels(title, height=2.4)
            for order, mode in enumerate(modes, 1):
                axes.plot(view.axes[0].points, mode, label=f"mode {order}")
            axes.set_xlabel(_label(view.axes[0]))
            legend(figure)
        else:
            figure, places = panels(title, len(modes), across=3, height=2.1)
            for order, (axes, mode) in enumerate(zip(places, modes, strict=True), 1):
                _map(axes, view, mode, True, "")
                axes.set_title(f"mode {order}")
        page.figure(f"modes-{number}", figure)
