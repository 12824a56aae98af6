"""The page of one run."""

from pathlib import Path
from typing import Any

from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.report import diagnostics, states
from hpc_e4dvar.report.page import Page
from hpc_e4dvar.report.run_files import Run
from hpc_e4dvar.report.statistics import Statistics
from hpc_e4dvar.storage.checkpoint import Checkpoints

_LONGEST_LISTING = 50_000


def run_page(run: Run) -> Page:
    """Everything that the run's files can tell."""
    method = run.setting("method", "name", run.summary.get("method", "A run"))
    model = Path(run.setting("model", "name", run.summary.get("model", "member files"))).name
    page = Page(f"{METHODS[method].title if method in METHODS else method} on {model}")
    _add_overview(page, run)
    first_rows = [field.first_row for field in run.fields]
    statistics = Statistics(run.members, run.spin_up, first_rows)
    if run.observations is not None:
        statistics.read(run.observations)
    if run.windows:
        _add_results(page, run, statistics)
    elif run.fields:  # an analysis of member files
        page.section("State")
        states.add_states(page, run)
    if run.observations is not None:
        page.section("Observations")
        diagnostics.add_fates(page, statistics)
        diagnostics.add_innovations(page, run, statistics)
        diagnostics.add_ranks(page, statistics)
    page.section("Cost")
    diagnostics.add_phases(page, run.summary)
    page.section("Set-up")
    if run.config_text:
        cut = "\n…" * (len(run.config_text) > _LONGEST_LISTING)
        page.listing("Configuration", run.config_text[:_LONGEST_LISTING] + cut)
    if versions := run.summary.get("versions"):
        page.listing("Versions", "\n".join(f"{name} {v}" for name, v in versions.items()))
    return page


def _add_results(page: Page, run: Run, statistics: Statistics) -> None:
    page.section("State")
    states.add_series(page, run, statistics.series)
    states.add_states(page, run)
    page.section("Error and spread")
    diagnostics.add_errors(page, run)
    page.section("Parameters")
    states.add_parameters(page, run)
    page.section("Spectrum and modes")
    diagnostics.add_spectrum(page, run)
    states.add_modes(page, run)


def _add_overview(page: Page, run: Run) -> None:
    summary = run.summary
    if not summary or summary.get("complete") is False:
        saved = max(Checkpoints(run.folder / "checkpoint").windows(), default=0)
        again = f"running it again with `-o {run.folder} --resume`"
        page.warning(
            f"The run has not finished, and its results hold {run.windows:,} windows. "
            + (
                f"The first {saved:,} windows are safe in its checkpoint. If it is no longer "
                f"running, {again} carries on from there and writes their results."
                if saved
                else "No window is in a checkpoint, so it would have to start again."
            )
        )
    elif "complete" in summary:  # not an analysis of member files
        for name, file in (("result.nc", run.result), ("observations.nc", run.observations)):
            if file is None:
                page.warning(f"{name} is missing, so the plots that need it are left out.")
    for warning in summary.get("warnings", ()):
        page.warning(str(warning))
    memory = summary.get("peak_memory_bytes")
    page.facts(
        [
            ("Values", summary.get("size")),
            ("Members", summary.get("members") or None),
            ("Windows", summary.get("windows", run.windows)),
            ("Ranks", summary.get("ranks")),
            ("Time", f"{summary['seconds']['total']:,.1f} s" if "seconds" in summary else None),
            ("Memory per rank", memory and f"{memory / 2**20:,.0f} MiB"),
        ]
    )
    title = "Root-mean-square errors" + f" ({run.units})" * bool(run.units)
    page.table(title, _scores(summary), f"From window {run.spin_up:,} on.")
    for note in summary.get("notes", ()):
        page.paragraph(str(note))


def _scores(summary: dict[str, Any]) -> list[dict[str, Any]]:
    rows = []
    if rmse := summary.get("rmse"):
        rows.append(
            {
                "against": "the truth",
                "free run": rmse["free"],
                "background": rmse["background"],
                "analysis": rmse["window_end"],
                "analysis, window start": rmse["window_start"],
            }
        )
    for group, fit in summary.get("fit", {}).items():
        scores = {name: fit[name] for name in ("background", "analysis")}
        rows.append({"against": f"{group} observations", "free run": fit.get("free")} | scores)
    return rows
