"""A scaling study's tables and figures: what was measured, and what is projected from it."""

from pathlib import Path
from typing import Any

from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.experiment.cost.memory import MIB, estimate_memory
from hpc_e4dvar.experiment.cost.time import Network, Point
from hpc_e4dvar.storage.study import Figure, Study, Table
from hpc_e4dvar.studies.scale.projection import add_projection

TABLES = ("scaling", "phases", "fit", "projection", "projection_phases")


def scaling_study(kind: str, points: list[Point], network: Network) -> Study:
    """The study of `points`, in order of rank count. Oversubscribed ones give no rates."""
    first, sound = points[0].summary, [point for point in points if not point.oversubscribed]
    study = Study(f"{kind.capitalize()} scaling of {Path(first['model']).name}")
    study.notes.append(
        f"Method {first['method']}, {first['members']} members, {first['windows']:,} windows in "
        "each run. Times are for one window, with set-up, compilation, the first perturbations "
        "and checkpoints left out."
    )
    if crowded := [str(point.ranks) for point in points if point.oversubscribed]:
        study.notes.append(
            f"Oversubscribed, with more ranks than cores: {', '.join(crowded)} ranks. These points "
            "are left out of efficiencies and of the cost model. Their memory and bytes are valid."
        )
    _add_measurements(study, kind, points, sound[0] if sound else None)
    if METHODS[first["method"]].adjoint:
        study.notes.append("There is no projection: the cost model is of the ensemble methods.")
    elif sound:
        add_projection(study, kind, sound, network)
    return study


def _measured(point: Point, base: Point | None) -> dict[str, Any]:
    summary, speedup, ideal = point.summary, None, None
    if base and not point.oversubscribed:
        speedup = point.shape.size / base.shape.size * base.seconds / point.seconds
        ideal = point.ranks / base.ranks
    mean, slowest = summary["seconds"]["forecast"], summary["seconds_slowest_rank"]["forecast"]
    return {
        "ranks": point.ranks,
        "ranks_per_member": point.span,
        "values": point.shape.size,
        "oversubscribed": point.oversubscribed,
        "seconds_per_window": point.seconds,
        "speedup": speedup,
        "efficiency": speedup / ideal if speedup and ideal else None,
        "imbalance": slowest / mean if mean else None,
        "sent_mib_per_window": summary["bytes_sent"] / summary["windows"] / MIB,
        "peak_memory_mib": round(summary["peak_memory_bytes"] / MIB),
        "estimated_memory_mib": round(estimate_memory(point.shape, point.ranks).peak / MIB),
    }


def _add_measurements(study: Study, kind: str, points: list[Point], base: Point | None) -> None:
    names = list(points[0].phases)
    phases = [
        {"ranks": f"{p.ranks} (oversubscribed)" if p.oversubscribed else p.ranks} | p.phases
        for p in points
    ]
    study.tables += [
        Table(
            "scaling",
            "Measured scaling",
            [_measured(point, base) for point in points],
            "Speedup is in values per second, against the fewest ranks. Imbalance is the slowest "
            "rank's forecast time over the mean. Bytes and memory are those of the fullest rank.",
        ),
        Table("phases", "Measured seconds per window, by phase", phases, "Means over the ranks."),
    ]

    def lines(name: str, title: str, y: list[str], label: str) -> Figure:
        return Figure(name, title, "scaling", "ranks", y, y_label=label, log_x=True)

    if base:
        study.figures.append(lines("efficiency", f"Measured {kind} efficiency", ["efficiency"], ""))
    memory = ["peak_memory_mib", "estimated_memory_mib"]
    study.figures += [
        Figure(
            "phases", "Measured phases", "phases", "ranks", names, "stacked", y_label="s/window"
        ),
        lines("memory", "Memory of the fullest rank", memory, "MiB"),
        lines("traffic", "Measured bytes sent by a rank", ["sent_mib_per_window"], "MiB/window"),
    ]
