"""Who writes the results, and what rank 0 does alone for them, with a table of observations.

python benchmarks/output.py [--ranks 8 16] [--observations 1000000]

Nine tenths of the observations lie in a tenth of the domain, and a fifth of them after the run.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import machine, prepare


def write_table(path: Path, options: argparse.Namespace) -> None:
    import numpy as np

    random, count = np.random.default_rng(0), options.observations
    reach = np.where(random.random(count) < 0.9, options.size // 10, options.size)
    steps, indices = random.integers(1, 11, count), random.integers(reach)
    table = np.column_stack([steps, indices, random.normal(2, 4, count), np.full(count, 30)])
    np.savetxt(path, table, "%d,%d,%.3f,%d", header="step,index,value,error", comments="")


def measure(folder: Path, options: argparse.Namespace) -> None:
    from mpi4py import MPI

    import hpc_e4dvar
    from hpc_e4dvar.experiment.results import Results
    from hpc_e4dvar.parallel.mpi import MpiWorld

    written, alone, writing, pwrite, on_root = 0, 0.0, 0, os.pwrite, MpiWorld.on_root

    def counted(descriptor, data, offset):
        nonlocal written
        written += (done := pwrite(descriptor, data, offset))
        return done

    def timed(world, action):
        def act():
            nonlocal alone
            start, result = time.process_time(), action()
            alone += (time.process_time() - start) * writing
            return result

        return on_root(world, act)

    def marked(method):
        def call(*given, **named):
            nonlocal writing
            writing = 1
            method(*given, **named)
            writing = 0

        return call

    os.pwrite, MpiWorld.on_root = counted, timed
    Results.flush, Results.publish = marked(Results.flush), marked(Results.publish)
    keys = {
        "model": {"name": "lorenz96", "size": options.size},
        "window": {"steps": 2, "count": 4},
        "method": {"name": "etkf"},
        "ensemble": {"size": 16, "spread": 1.0},
        "observations": {"files": [folder / "table.csv"]},
    }
    hpc_e4dvar.run(keys, folder / "out", overwrite=True)
    if ranks := MPI.COMM_WORLD.gather((written, time.process_time())):
        counts, seconds = zip(*ranks, strict=True)
        size = sum(path.stat().st_size for path in folder.glob("out/*.nc"))
        print(
            f"{len(ranks)} ranks wrote {sum(counts) / size:.3f} times the files' {size / 1e6:.0f} "
            f"MB, the busiest {max(counts) * len(ranks) / sum(counts):.2f} times its share; rank 0 "
            f"alone took {alone:.3f} of {sum(seconds):.1f} processor seconds"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[8, 16])
    parser.add_argument("--observations", type=int, default=1_000_000)
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    prepare()
    if options.inside:
        measure(options.inside, options)
        return
    print(machine(), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        write_table(Path(folder, "table.csv"), options)
        for ranks in options.ranks:
            launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)]
            words = [sys.executable, __file__, "--size", str(options.size), "--inside", folder]
            subprocess.run([*launcher, *words], check=True, timeout=1800)


if __name__ == "__main__":
    main()
