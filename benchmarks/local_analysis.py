"""Time the localised `hpc_e4dvar.analyze` against one NumPy eigendecomposition for each point.

The problem is a square grid with every second point observed in each direction, and the local
ETKF with a Gaspari–Cohn radius of 10 points. The timing covers the whole call: checks, exchange
between ranks, search, solution and ensemble update. The baseline is given its neighbours for
free, runs on a sample of the points, and also serves as a check of the result.

    python benchmarks/local_analysis.py
    python benchmarks/local_analysis.py --scaling
    mpirun -n 2 python benchmarks/local_analysis.py
"""

import argparse
import math
import resource
import sys
import time
import tracemalloc

from common import best, machine, prepare

prepare()

import numpy as np  # noqa: E402
from scipy.spatial import cKDTree  # noqa: E402

import hpc_e4dvar  # noqa: E402
from hpc_e4dvar.parallel.connect import connect  # noqa: E402
from hpc_e4dvar.parallel.world import World  # noqa: E402

SAMPLE, BATCH = 4096, 128


class Problem:
    """This rank's share of the members, and all coordinates and observations."""

    def __init__(
        self, side: int, options: argparse.Namespace, world: World, comm: object = None
    ) -> None:
        self.options, self.world, self.comm = options, world, comm
        self.coords = np.indices((side, side), dtype=float).reshape(2, -1).T.copy()
        self.sites = np.flatnonzero((self.coords % 2 == 0).all(axis=1))
        rng = np.random.default_rng(0)
        self.observed = math.hypot(1, options.error) * rng.standard_normal(len(self.sites))
        self.own = np.array_split(np.arange(options.members), world.size)[world.rank]
        self.members = np.empty((len(self.own), 1, len(self.coords)))
        self.reset()
        self.predicted = self.members[:, 0].take(self.sites, axis=1)
        self.localization = hpc_e4dvar.Localization(
            options.radius, self.coords, self.coords[self.sites]
        )

    def draw(self, member: int) -> np.ndarray:
        return np.random.default_rng([1, member]).standard_normal(len(self.coords))

    def reset(self) -> None:
        for place, member in enumerate(self.own):
            self.members[place, 0] = self.draw(member)
        self.world.allgather(None)

    def analyze(self) -> None:
        hpc_e4dvar.analyze(
            self.members,
            self.predicted,
            self.observed,
            self.options.error,
            method="etkf",
            comm=self.comm,
            overwrite=True,
            localization=self.localization,
        )
        self.world.allgather(None)

    def measure(self) -> tuple[float, float]:
        """Seconds, and the most MiB that any rank holds in members, predictions and work arrays."""
        self.analyze()
        self.reset()
        tracemalloc.start()
        self.analyze()
        held = tracemalloc.get_traced_memory()[1] + self.members.nbytes + self.predicted.nbytes
        tracemalloc.stop()
        seconds = best(self.analyze, self.options.repeats, self.reset)
        return seconds, max(self.world.allgather(held)) / 2**20


def speedups(shared: Problem) -> tuple[float, float]:
    """The gain of all ranks over rank 0 alone, and the most that the machine allows.

    That ceiling comes from every rank solving a whole problem of its own at the same time, with no
    messages. The three are timed in turns, and each ratio is the median over the rounds.
    """
    from hpc_e4dvar.parallel.mpi import MPI

    world, options = shared.world, shared.options
    alone = Problem(options.side, options, World(), MPI.COMM_SELF)
    ratios = []
    for _ in range(3 * options.repeats):
        one = best(alone.analyze, 1, alone.reset) if world.is_root else 0.0
        ended = MPI.COMM_WORLD.Ibarrier()
        while not ended.Test():
            time.sleep(0.02)
        together = best(shared.analyze, 1, shared.reset)
        apart = max(world.allgather(best(alone.analyze, 1, alone.reset)))
        ratios.append((one / together, world.size * one / apart))
    return tuple(np.median(ratios, axis=0))


def gaspari_cohn(z: np.ndarray) -> np.ndarray:
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = (2 - z) ** 4 * (z * z + 2 * z - 0.5) / (12 * np.maximum(z, 1))
    return np.where(z < 1, near, far)


def baseline(problem: Problem) -> tuple[float, float]:
    """Seconds for each point by batched `eigh`, and its largest difference from the analysis."""
    options, size = problem.options, len(problem.coords)
    points = np.arange(0, size, max(size // SAMPLE, 1))
    ensemble = np.stack([problem.draw(member) for member in range(options.members)], axis=1)
    mean, scale = ensemble.mean(axis=1), math.sqrt(options.members - 1)
    departures = (ensemble - mean[:, None]) / scale
    responses = departures[problem.sites] / options.error
    innovation = (problem.observed - mean[problem.sites]) / options.error

    tree, places = cKDTree(problem.coords[problem.sites]), problem.coords[points]
    most = tree.query_ball_point(places, options.radius, return_length=True).max()
    distances, found = tree.query(places, range(1, most + 1))
    roots = np.sqrt(gaspari_cohn(np.minimum(2 * distances / options.radius, 2)))
    analysis = np.empty((len(points), options.members))

    def solve() -> None:
        for start in range(0, len(points), BATCH):
            part = slice(start, start + BATCH)
            z = roots[part, :, None] * responses[found[part]]
            eigenvalues, basis = np.linalg.eigh(z.mT @ z)
            b = (roots[part] * innovation[found[part]])[:, None] @ z @ basis
            v = departures[points[part], None] @ basis
            centre = mean[points[part]] + (v[:, 0] * b[:, 0] / (1 + eigenvalues)).sum(axis=1)
            spread = (v / np.sqrt(1 + eigenvalues[:, None])) @ basis.mT
            analysis[part] = centre[:, None] + scale * spread[:, 0]

    seconds = best(solve, options.repeats)
    difference = abs(analysis.T[problem.own] - problem.members[:, 0, points]).max()
    return seconds / len(points), difference


def resident() -> float:
    """This process's peak resident memory so far, in MiB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=320, help="points along each side")
    parser.add_argument("--members", type=int, default=40)
    parser.add_argument("--radius", type=float, default=10.0)
    parser.add_argument("--error", type=float, default=1.0, help="in units of the spread")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scaling", action="store_true", help="also run ten times the points")
    options = parser.parse_args()

    with connect(None) as world:
        say = print if world.rank == 0 else lambda text: None
        say(f"{machine()}; ranks: {world.size}, members: {options.members}")

        def run(side: int) -> tuple[Problem, float, float]:
            problem = Problem(side, options, world)
            seconds, memory = problem.measure()
            say(
                f"analyze, {side} x {side} points, {len(problem.sites)} observations: "
                f"{seconds:.3f} s, {seconds / side**2 * 1e6:.2f} µs a point; for each rank "
                f"{memory:.0f} MiB of arrays, {max(world.allgather(resident())):.0f} MiB resident"
            )
            return problem, seconds, memory

        problem, seconds, memory = run(options.side)
        if options.scaling:
            _, longer, more = run(round(options.side * math.sqrt(10)))
            say(
                f"ten times the points: {longer / seconds:.1f} x time, {more / memory:.1f} x arrays"
            )
        if world.size > 1:
            gain, ceiling = speedups(problem)
            say(f"{world.size} ranks are {gain:.2f} times as fast as one")
            say(f"with no messages, this machine's cores give {ceiling:.2f}")
        if world.rank == 0:
            each, difference = baseline(problem)
            ratio = each * options.side**2 / seconds
            say(f"batched eigh on one core, no search: {each * 1e6:.1f} µs a point")
            say(f"analyze is {ratio:.1f} times as fast; largest difference {difference:.1e}")


if __name__ == "__main__":
    main()
