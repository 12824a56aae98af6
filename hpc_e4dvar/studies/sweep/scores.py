"""From the outcomes of runs to the rows of tables."""

import math
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

from hpc_e4dvar.storage.study import columns
from hpc_e4dvar.studies.sweep.outcomes import Outcome


def scores(outcome: Outcome) -> dict[str, float | None]:
    """A run's errors against the truth, or else its fit to the observations; and its spread."""
    summary = outcome.summary
    if not summary:
        return {}
    found = {f"rmse_{name}": value for name, value in summary.get("rmse", {}).items()}
    if not found:
        for group, fit in summary["fit"].items():
            found |= {f"fit_{group}_{name}": fit[name] for name in fit if name != "count"}
    return found | {name: summary.get(name) for name in ("spread", "modes")}


def mean_and_error(name: str, values: Iterable[float | None]) -> dict[str, float | None]:
    """The mean as `name`, and its standard error s/√n as `name_se`, where there are enough."""
    known = [value for value in values if value is not None and math.isfinite(value)]
    return {
        name: statistics.fmean(known) if known else None,
        f"{name}_se": statistics.stdev(known) / math.sqrt(len(known)) if len(known) > 1 else None,
    }


def averaged(outcomes: Sequence[Outcome], names: Sequence[str] | None = None) -> dict[str, Any]:
    """Counts, and the mean of each score over the runs that reached their last window.

    A run that lost the truth but stayed finite is in the mean. To drop it would flatter the rest.
    """
    rows = [scores(outcome) for outcome in outcomes]
    row: dict[str, Any] = {
        "runs": len(outcomes),
        "diverged": sum(outcome.status == "diverged" for outcome in outcomes),
        "scored": sum(map(bool, rows)),
    }
    for name in columns(rows) if names is None else names:
        row |= mean_and_error(name, (own.get(name) for own in rows))
    return row
