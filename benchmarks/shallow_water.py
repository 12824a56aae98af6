"""Time the shallow-water model and its derivatives: python benchmarks/shallow_water.py [--help]."""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path

from common import best, machine, prepare


def measure(name: str, work: Callable[[], object], repeats: int) -> tuple[float, float]:
    """Print a row of the table, and return the least wall and CPU seconds of a call."""
    cpu, wall = [], []

    def counted() -> None:
        start = time.process_time(), time.perf_counter()
        work()
        cpu.append(time.process_time() - start[0])
        wall.append(time.perf_counter() - start[1])

    counted()
    first, _ = cpu.pop(), wall.pop()
    seconds = best(counted, repeats)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    mib = peak / (2**20 if sys.platform == "darwin" else 2**10)
    cores = sum(cpu) / sum(wall)
    print(
        f"{name:15}{first:12.2f}{seconds:9.3f}{min(cpu):9.3f}{cores:10.2f}{mib:10.0f}", flush=True
    )
    return seconds, min(cpu)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resolution", type=float, default=2.5)
    parser.add_argument("--field", type=Path, help="a netCDF file to start from")
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--all", action="store_true", help="add the tangent and second adjoint")
    args = parser.parse_args()

    prepare()
    import numpy as np

    from hpc_e4dvar.models.shallow_water import ShallowWater

    model = ShallowWater(resolution=args.resolution, field=args.field)
    state, count = model.initial_state(), round(args.hours * 3600 / model.step_seconds)
    noise = np.random.default_rng(0).normal(size=(2, model.size))
    change, sensitivity = model.correlate(noise)

    print(f"{machine()}\n{model.size:,} values, {count} steps of {model.step_seconds:g} s")
    print(f"{'':15}{'first, CPU s':>12}{'wall s':>9}{'CPU s':>9}{'CPU/wall':>10}{'peak MiB':>10}")
    measure("perturbation", lambda: model.correlate(noise[:1]), args.repeats)
    forecast = measure("forecast", lambda: model.advance(state[None], 0, count), args.repeats)
    # The adjoint makes its own forward run, so it is the whole of a gradient.
    gradient = measure(
        "gradient", lambda: model.adjoint(state, sensitivity, 0, count), args.repeats
    )
    if args.all:
        measure("tangent", lambda: model.tangent(state, change, 0, count), args.repeats)
        measure(
            "second adjoint",
            lambda: model.second_adjoint(state, change, sensitivity, 0, count),
            args.repeats,
        )
    wall, cpu = np.divide(gradient, forecast)
    print(f"A gradient costs {wall:.1f} forecasts in wall time and {cpu:.1f} in CPU time.")


if __name__ == "__main__":
    main()
