"""A window's time on any number of ranks: measured rates for work, and a stated network.

A phase takes its busiest rank's work times a fitted rate, plus latency for each message and
bytes over bandwidth, plus what rank 0 was measured to do alone. Contention for the network, memory
and file system is left out, and so are the messages that a model sends itself.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

from hpc_e4dvar.cycle.record import BATCH_BYTES
from hpc_e4dvar.experiment.cost.shape import RECORD_BYTES, Shape
from hpc_e4dvar.parallel.crew import CREW
from hpc_e4dvar.parallel.exact import DIGITS

#: About how many ranks can share one rank's local analyses, which it must prepare and send itself.
#: That follows from the prices in `cycle/lending.py`, for 40 members.
_BORROWERS = 10
#: The phases that have a part on rank 0 alone, which does not grow with the state.
_FIXED = ("setup", "output")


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
    def span(self) -> int:
        """How many ranks shared each member."""
        return self.shape.share(self.ranks).span

    @property
    def phases(self) -> dict[str, float]:
        """The mean rank's seconds in each phase of a window, without the first perturbations."""
        windows, spent = self.summary["windows"], self.summary["seconds"]
        times = {
            n: t / windows for n, t in spent.items() if n not in ("setup", "checkpoint", "total")
        }
        return times | {"perturbation": self.shape.renews * spent["perturbation"] / (windows + 1)}

    @property
    def seconds(self) -> float:
        """The time of a window, with set-up, the first perturbations and checkpoints left out."""
        return sum(self.phases.values())

    def alone(self, name: str) -> float:
        """The seconds of a phase that rank 0 spent alone, in the whole run."""
        return float(self.summary["seconds_rank_0_alone"].get(name, 0.0)) * (name in _FIXED)


def start_work(shape: Shape, ranks: int) -> dict[str, float]:
    """What the busiest rank does once: it reads its share of the tables, and draws its members.

    Each member's noise is drawn by one rank of each crew, since a stream cannot skip ahead.
    """
    crew = min(shape.config.parallel.span(ranks), ranks, CREW)
    drawn = -(-shape.share(ranks).runs // crew) * shape.size
    return {"setup": shape.table / ranks, "perturbation": drawn}


def work(shape: Shape, ranks: int) -> dict[str, float]:
    """What the busiest rank does in each phase of a window, each in its own unit.

    Waiting is no phase here, since each counts its busiest rank.
    """
    share = shape.share(ranks)
    copied = (shape.kept - shape.streamed) * shape.runs * share.rows
    return {
        "perturbation": shape.renews * start_work(shape, ranks)["perturbation"],
        "forecast": share.runs * share.held,
        "transpose": copied + 2 * _passes(shape) * share.moved,
        "observations": share.observations + 1,
        "gram": shape.summed * share.rows + share.observations + 1,
        "allreduce": 0,
        "eigenproblem": 1,
        "broadcast": 0,
        "local": _solved(shape, ranks),
        "reconstruction": shape.kept * share.rows + share.observations,
        "output": shape.written(ranks) + 1,
        "other": 1,
    }


def _passes(shape: Shape, iterations: float = 1.0) -> float:
    """How often a level is transposed in a window, one way or the other."""
    return iterations * (shape.visited + 1 + shape.streamed) + 2 * shape.renews


def _solved(shape: Shape, ranks: int) -> float:
    """The rows whose local analyses a rank solves, once they are lent out evenly."""
    solvers = min(ranks, _BORROWERS * shape.share(ranks).owners)
    return shape.config.localization.localised * shape.size / solvers


def traffic(shape: Shape, ranks: int, iterations: float = 1.0) -> dict[str, tuple[float, float]]:
    """The messages and the bytes that the busiest rank waits for in each phase.

    An exchange among all ranks counts as a message from each.
    """
    if ranks == 1:
        return {}
    share, depth, away = shape.share(ranks), math.ceil(math.log2(ranks)), 1 - 1 / ranks
    passes, matrix = _passes(shape, iterations), 8 * shape.runs**2
    updates = iterations * shape.config.localization.localised
    lent = 2 * 8 * shape.runs * shape.kept * (share.rows - _solved(shape, ranks))
    batches = min(shape.written(ranks) / BATCH_BYTES, 1)
    return {
        "transpose": (passes * share.messages, passes * 8 * share.moved),
        "observations": (updates * 2 * ranks, 0.0),
        "allreduce": (iterations * 4 * depth, iterations * 2 * away * 2 * DIGITS * matrix),
        "broadcast": (iterations * 2 * depth, iterations * depth * 2 * matrix),
        "local": (updates * (2 * depth + 3 * ranks), updates * lent),
        "output": (2 * depth + batches * 4 * ranks, away * RECORD_BYTES * share.observations),
    }


@dataclass(frozen=True)
class CostModel:
    """Seconds for each unit of work, by phase, and the mean `iterations` of a window.

    On any number of ranks, rank 0 alone spends `writing` seconds of a window's output, and
    `starting` seconds of the set-up.
    """

    rates: dict[str, float]
    iterations: float
    network: Network
    writing: float = 0.0
    starting: float = 0.0

    def seconds(self, shape: Shape, ranks: int) -> dict[str, float]:
        """The time of each phase in one window."""
        times = {name: self.rates[name] * units for name, units in work(shape, ranks).items()}
        for name, (messages, size) in traffic(shape, ranks, self.iterations).items():
            times[name] += messages * self.network.latency + size / self.network.bandwidth
        times["output"] += self.writing
        return times

    def start(self, shape: Shape, ranks: int) -> float:
        """The seconds before the first window."""
        once = start_work(shape, ranks)
        return self.starting + sum(self.rates[name] * units for name, units in once.items())


def fit(points: Sequence[Point], network: Network, spans: bool = False) -> CostModel:
    """Each phase's median rate over the `points`, for members that are whole or that `spans`."""
    alike = [point for point in points if (point.span > 1) == spans]
    # Where little is sent, the transpose is mostly a copy, which says little about messages.
    sending = [point for point in alike if point.ranks > 1]
    telling = {"forecast": alike, "perturbation": alike, "transpose": sending}
    rates = {
        name: median(_rate(point, name) for point in telling.get(name) or points)
        for name in ("setup", *work(points[0].shape, 1))
    }
    return CostModel(
        rates,
        median(point.summary.get("iterations") or 1.0 for point in points),
        network,
        median(point.alone("output") / point.summary["windows"] for point in points),
        median(point.alone("setup") for point in points),
    )


def _rate(point: Point, name: str) -> float:
    units = work(point.shape, point.ranks).get(name, 0) * point.summary["windows"]
    units += start_work(point.shape, point.ranks).get(name, 0)
    shared = point.summary["seconds_slowest_rank"].get(name, 0.0) - point.alone(name)
    return shared / units if units else 0.0
