"""How evenly ranks share a local analysis, with nine tenths of the observations in a tenth of it.

Run with `python benchmarks/balance.py`. It starts mpirun itself.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time

from common import machine, prepare

prepare()

import numpy as np  # noqa: E402

import hpc_e4dvar  # noqa: E402
from hpc_e4dvar import timing  # noqa: E402

RADIUS, MEMBERS, WINDOWS = 20, 40, 3
#: Observations for each value of the state, in a window.
DENSITY = 2


def table(size: int, path: str) -> None:
    """Draws from the climate of Lorenz-96, whose cluster moves from window to window."""
    random, count, parts = np.random.default_rng(0), DENSITY * size, []
    for window in range(WINDOWS):
        first = size * (1 + 7 * window) // 20
        dense = random.integers(first, first + size // 10, count * 9 // 10)
        index = np.r_[dense, (first + random.integers(size // 10, size, count // 10)) % size]
        value = random.normal(2.3, 3.6, len(index))
        parts.append(np.column_stack([np.full(len(index), window + 1), index, value]))
    np.savetxt(path, np.vstack(parts), "%d,%d,%.4f,5", header="step,index,value,error", comments="")


def one_run(size: int, folder: str, clock: str) -> None:
    """Rank 0 prints the seconds of each. Processor time leaves out polling for messages."""
    from mpi4py import MPI

    from hpc_e4dvar.cycle.local import LocalUpdate
    from hpc_e4dvar.parallel.mpi import MpiWorld

    spent = {"polling": 0.0, "whole": 0.0}
    now = time.perf_counter if clock == "wall" else lambda: time.thread_time() - spent["polling"]
    timing.perf_counter, timers, inside = now, [], []

    def book(owner: type, name: str, key: str) -> None:
        method = getattr(owner, name)

        def timed(self, *arguments, **keys):
            inside.append(key)
            start = now()
            result = method(self, *arguments, **keys)
            inside.pop()
            spent[key] += 0 if key in inside else now() - start
            if key == "whole":
                timers[:] = [self._timer]
            return result

        setattr(owner, name, timed)

    book(MpiWorld, "_wait", "polling")
    for name in ("compare", "prepare", "apply", "idle"):
        book(LocalUpdate, name, "whole")
    config = {
        "model": {"name": "lorenz96", "size": size},
        "window": {"steps": 1, "count": WINDOWS},
        "ensemble": {"size": MEMBERS, "spread": 1.0},
        "localization": {"radius": RADIUS},
        "observations": {"files": [f"{folder}/observations.csv"]},
    }
    comm = MPI.COMM_WORLD
    summary = hpc_e4dvar.run(config, f"{folder}/{clock}-{comm.size}").summary
    if ranks := comm.gather([timers[0].seconds()["local"], spent["whole"]]):
        seconds = summary["seconds"]
        windows = seconds["total"] - seconds["setup"] - seconds.get("checkpoint", 0)
        print(json.dumps({"ranks": ranks, "windows": windows}))
        shutil.rmtree(f"{folder}/{clock}-{comm.size}")


def launch(ranks: int, size: int, folder: str, clock: str) -> dict:
    mpirun = shutil.which("mpirun", path=f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}")
    words = [sys.executable, __file__, "--size", str(size), "--inside", folder, clock]
    done = subprocess.run(
        [mpirun, "-n", str(ranks), *words], stdout=subprocess.PIPE, check=True, timeout=900
    )
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--ranks", type=int, nargs="*", default=[8, 16])
    parser.add_argument("--repeats", type=int, default=3, help="of the wall times; the best counts")
    parser.add_argument("--inside", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        return one_run(options.size, *options.inside)
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        table(options.size, f"{folder}/observations.csv")
        print("Processor time, the slowest rank's over the mean:")
        for ranks in options.ranks:
            times = np.array(launch(ranks, options.size, folder, "processor")["ranks"])
            local, whole = times.max(axis=0) / times.mean(axis=0)
            print(
                f"  {ranks} ranks: {local:.2f} in the local analysis, and {whole:.2f} with "
                "preparing its observations and packing its messages"
            )
        runs = [
            [launch(n, options.size, folder, "wall") for n in (1, 2)]
            for _ in range(options.repeats)
        ]
        for name, seconds in (
            ("local analysis with its messages", lambda run: max(r[1] for r in run["ranks"])),
            ("whole windows", lambda run: run["windows"]),
        )[: 2 * bool(runs)]:
            one, two = (min(map(seconds, column)) for column in zip(*runs, strict=True))
            print(f"Wall time of {name}: {one:.2f} s on 1 rank, {two:.2f} s on 2, {one / two:.2f}x")


if __name__ == "__main__":
    main()
