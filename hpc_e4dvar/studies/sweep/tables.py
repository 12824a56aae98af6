"""A sweep's outcomes as tables and figures."""

from typing import Any

from hpc_e4dvar.storage.study import Figure, Study, Table, columns
from hpc_e4dvar.studies.sweep.outcomes import Outcome
from hpc_e4dvar.studies.sweep.points import Point, cell, label
from hpc_e4dvar.studies.sweep.scores import averaged, scores

TABLES = MEANS, SINGLES, CURVES = "sweep", "runs", "curves"
#: The scores that are drawn and printed, where the runs have them.
HEADLINES = {
    "rmse_window_start": "RMSE at the window's start",
    "rmse_window_end": "RMSE at the window's end",
    "fit_assimilated_background": "RMSE of the background against assimilated observations",
    "fit_withheld_analysis": "RMSE of the analysis against withheld observations",
}


def tabulate(source: str, points: list[Point], outcomes: list[list[Outcome]]) -> Study:
    """The study of `points`, with the outcome of each one's seeds."""
    names = columns([scores(outcome) for own in outcomes for outcome in own])
    means, singles = [], []
    for point, own in zip(points, outcomes, strict=True):
        keys = {key: cell(value) for key, value in point.values.items()}
        means.append(keys | averaged(own, names))
        singles += [
            keys
            | {"seed": config.seed, "status": outcome.status}
            | (dict.fromkeys(names) | scores(outcome))
            | {"cpu_seconds": outcome.cpu_seconds, "message": outcome.message}
            for config, outcome in zip(point.configs, own, strict=True)
        ]
    caption = (
        "Means over the scored runs, which are those that reached their last window, diverged or "
        "not. Columns that end in _se are standard errors over seeds."
    )
    seeds = [config.seed for config in points[0].configs]
    note = f"Seeds {seeds[0]} to {seeds[-1]}." if seeds[1:] else f"Seed {seeds[0]} alone."
    tables = [Table(MEANS, "Means", means, caption), Table(SINGLES, "Single runs", singles)]
    study = Study(f"Sweep of {source}", [note], tables)
    if points[0].values:
        _add_figures(study, points, means, errors=len(seeds) > 1)
    return study


def headlines(study: Study, varied: list[str]) -> Table:
    """The means, cut down to fit a terminal."""
    means = study.tables[0]
    names = [*varied, "runs", "diverged", *(n + end for n in HEADLINES for end in ("", "_se"))]
    names = [name for name in names if any(row.get(name) is not None for row in means.rows)]
    return Table(means.name, study.title, [{n: row[n] for n in names} for row in means.rows])


def _add_figures(
    study: Study, points: list[Point], means: list[dict[str, Any]], errors: bool
) -> None:
    """Scores against the numeric key with most values, with a line for each of the others."""
    keys = list(points[0].values)
    numeric = [key for key in keys if all(not isinstance(row[key], str) for row in means)]
    x = max(numeric or keys, key=lambda key: len({row[key] for row in means}))
    names = [name for name in HEADLINES if name in means[0]]
    rows = [
        {x: row[x], "others": label({k: v for k, v in point.values.items() if k != x})}
        | {name + end: row[name + end] for name in names for end in ("", "_se")}
        for point, row in zip(points, means, strict=True)
    ]
    if numeric:
        rows.sort(key=lambda row: row[x])
    study.tables.append(Table(CURVES, "What the figures show", rows, shown=False))
    study.figures += [
        Figure(
            name,
            HEADLINES[name],
            CURVES,
            x,
            [name],
            kind="lines" if numeric else "bars",
            errors=[f"{name}_se"] if errors else [],
            group="others" if keys[1:] else None,
            y_label="RMSE",
        )
        for name in names
    ]
