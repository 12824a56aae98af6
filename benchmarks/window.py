"""`run soil-grid` with 10⁶ values on 1 and 2 ranks: time per window, and peak memory.

Arguments are passed on to `run`, as in `--set localization=none`.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from common import machine, prepare

WINDOWS = 3
#: With default output, a window of a large state keeps its first and last levels.
LEVELS_KEPT = 2


def run(ranks: int, columns: int) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)]
        words = ["-m", "hpc_e4dvar", "run", "soil-grid", "-o", folder, *sys.argv[1:]]
        keys = ["--set", f"model.columns={columns}", "--set", f"window.count={WINDOWS}"]
        subprocess.run([*launcher, sys.executable, *words, *keys], check=True, capture_output=True)
        return json.loads((Path(folder) / "summary.json").read_text())


def main() -> None:
    prepare()
    print(machine())
    run(1, 4)  # compiles the kernels
    times = {}
    for ranks in (1, 2):
        summary = run(ranks, 100_000)
        seconds = summary["seconds"]
        times[ranks] = (seconds["total"] - seconds["setup"]) / WINDOWS
        share = 8 * summary["size"] * summary["members"] * LEVELS_KEPT / ranks
        peak = summary["peak_memory_bytes"]
        print(f"{ranks} rank(s): {times[ranks]:.2f} s a window, output included")
        print("  " + ", ".join(f"{name} {value:.2f}" for name, value in seconds.items()))
        print(
            f"  peak {peak / 1e6:.0f} MB = {peak / (1.3 * share + 4e8):.2f} of 1.3 × share + 400 MB"
        )
    print(f"2 ranks over 1: {times[1] / times[2]:.2f}")


if __name__ == "__main__":
    main()
