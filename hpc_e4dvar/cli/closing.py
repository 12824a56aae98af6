"""A run's summary, for a person to read."""

import textwrap
from pathlib import Path
from typing import Any

from hpc_e4dvar.analysis.methods import METHODS


def closing_summary(summary: dict[str, Any], directory: Path) -> str:
    """The scores, costs and warnings in `summary`."""
    method, seconds = METHODS[summary["method"]], dict(summary["seconds"])
    total = seconds.pop("total")
    slowest = sorted(seconds, key=seconds.__getitem__, reverse=True)[:3]
    counts = summary["observations"].items()
    rows = [("Observations", ", ".join(f"{n:,} {fate.replace('_', ' ')}" for fate, n in counts))]
    if rmse := summary.get("rmse"):
        rows.append(
            ("Error (RMSE)", _scores(rmse, "free", "background", "window_start", "window_end"))
        )
    else:
        for group, fit in summary["fit"].items():
            rows.append((f"Fit, {group}", _scores(fit, "free", "background", "analysis")))
    if summary["spin_up"]:
        rows.append(("Scored on", f"windows {summary['spin_up']:,} to {summary['windows'] - 1:,}"))
    modes = f", {summary['modes']:.3g} modes on average" * method.truncates
    clipped = f"{summary['clipped']:,} values clipped to bounds"
    shares = ", ".join(f"{name} {seconds[name] / total:.0%}" for name in slowest)
    spread = f"spread {_figure(summary['spread'])}{modes}, {clipped}"
    if method.adjoint:
        work = f"{summary['iterations']:.3g} iterations a window, "
        work += f"{_plural(summary['evaluations'], 'gradient')} in all"
        if "condition_number" in summary:
            work += f", median condition number {summary['condition_number']:.3g}"
        rows.append(("Minimisation", work))
    if resumed := summary.get("resumed_at"):
        rows.append(("Resumed", f"at window {resumed:,}, after {summary['seconds_before']:.1f} s"))
    members = f"{_plural(summary['members'], 'member')}, " * bool(summary["members"])
    rows += [
        ("Ensemble" if members else "Background", spread),
        ("Time", f"{total:.1f} s on {_plural(summary['ranks'], 'rank')}: {shares}"),
        ("Peak memory", f"{summary['peak_memory_bytes'] / 2**20:,.0f} MiB per rank"),
        *(("Note", note) for note in summary["notes"]),
        *(("WARNING", warning) for warning in summary["warnings"]),
    ]
    title = (
        f"{method.title} on {Path(summary['model']).name}: {_plural(summary['size'], 'value')}, "
        f"{members}{_plural(summary['windows'], 'window')}"
    )
    lines = [
        textwrap.fill(
            text or "none", 100, initial_indent=f"  {label:<18}", subsequent_indent=" " * 20
        )
        for label, text in rows
    ]
    return "\n".join([title, *lines, f"Results are in {directory}"])


_LABELS = {"free": "free run", "window_start": "window start", "window_end": "window end"}


def _scores(values: dict[str, float | None], *names: str) -> str:
    return ", ".join(f"{_LABELS.get(name, name)} {_figure(values[name])}" for name in names)


def _figure(value: float | None) -> str:
    return "undefined" if value is None else f"{value:.3g}"


def _plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
