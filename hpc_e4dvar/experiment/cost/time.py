"""A window's time on any number of ranks: measured rates for work, and a stated network.

A phase takes its busiest rank's work times a fitted rate, plus latency for each message and
bytes over bandwidth. Contention for the network, memory and file system is left out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

from hpc_e4dvar.experiment.cost.shape import Shape
from hpc_e4dvar.parallel.exact import DIGITS


@dataclass(frozen=True)
class Network:
    """`latency` in seconds for each message, and `bandwidth` in bytes per second for each rank."""

    latency: float
    bandwidth: float


@dataclass(frozen=True)
class Point:
    """One measured run: its shape, and its summary.json."""

    shape: Shape
    summary: dict[str, Any]

    @property
    def ranks(self) -> int:
        """How many ranks ran it."""
        return int(self.summary["ranks"])

    @property
    def oversubscribed(self) -> bool:
        """Whether ranks shared cores, so that its times mean little."""
        return bool(self.summary["oversubscribed"])

    @property
    def seconds(self) -> float:
        """The time of a window, with set-up and checkpoints left out."""
        spent = self.summary["seconds"]
        once = spent["setup"] + spent.get("checkpoint", 0.0)
        return float(spent["total"] - once) / self.summary["windows"]


def work(shape: Shape, ranks: int) -> dict[str, float]:
    """What the busiest rank does in each phase, each in its own unit.

    Waiting is no phase here, since each counts its busiest rank.
    """
    share = shape.share(ranks)
    by_member, by_row = share.runs * share.held, shape.runs * share.rows
    return {
        "perturbation": by_member,
        "forecast": by_member,
        "transpose": by_member + by_row,
        "observations": share.observations + 1,
        "gram": shape.summed * share.rows + share.observations + 1,
        "allreduce": 0,
        "eigenproblem": 1,
        "broadcast": 0,
        "local": (shape.size / ranks + 1) * shape.config.localization.localised,
        "reconstruction": shape.kept * share.rows + share.observations,
        "output": shape.output_bytes + 1,
    }


def traffic(shape: Shape, ranks: int, iterations: float = 1.0) -> dict[str, tuple[float, float]]:
    """The messages and the bytes that the busiest rank waits for in each phase."""
    if ranks == 1:
        return {}
    config, share, depth = shape.config, shape.share(ranks), math.ceil(math.log2(ranks))
    renews = config.redraws or bool(config.ensemble.noise)
    passes = iterations * (shape.visited + 1 + shape.streamed) + 2 * renews
    away = 1 - 1 / ranks
    level = 8 * away * max(share.runs * share.held, shape.runs * share.rows)
    messages = share.chunks * max(share.owners, share.holders)
    matrix = 8 * shape.runs**2
    return {
        "transpose": (passes * messages, passes * level),
        "observations": (iterations * 2 * ranks * config.localization.localised, 0.0),
        "allreduce": (iterations * 4 * depth, iterations * 2 * away * 2 * DIGITS * matrix),
        "broadcast": (iterations * 2 * depth, iterations * depth * 2 * matrix),
        "output": (2 * ranks, away * shape.output_bytes),
    }


@dataclass(frozen=True)
class CostModel:
    """Seconds for each unit of `work`, by phase, and the mean `iterations` of a window."""

    rates: dict[str, float]
    iterations: float
    network: Network

    def seconds(self, shape: Shape, ranks: int) -> dict[str, float]:
        """The time of each phase in one window."""
        times = {name: self.rates[name] * units for name, units in work(shape, ranks).items()}
        for name, (messages, size) in traffic(shape, ranks, self.iterations).items():
            times[name] += messages * self.network.latency + size / self.network.bandwidth
        return times


def fit(points: Sequence[Point], network: Network) -> CostModel:
    """Each phase's median rate over the `points`."""
    rates = {}
    for name in work(points[0].shape, 1):
        # One rank packs no buffers, so it says little about the transpose.
        telling = [p for p in points if p.ranks > 1 or name != "transpose"] or points
        rates[name] = median(_rate(point, name) for point in telling)
    iterations = median(point.summary.get("iterations") or 1.0 for point in points)
    return CostModel(rates, iterations, network)


def _rate(point: Point, name: str) -> float:
    units = work(point.shape, point.ranks)[name] * point.summary["windows"]
    return point.summary["seconds_slowest_rank"].get(name, 0.0) / units if units else 0.0
