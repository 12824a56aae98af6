"""Large runs: time and memory for a tenfold state, and one transposition of over 2 GiB.

    python benchmarks/large.py runs         10⁶ and 10⁷ values with 64 members; about 13 GiB
    python benchmarks/large.py transpose    on 2 ranks; about 9 GiB in all

The runs are global POD analyses of Lorenz-96, with every 100th value observed. They measure cost
only: a global analysis cannot follow a state of this size.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import machine, prepare

MEMBERS = 64
SETTINGS = {
    "ensemble.size": MEMBERS,
    "localization.radius": "none",
    "twin.stride": 100,
    "window.count": 2,
}
#: 32 members × half of the rows × 8 bytes go each way, which is 2.15 GiB.
TRANSPOSED_SIZE = 18_000_000


def run(size: int, scratch: str | None) -> dict:
    """The summary of a run in a process of its own, whose files are then removed."""
    words = [sys.executable, "-m", "hpc_e4dvar", "run", "lorenz96-large"]
    for key, value in {**SETTINGS, "model.size": size}.items():
        words += ["--set", f"{key}={value}"]
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        done = subprocess.run([*words, "-o", folder], capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"The run on {size:,} values ended with {done.returncode}:\n{done.stderr}")
        return json.loads((Path(folder) / "summary.json").read_text())


def runs(size: int, scratch: str | None) -> None:
    print(machine())
    run(1000, scratch)  # compiles the model
    costs = []
    for values in (size // 10, size):
        summary = run(values, scratch)
        seconds, memory = summary["seconds"], summary["peak_memory_bytes"]
        total = seconds.pop("total")
        costs.append((total, total - seconds["setup"], memory))
        phases = ", ".join(f"{name} {s:.1f}" for name, s in seconds.items() if s > 0.02 * total)
        print(f"{values:>12,} values: {total:.1f} s, {memory / 2**30:.2f} GiB ({phases})")
    whole, windows, memory = (large / small for small, large in zip(*costs, strict=True))
    print(f"ratios: time {whole:.1f}, time without set-up {windows:.1f}, memory {memory:.1f}")


def transpose(size: int) -> None:
    """Every value is its own position in the ensemble, so each is checked, there and back."""
    import numpy as np

    from hpc_e4dvar.parallel.connect import connect
    from hpc_e4dvar.parallel.launch import launched_size
    from hpc_e4dvar.parallel.layout import MemberLayout
    from hpc_e4dvar.parallel.transpose import Transposer
    from hpc_e4dvar.studies.scale.launch import find_launcher
    from hpc_e4dvar.timing import peak_memory

    if launched_size() == 1:
        words = [sys.executable, __file__, "transpose", "--size", str(size)]
        sys.exit(subprocess.call([*find_launcher(None), "-n", "2", *words]))
    with connect() as world:
        layout = MemberLayout([MEMBERS // world.size] * world.size, world.rank)
        transposer, row = Transposer(world, layout, size), np.arange(size, dtype=float)
        held = np.add.outer(size * np.array(layout.own, float), row)[:, None]
        starts, wrong, seen = size * np.arange(layout.total)[:, None], 0, 0
        before, start = world.bytes_sent, time.perf_counter()
        for rows, block in transposer.blocks(held):
            wrong += np.count_nonzero(block[:, 0] != starts + row[rows])
            seen += block.size
        seconds, sent = time.perf_counter() - start, world.bytes_sent - before
        for rows, block in transposer.blocks(held, read=False, write=True):
            block[:, 0] = -1 - (starts + row[rows])
        for member, values in zip(layout.own, held[:, 0], strict=True):
            wrong += np.count_nonzero(values != -1 - (member * size + row))
        wrong, seen = world.sum(np.array([wrong, seen], np.int64)).tolist()
        found = world.gather((sent, peak_memory()))
    for rank, (sent, memory) in enumerate(found):
        print(f"rank {rank} sent {sent / 2**30:.3f} GiB, and held {memory / 2**30:.2f} GiB")
    if world.is_root:
        print(f"{seen:,} values arrived and were checked in {seconds:.1f} s")
        print(f"{wrong:,} were wrong, there or on the way back")
    sys.exit(wrong > 0 or seen != layout.total * size)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=("runs", "transpose"))
    parser.add_argument("--size", type=int, help="values in the largest state")
    parser.add_argument("--scratch", help="a folder with 10 GiB free, for the runs' files")
    arguments = parser.parse_args()
    prepare()
    if arguments.part == "runs":
        runs(arguments.size or 10**7, arguments.scratch)
    else:
        transpose(arguments.size or TRANSPOSED_SIZE)


if __name__ == "__main__":
    main()
