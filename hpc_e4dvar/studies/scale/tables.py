"""A scaling study's tables and figures: what was measured, and what is projected from it."""

from pathlib import Path
from typing import Any

from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.experiment.cost.memory import MIB, estimate_memory
from hpc_e4dvar.experiment.cost.shape import Shape
from hpc_e4dvar.experiment.cost.time import CostModel, Network, Point, fit
from hpc_e4dvar.storage.study import Figure, Study, Table

TABLES = ("scaling", "phases", "fit", "projection", "projection_phases")
LARGEST_RANKS, LARGEST_SIZE = 4096, 10**8
_TELLING_SIZE = 100_000
_PROJECTED_RANKS = (1, 4, 16, 64, 256, 1024, LARGEST_RANKS)


def scaling_study(kind: str, points: list[Point], network: Network) -> Study:
    """The study of `points`, in order of rank count. Oversubscribed ones give no rates."""
    first, sound = points[0].summary, [point for point in points if not point.oversubscribed]
    study = Study(f"{kind.capitalize()} scaling of {Path(first['model']).name}")
    study.notes.append(
        f"Method {first['method']}, {first['members']} members, {first['windows']:,} windows in "
        "each run. Times are for one window, with set-up, compilation and checkpoints left out."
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
        _add_projection(study, kind, sound, fit(sound, network))
    return study


def _measured(point: Point, base: Point | None) -> dict[str, Any]:
    summary, speedup, ideal = point.summary, None, None
    if base and not point.oversubscribed:
        speedup = point.shape.size / base.shape.size * base.seconds / point.seconds
        ideal = point.ranks / base.ranks
    mean, slowest = summary["seconds"]["forecast"], summary["seconds_slowest_rank"]["forecast"]
    return {
        "ranks": point.ranks,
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
    names = [n for n in points[0].summary["seconds"] if n not in ("setup", "checkpoint", "total")]
    phases = [
        {"ranks": f"{p.ranks} (oversubscribed)" if p.oversubscribed else p.ranks}
        | {name: p.summary["seconds"][name] / p.summary["windows"] for name in names}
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


def _projected(model: CostModel, problem: str, shape: Shape, ranks: int) -> dict[str, Any]:
    times = model.seconds(shape, ranks)
    limiting = max(times, key=times.__getitem__)
    return {
        "problem": problem,
        "ranks": ranks,
        "values": shape.size,
        "projected_seconds_per_window": sum(times.values()),
        "limiting_phase": limiting,
        "its_share": times[limiting] / sum(times.values()),
        "projected_memory_mib": round(estimate_memory(shape, ranks).peak / MIB),
    }


def _add_projection(study: Study, kind: str, points: list[Point], model: CostModel) -> None:
    shape, network = points[-1].shape, model.network
    large, rows = shape.resized(LARGEST_SIZE), []
    for ranks in _PROJECTED_RANKS:
        if kind == "strong":
            rows.append(_projected(model, "as measured", shape, ranks))
        else:
            grown = shape.resized(shape.size * ranks // points[-1].ranks)
            rows.append(_projected(model, "growing", grown, ranks))
    rows += [_projected(model, "1e8 values", large, ranks) for ranks in _PROJECTED_RANKS]
    shares = []
    for ranks in _PROJECTED_RANKS:
        times = model.seconds(large, ranks)
        shares.append({"ranks": ranks} | {n: t / sum(times.values()) for n, t in times.items()})
    fitted = [
        {
            "ranks": point.ranks,
            "measured_seconds": point.seconds,
            "projected_seconds": sum(model.seconds(point.shape, point.ranks).values()),
        }
        for point in points
    ]
    last = rows[-1]
    study.notes.append(
        f"Projection, not a measurement: at {LARGEST_RANKS:,} ranks and 1e8 values a window would "
        f"take {last['projected_seconds_per_window']:.3g} s, and the limiting phase is "
        f"{last['limiting_phase']} ({last['its_share']:.0%}). It assumes a latency of "
        f"{network.latency * 1e6:g} µs and {network.bandwidth / 1e9:g} GB/s for each rank. "
        f"Forecasts cannot use more ranks than the {shape.runs} runs, and rank 0 gathers all "
        f"output. The rates were fitted on up to {shape.size:,} values and {points[-1].ranks} "
        f"rank{'s' * (points[-1].ranks > 1)}."
    )
    if shape.size < _TELLING_SIZE:
        study.notes.append(
            "The measured state is so small that fixed overheads weigh on every rate, so the "
            f"projected times are too long. Measure with at least {_TELLING_SIZE:,} values."
        )
    title, total = "Projection: seconds per window", "projected_seconds_per_window"
    by_phase, phases = "Projection: share of each phase at 1e8 values", list(model.rates)
    study.tables += [
        Table("projection", "Projection to more ranks and values", rows, "Not measured."),
        Table("projection_phases", by_phase, shares, shown=False),
        Table("fit", "The projection at the measured points", fitted, "With the stated network."),
    ]
    study.figures += [
        Figure(
            "projection",
            title,
            "projection",
            "ranks",
            [total],
            group="problem",
            y_label="s",
            log_x=True,
            log_y=True,
        ),
        Figure("projection_phases", by_phase, "projection_phases", "ranks", phases, "stacked"),
    ]
