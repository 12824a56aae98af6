"""What a scaling study's cost model says of more ranks and more values."""

from collections.abc import Iterator
from typing import Any

from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.coupling.registry import require_spanning
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.cost.memory import MIB, estimate_memory
from hpc_e4dvar.experiment.cost.shape import Shape
from hpc_e4dvar.experiment.cost.time import CostModel, Network, Point, fit
from hpc_e4dvar.storage.study import Figure, Study, Table

LARGEST_RANKS, LARGEST_SIZE = 4096, 10**8
_TELLING_SIZE = 100_000
_RANKS = (1, 4, 16, 64, 256, 1024, LARGEST_RANKS)
_LARGE, _WHOLE, _SPANNED = "1e8 values", "whole", "on all ranks"


def add_projection(study: Study, kind: str, points: list[Point], network: Network) -> None:
    """Project from `points`, of which none is oversubscribed."""
    last, models = points[-1], {spans: fit(points, network, spans) for spans in (False, True)}
    shape, layouts = last.shape, _layouts(last.shape.config)
    sizes = {
        "as measured" if kind == "strong" else "growing": [
            shape.size if kind == "strong" else shape.size * ranks // last.ranks for ranks in _RANKS
        ],
        _LARGE: [LARGEST_SIZE] * len(_RANKS),
    }
    rows, shares = [], []
    for problem, own in sizes.items():
        for members, span in layouts.items():
            for row, times in _series(models, shape, own, span):
                rows.append({"problem": f"{problem}, members {members}"} | row)
                if problem == _LARGE:
                    label = f"{row['ranks']}" + f" ({row['ranks_per_member']})" * (span != 1)
                    total = sum(times.values())
                    shares.append({"ranks": label} | {n: t / total for n, t in times.items()})
    fitted = [
        {
            "ranks": point.ranks,
            "measured_seconds": point.seconds,
            "projected_seconds": sum(
                models[point.span > 1].seconds(point.shape, point.ranks).values()
            ),
        }
        for point in points
    ]
    study.notes += _notes(points, models[False], rows, len(layouts) > 1)
    title, total_name = "Projection: seconds per window", "projected_seconds_per_window"
    by_phase, phases = "Projection: share of each phase at 1e8 values", list(shares[0])[1:]
    caption = "Not measured. Efficiency is in values per second and rank, against one rank."
    study.tables += [
        Table("projection", "Projection to more ranks and values", rows, caption),
        Table("projection_phases", by_phase, shares, shown=False),
        Table("fit", "The projection at the measured points", fitted, "With the stated network."),
    ]
    lines: dict[str, Any] = {"group": "problem", "log_x": True}
    study.figures += [
        Figure(
            "projection",
            title,
            "projection",
            "ranks",
            [total_name],
            y_label="s",
            log_y=True,
            **lines,
        ),
        Figure(
            "projected_efficiency",
            "Projection: efficiency",
            "projection",
            "ranks",
            ["projected_efficiency"],
            **lines,
        ),
        Figure(
            "projection_phases",
            by_phase,
            "projection_phases",
            "ranks",
            phases,
            "stacked",
            x_label="ranks" + " (for each member)" * (len(layouts) > 1),
        ),
    ]


def _layouts(config: Config) -> dict[str, int | None]:
    """The ranks for each member that are worth showing, by name. None stands for all."""
    changed = config.twin.model if config.twin else {}
    try:
        require_spanning(config.model.name, config.model.arguments | changed)
    except InputError:
        return {_WHOLE: 1}
    if config.observations.operator:
        return {_WHOLE: 1}
    span = config.parallel.span(1)
    return {_WHOLE: 1} | ({f"on {span} ranks": span} if span > 1 else {}) | {_SPANNED: None}


def _series(
    models: dict[bool, CostModel], measured: Shape, sizes: list[int], span: int | None
) -> Iterator[tuple[dict[str, Any], dict[str, float]]]:
    """The row and the phases' times of each rank count, cut down to whole teams of `span`."""
    first = measured.resized(sizes[0]).spanning(1)
    alone = sum(models[False].seconds(first, 1).values()) / first.size
    for most, size in zip(_RANKS, sizes, strict=True):
        if not (ranks := most - most % (span or most)):
            continue
        shape = measured.resized(size).spanning(span or ranks)
        model = models[(span or ranks) > 1]
        times = model.seconds(shape, ranks)
        limiting, total = max(times, key=times.__getitem__), sum(times.values())
        row = {
            "ranks": ranks,
            "ranks_per_member": span or ranks,
            "values": size,
            "projected_seconds_per_window": total,
            "projected_efficiency": alone * size / (ranks * total),
            "limiting_phase": limiting,
            "its_share": times[limiting] / total,
            "projected_start_seconds": model.start(shape, ranks),
            "projected_memory_mib": round(estimate_memory(shape, ranks).peak / MIB),
        }
        yield row, times


def _notes(
    points: list[Point], model: CostModel, rows: list[dict[str, Any]], spans: bool
) -> list[str]:
    shape, most, network = points[-1].shape, points[-1].ranks, model.network
    ends = {row["problem"]: row for row in rows if row["problem"].startswith(_LARGE)}
    notes = [
        f"Projection, not a measurement: with {problem}, a window on {row['ranks']:,} ranks would "
        f"take {row['projected_seconds_per_window']:.3g} s, at an efficiency of "
        f"{row['projected_efficiency']:.2g}. The limiting phase is {row['limiting_phase']} "
        f"({row['its_share']:.0%})."
        for problem, row in ends.items()
    ]
    notes.append(
        f"The projection assumes a latency of {network.latency * 1e6:g} µs, "
        f"{network.bandwidth / 1e9:g} GB/s for each rank, and a file system that keeps up with all "
        f"ranks. The rates were fitted on up to {shape.size:,} values and {most} "
        f"rank{'s' * (most > 1)}. Rank 0 alone spent {model.writing * 1e3:.3g} ms a window on "
        "output, which no number of ranks shortens."
    )
    whole = f"Forecasts of whole members cannot use more ranks than the {shape.runs} runs."
    if not spans:
        notes.append(
            f"{whole} To span ranks, a run needs a model that takes `comm`, and no "
            "observations.operator."
        )
    else:
        widest = max(point.span for point in points)
        halos = (
            f"The model's own halo messages are measured only as they were between {widest} ranks."
            if widest > 1
            else "The model's own halo messages are not measured, since no point had members that "
            "span ranks. Measure with --set parallel.ranks_per_member=auto on several ranks."
        )
        needed = 1 << (-(-LARGEST_RANKS // shape.runs) - 1).bit_length()
        notes.append(
            f"{whole} To give each of {LARGEST_RANKS:,} ranks a forecast, "
            f"parallel.ranks_per_member must be at least {needed}. {halos}"
        )
    if shape.size < _TELLING_SIZE:
        notes.append(
            "The measured state is so small that fixed overheads weigh on every rate, so the "
            f"projected times are too long. Measure with at least {_TELLING_SIZE:,} values."
        )
    return notes
