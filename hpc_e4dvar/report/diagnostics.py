"""Plots and tables of a run's errors, spectrum, innovations and costs."""

import math
from typing import Any

import numpy as np

from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.report import drawing
from hpc_e4dvar.report.drawing import COLOURS, NAMES, legend, over_windows, panels
from hpc_e4dvar.report.page import Page
from hpc_e4dvar.report.run_files import Run, units_of
from hpc_e4dvar.report.statistics import EDGES, Statistics

_ESTIMATES = ("free", "background", "analysis")
_HEADINGS = {
    "count": "count",
    "bias": "mean O−B",
    "free": "RMS O−F",
    "background": "RMS O−B",
    "analysis": "RMS O−A",
    "error": "σo given",
    "sigma_o": "σo diagnosed",
    "spread": "σb (spread)",
    "sigma_b": "σb diagnosed",
}


def add_errors(page: Page, run: Run) -> None:
    """Errors against the truth, or else against observations, and the spread."""
    spread: tuple[str, str, str] = ("rms_spread", "spread", COLOURS["spread"])
    if "rmse_free" in run.variables:
        plots = {
            "root-mean-square error against the truth": [
                ("rmse_free", "free run", COLOURS["free"]),
                ("rmse_background", "background", COLOURS["background"]),
                ("rmse_window_start", "analysis, window start", "#56b4e9"),
                ("rmse_window_end", "analysis, window end", COLOURS["analysis"]),
                spread,
            ]
        }
    else:
        plots = {
            f"root-mean-square distance from {group} observations": [
                (f"fit_{group}_{name}", NAMES.get(name, name), COLOURS[name]) for name in _ESTIMATES
            ]
            for group in ("assimilated", "withheld")
        } | {"spread of the analysed members": [spread]}
    plots = {
        title: drawn
        for title, lines in plots.items()
        if (drawn := [line for line in lines if (run.score(line[0]) > 0).any()])
    }
    if not plots:
        return
    height = 3.0 if len(plots) == 1 else 1.9
    figure, rows = panels("Error and spread over time", len(plots), height=height, sharex=True)
    for axes, (title, lines) in zip(rows, plots.items(), strict=True):
        for name, label, colour in lines:
            over_windows(axes, run.score(name), label, color=colour, linewidth=1.1)
        if run.spin_up:
            axes.axvspan(0, run.spin_up, color="#f0f2f5", zorder=0, label="spin-up")
        drawing.logarithmic(axes)
        axes.set(title=title, ylabel=drawing.text(_error_units(run, lines[0][0]), 24))
        axes.label_outer()
    legend(figure)
    page.figure("errors", figure, "In a well-tuned ensemble, spread and analysis error are alike.")


def _error_units(run: Run, score: str) -> str:
    """A transformed variable's error and spread are those of its logarithm or logit."""
    spreads = [(f, run.stored(f, "spread")) for f in run.fields if not run.is_parameter(f)]
    changed = any(s is not None and units_of(s) != f.units for f, s in spreads)
    return "as transformed" if changed and not score.startswith("fit_") else run.units


def add_spectrum(page: Page, run: Run) -> None:
    """Each mode's share of the variance, and how many modes were kept."""
    shares = np.empty((0, 0))
    if (stored := run.variables.get("eigenvalues")) is not None:
        values = stored[run.spin_up :: math.ceil((run.windows - run.spin_up) / 200)]
        values = values[values.sum(axis=1) > 0]
        shares = values / values.sum(axis=1, keepdims=True)
    if not shares.size:
        page.paragraph("This run has no spectrum.")
        return
    figure, (left, right) = panels("Spectrum", 2, across=2, height=2.8)
    low, middle, high = np.percentile(shares, [10, 50, 90], axis=0)
    count = max(int(np.count_nonzero(middle > 1e-14)), 1)  # the rest is round-off
    modes = np.arange(1, count + 1)
    left.plot(modes, middle[:count], ".-", label="median over windows")
    left.fill_between(modes, low[:count].clip(1e-14), high[:count], alpha=0.2, label="10% to 90%")
    left.set(xlabel="mode", title="share of the variance")
    drawing.logarithmic(left)
    drawing.whole_numbers(left)
    over_windows(right, run.score("n_modes"), "")
    right.set(title="modes kept", ylim=(0, 1.1 * np.nanmax(run.score("n_modes"), initial=1)))
    legend(figure)
    method = METHODS.get(run.setting("method", "name"))
    of = "snapshots" if method and (method.snapshots or method.adjoint) else "whitened predictions"
    page.figure("spectrum", figure, f"Eigenvalues of the Gram matrix of the {of}.")


def add_innovations(page: Page, run: Run, statistics: Statistics) -> None:
    """Desroziers' diagnostics, and innovations against their expected size."""
    rows = [
        {"variable": run.fields[number].name if run.fields else "all", "fate": fate.name.lower()}
        | {"units": run.fields[number].units or None if run.fields else None}
        | {heading: _rounded(values[name]) for name, heading in _HEADINGS.items()}
        for number, fate, values in statistics.groups()
    ]
    page.table(
        "Innovation statistics and Desroziers' diagnostics",
        rows,
        f"From window {run.spin_up:,} on. O is the observation, F the free run, B the background "
        "and A the analysis. The diagnosed errors are σo² = mean((O−A)(O−B)) and σb² = "
        "mean((A−B)(O−B)); a blank one does not apply or is negative. They match the given error "
        "and the spread when both are right and each observation is used once.",
    )
    if not (total := statistics.innovations.sum()):
        page.paragraph("No observations were assimilated in the windows that are scored.")
        return
    if not any(row[_HEADINGS["spread"]] for row in rows):
        page.paragraph("With no spread, the innovations have no expected size.")
        return
    inflation = run.score("inflation")
    varies = np.nanmax(inflation, initial=0) - np.nanmin(inflation, initial=np.inf) > 1e-9
    figure, axes = panels("Innovations", 1 + bool(run.windows) + int(varies), across=3, height=2.6)
    density, x = statistics.innovations / total / np.diff(EDGES), np.linspace(-5, 5, 200)
    axes[0].stairs(density, EDGES, fill=True, alpha=0.7, label="assimilated observations")
    axes[0].plot(x, np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi), "k--", label="expected")
    axes[0].set(title="distribution", xlabel="(O−B) / √(σo² + σb²)")
    if run.windows:
        over_windows(axes[1], run.score("innovation_ratio"), "", linewidth=1.0)
        axes[1].axhline(1, color="k", linestyle="--")
        axes[1].set_title("variance over its expected value")
        drawing.logarithmic(axes[1])
    if varies:
        over_windows(axes[2], inflation, "", linewidth=1.0)
        axes[2].set_title("inflation")
    legend(figure)
    page.figure("innovations", figure, "Innovations far larger than expected mean divergence.")


def _rounded(value: float | None) -> float | None:
    return float(f"{value:.3g}") if isinstance(value, float) else value


def add_ranks(page: Page, statistics: Statistics) -> None:
    """The rank histogram, with observation error allowed for in two ways."""
    if not (total := statistics.ranks.sum()):
        page.paragraph("There is no rank histogram without members and assimilated observations.")
        return
    count = len(statistics.ranks)
    starts = np.linspace(0, count, min(count, 101), endpoint=False).round().astype(int)
    edges = np.append(starts, count) - 0.5

    def relative(counts: np.ndarray) -> np.ndarray:
        return np.add.reduceat(counts, starts) / np.diff(edges) * count / total

    figure, (left, right) = panels("Rank histogram", 2, across=2, height=2.6)
    for axes, title, found, expected in (
        (left, "members widened by the observation error", statistics.widened, total / count),
        (right, "members as they are", statistics.ranks, statistics.expected),
    ):
        axes.stairs(relative(found), edges, fill=True, alpha=0.7, label="found")
        ideal = relative(np.broadcast_to(expected, count))
        axes.stairs(ideal, edges, baseline=None, color="k", ls="--", label="a reliable ensemble")
        axes.set(title=title, xlabel="members below the observation")
        drawing.whole_numbers(axes)
    left.set_ylabel("relative frequency")
    legend(figure)
    page.figure(
        "ranks",
        figure,
        "Left: ranks in a normal distribution with the background's spread and the observation's "
        "error together. A U means that they are too small, a dome too large, and a slope a bias. "
        "Right: the counted ranks, which observation error alone bends into the dashed U.",
    )


def add_fates(page: Page, statistics: Statistics) -> None:
    """What became of the observations."""
    names = {fate.value: fate.name.lower().replace("_", " ") for fate in Fate}
    total = statistics.fates.sum()
    rows = [
        {"fate": names.get(code, code), "count": count, "%": round(float(100 * count / total), 2)}
        for code, count in enumerate(statistics.fates.tolist())
        if count
    ]
    page.table("Fates of the observations", rows, "observations.nc gives the fate of each.")


def add_phases(page: Page, summary: dict[str, Any]) -> None:
    """Time per phase."""
    seconds = {n: s for n, s in summary.get("seconds", {}).items() if n != "total" and s}
    if not seconds:
        return
    figure, (axes,) = panels("Time per phase", height=0.5 + 0.2 * len(seconds))
    names, total = [drawing.text(name) for name in seconds], sum(seconds.values())
    bars = axes.barh(names, list(seconds.values()), label="mean over the ranks")
    axes.bar_label(bars, [f"{s / total:.0%}" for s in seconds.values()], padding=6)
    if summary.get("ranks", 1) > 1:
        slowest = [summary["seconds_slowest_rank"][name] for name in seconds]
        axes.plot(slowest, names, "k|", label="slowest rank")
        legend(figure)
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.set_xlabel("seconds")
    caption = "There were more ranks than cores. " * bool(summary.get("oversubscribed"))
    if resumed := summary.get("resumed_at"):
        caption += f"Only the last launch is counted, from window {resumed:,} on."
    page.figure("phases", figure, caption)
