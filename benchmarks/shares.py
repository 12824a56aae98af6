"""How evenly ranks share the memory and the writing of a run with a large table. Linux only.

python benchmarks/shares.py --ranks 8 16 --observations 1000000
"""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from common import prepare

prepare()

import numpy as np  # noqa: E402

WINDOWS, STEPS = 4, 5
CONFIG = """\
seed = 1
[model]
name = "lorenz96"
size = {size}
[ensemble]
size = {members}
spread = 1.0
[window]
steps = {steps}
count = {windows}
[observations]
files = ["table.csv"]
"""


def write_case(folder: Path, count: int, size: int, members: int) -> None:
    """A Lorenz-96 run with `count` vague observations, in no order."""
    import pandas as pd

    random = np.random.default_rng(0)
    columns = {
        "step": random.integers(1, WINDOWS * STEPS + 1, count),
        "index": random.integers(size, size=count),
        "value": random.normal(2.3, 3.6, count).round(4),
        "error": 5.0,
    }
    pd.DataFrame(columns).to_csv(folder / "table.csv", index=False)
    text = CONFIG.format(size=size, members=members, steps=STEPS, windows=WINDOWS)
    (folder / "case.toml").write_text(text)


def as_rank(folder: Path) -> None:
    """Run the case, and leave this rank's figures in a file."""
    from mpi4py import MPI

    import hpc_e4dvar
    from hpc_e4dvar.parallel.mpi import MpiWorld

    alone, on_root = [0.0], MpiWorld.on_root

    def timed_on_root(world: MpiWorld, action: Callable[[], Any]) -> Any:
        def timed() -> Any:
            start = time.process_time()
            try:
                return action()
            finally:
                alone[0] += time.process_time() - start

        return on_root(world, timed)

    MpiWorld.on_root = timed_on_root  # type: ignore[method-assign, assignment]
    rank, before = MPI.COMM_WORLD.Get_rank(), _written()
    hpc_e4dvar.run(folder / "case.toml", folder / "out")
    figures = {
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "written": _written() - before,
        "seconds": time.process_time(),
        "alone": alone[0],
    }
    (folder / f"rank-{rank}.json").write_text(json.dumps(figures))


def _written() -> int:
    lines = Path("/proc/self/io").read_text().splitlines()
    return int(dict(line.split(": ") for line in lines)["wchar"])


def measure(folder: Path, ranks: int) -> str:
    """One line of results."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    words = ["mpirun", "-n", str(ranks), sys.executable, __file__, "--as-rank", str(folder)]
    subprocess.run(words, check=True, timeout=900, stdout=subprocess.DEVNULL)
    found = [json.loads((folder / f"rank-{rank}.json").read_text()) for rank in range(ranks)]
    peak, written, seconds, alone = (np.array([own[key] for own in found]) for key in found[0])
    return (
        f"{ranks:>5}{np.median(peak):>12.0f}{peak.max():>13.0f}{peak.max() / np.median(peak):>7.2f}"
        f"{written.sum() / 2**20:>13.0f}{written.max() / written.mean():>15.2f}"
        f"{seconds.sum():>13.1f}{alone.sum():>14.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--ranks", type=int, nargs="+", default=[8, 16])
    parser.add_argument("--observations", type=int, default=1_000_000)
    parser.add_argument("--size", type=int, default=200_000, help="of the state")
    parser.add_argument("--members", type=int, default=30)
    parser.add_argument("--as-rank", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.as_rank:
        return as_rank(arguments.as_rank)
    with tempfile.TemporaryDirectory() as name:
        write_case(Path(name), arguments.observations, arguments.size, arguments.members)
        measure(Path(name), 2)  # so that no rank compiles in a run that counts
        print(
            "ranks  median MiB  fullest MiB  ratio  written MiB  most over mean  processor s"
            "  in on_root s"
        )
        for ranks in arguments.ranks:
            print(measure(Path(name), ranks), flush=True)


if __name__ == "__main__":
    main()
