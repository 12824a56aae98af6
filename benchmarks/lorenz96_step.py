"""Time one Lorenz-96 step against plain NumPy: python benchmarks/lorenz96_step.py [--help]."""

import argparse
import os
import time
from collections.abc import Callable

# A forced BLAS kernel would not be the one that users get. NumPy reads these as it loads.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)

import numpy as np
from llvmlite.binding import get_host_cpu_name

from hpc_e4dvar.models.lorenz96.model import Lorenz96


def numpy_step(x: np.ndarray, forcing: float, dt: float) -> np.ndarray:
    """RK4 as it is usually written, on the whole (members, size) array."""

    def tendency(x: np.ndarray) -> np.ndarray:
        return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + forcing

    k1 = tendency(x)
    k2 = tendency(x + dt / 2 * k1)
    k3 = tendency(x + dt / 2 * k2)
    k4 = tendency(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def best_seconds(work: Callable[[], object], repeats: int, calls: int) -> float:
    """The least CPU time per call over `repeats` batches of `calls`."""
    batches = []
    for _ in range(repeats):
        start = time.process_time()
        for _ in range(calls):
            work()
        batches.append(time.process_time() - start)
    return min(batches) / calls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10**6)
    parser.add_argument("--members", type=int, default=64, help="the defaults need about 4 GB")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()

    model = Lorenz96(size=args.size)
    states = np.random.default_rng(0).normal(0, 0.1, (args.members, args.size))
    states += model.initial_state()
    expected = numpy_step(states[-1:], model.forcing, model.time_step)
    model.advance(states, 0, 1)
    difference = np.abs(states[-1:] - expected).max()

    timing = args.repeats, max(1, 10**7 // states.size)
    plain = best_seconds(lambda: numpy_step(states, model.forcing, model.time_step), *timing)
    single = best_seconds(lambda: model.advance(states, 0, 1), *timing)
    several = best_seconds(lambda: model.advance(states, 0, 8), *timing) / 8
    print(f"{args.size:,} values x {args.members} members on {get_host_cpu_name()}, CPU s per step")
    print(f"NumPy                   {plain:.3g}")
    print(f"kernel, 1 step a call   {single:.3g}  ({plain / single:.1f} times faster)")
    print(f"kernel, 8 steps a call  {several:.3g}  ({plain / several:.1f} times faster)")
    print(f"largest difference      {difference:.3g}")


if __name__ == "__main__":
    main()
