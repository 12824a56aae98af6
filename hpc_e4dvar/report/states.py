"""Plots of states: against observations, in space, as modes, and of estimated parameters."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.report import charts
from hpc_e4dvar.report.charts import ACROSS, ALONG, Chart, Panel, chart_of
from hpc_e4dvar.report.drawing import COLOURS, NAMES, legend, panels, text
from hpc_e4dvar.report.page import Page
from hpc_e4dvar.report.run_files import Field, Run, attribute, dates, point, units_of
from hpc_e4dvar.report.statistics import Columns
from hpc_e4dvar.report.view import View, view_of

MOST_FIELDS = 4
_MOST_MARKS = 3000
_LAST_STEPS = 150


def _where(view: View) -> str:
    """What a view leaves out, for a title."""
    notes = [point(axis, 0) for axis in view.fixed]
    if view.shortened:
        notes.append(f"the first {ALONG} of {view.shortened:,} points")
    return "".join(f", {note}" for note in notes)


def _state_fields(run: Run, suffix: str) -> list[Field]:
    fields = (f for f in run.fields if not run.is_parameter(f))
    return [field for field in fields if run.stored(field, suffix) is not None][:MOST_FIELDS]


def add_series(page: Page, run: Run, series: dict[int, Columns]) -> None:
    """Observations at a few places, with what the analysis and the free run make of them."""
    if not series:
        return
    figure, rows = panels("The state against observations", len(series), height=1.6, sharex=True)
    clock, shortened = run.observations.get("time"), False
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
    rows[-1].set_xlabel("step" if when is None else "")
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
        if drawn := _in_space(run, field):
            page.figure(f"state-{number}", *drawn)
            continue
        figure, (axes,) = panels(field.name, height=2.4)
        _history(run, axes, field)
        legend(figure)
        page.figure(f"state-{number}", figure)


def _in_space(run: Run, field: Field) -> tuple[Any, str] | None:
    """Maps or a profile of the last stored step, with a caption. None for a single value."""
    title = f"{text(field.name, 40)} at step {run.variables['step'][-1]}"
    if chart := chart_of(run, field, run.stored(field, "analysis")):
        caption = "Grey is land, or beyond the grid. Circles are the last window's observations."
        return _maps(run, title, field, chart), caption
    if not (view := view_of(field.axes, ALONG, ACROSS)).axes:
        return None
    last = _last(run, field, view.selection)
    return _profile(run, title + _where(view), field, view, last), ""


def _last(run: Run, field: Field, selection: Any) -> Columns:
    return {
        name: stored[(-1, *selection)]
        for name in ("free", "truth", "background", "analysis", "spread")
        if (stored := run.stored(field, name)) is not None
    }


def _has_spread(spread: np.ndarray | None) -> bool:
    return spread is not None and bool((spread > 0).any())


def _band(axes: Axes, x: np.ndarray, centre: np.ndarray, spread: np.ndarray, stored: Any) -> None:
    """Two spreads about `centre`, in the space in which the `stored` spread was taken."""
    space, sides = attribute(stored, "long_name"), np.multiply.outer([-2, 2], spread)
    if space.startswith("logit of "):  # whose ends the results do not hold
        return
    lower, upper = centre * np.exp(sides) if space.startswith("logarithm of ") else centre + sides
    label = "± 2 spreads"
    axes.fill_between(x, lower, upper, color=COLOURS["analysis"], alpha=0.2, lw=0, label=label)


def _profile(run: Run, title: str, field: Field, view: View, last: Columns) -> Any:
    figure, (axes,) = panels(title, height=2.6)
    x, spread = view.axes[0].points, last.pop("spread", None)
    for name, values in last.items():
        dashes, order = ("--", 3) if name == "truth" else ("-", 2)
        axes.plot(x, values, dashes, color=COLOURS[name], label=NAMES.get(name, name), zorder=order)
    if spread is not None and _has_spread(spread):
        _band(axes, x, last["analysis"], spread, run.stored(field, "spread"))
    axes.set(xlabel=charts.label(view.axes[0]), ylabel=text(field.units, 20))
    legend(figure)
    return figure


def _maps(run: Run, title: str, field: Field, chart: Chart) -> Any:
    pair = (run.stored(field, name) for name in ("background", "analysis"))
    charts.hold_where_most_changed(chart, field, *pair)
    last, units = _last(run, field, chart.selection), field.units
    twin = "truth" in last
    shown = [
        Panel(n, last[n], units, "state") for n in ("truth" if twin else "background", "analysis")
    ]
    increment = last["analysis"] - last["background"]
    shown.append(Panel("increment: analysis − background", increment, units, "increment", True))
    if _has_spread(last.get("spread")):
        shown.append(
            Panel("spread", last["spread"], units_of(run.stored(field, "spread")), "spread")
        )
    for a, b in [("free", "truth"), ("analysis", "truth")] if twin else [("analysis", "free")]:
        if b in last:
            name, scale = f"{NAMES.get(a, a)} − {NAMES.get(b, b)}", "error" if twin else "increment"
            shown.append(Panel(name, last[a] - last[b], units, scale, True))
    places = run.observed(field, chart.columns, _MOST_MARKS)
    return chart.figure(title + chart.where(field), shown, 2, places)


def _history(run: Run, axes: Axes, field: Field) -> None:
    """A field over time. One that has axes is averaged over a few of its points."""
    records = slice(None, None, math.ceil(run.variables["time"].shape[0] / 1000))
    most = max(int(64 ** (1 / max(len(field.shape), 1))), 1)
    index = (records, *(slice(None, None, math.ceil(n / most)) for n in field.shape))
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
        _band(axes, x, means["analysis"], spread, run.stored(field, "spread"))
    axes.set(xlabel=label, ylabel=text(field.units, 20))


def add_parameters(page: Page, run: Run) -> None:
    """The estimated parameters over time, and those that are fields in space."""
    estimated = [f for f in run.fields if run.is_parameter(f)]
    fields = [field for field in estimated if run.stored(field, "analysis") is not None][:8]
    if not fields:
        if run.setting("parameters", "estimate"):
            page.paragraph("Parameters are stored with the states, and the run stored none.")
        return
    figure, rows = panels("Estimated parameters", len(fields), height=2.0, sharex=True)
    for axes, field in zip(rows, fields, strict=True):
        _history(run, axes, field)
        sampled = bool(field.shape)
        axes.set_title(text(field.name) + ", mean of a sample of its points" * sampled)
    legend(figure)
    page.figure("parameters", figure, "The free run keeps the first guess.")
    for number, field in enumerate([f for f in fields if f.shape][:MOST_FIELDS], 1):
        if drawn := _in_space(run, field):
            page.figure(f"parameter-{number}", *drawn)


def add_modes(page: Page, run: Run) -> None:
    """The leading modes of the last window that stored them."""
    for number, field in enumerate(_state_fields(run, "modes"), 1):
        stored, view = run.stored(field, "modes"), view_of(field.axes, ALONG, ACROSS)
        chart = chart_of(run, field, stored)
        selection = chart.selection if chart else view.selection
        modes = [mode for mode in stored[(-1, slice(None), *selection)] if np.isfinite(mode).any()]
        if not (view.axes and modes):
            continue
        title = (
            f"Leading modes of {text(field.name, 30)}, window {run.variables['mode_window'][-1]}"
        )
        if chart:
            shown = [Panel(f"mode {n}", m, "", "modes", True) for n, m in enumerate(modes, 1)]
            figure = chart.figure(title + chart.where(field), shown, 3, {})
        else:
            figure, (axes,) = panels(title + _where(view), height=2.4)
            for order, mode in enumerate(modes, 1):
                axes.plot(view.axes[0].points, mode, label=f"mode {order}")
            axes.set_xlabel(charts.label(view.axes[0]))
            legend(figure)
        page.figure(f"modes-{number}", figure)
