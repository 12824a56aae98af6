"""Kills, the cost of checkpoints, and memory and output over a long run.

python benchmarks/restarts.py [kills] [overhead] [long]
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path

from common import machine, prepare

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

OVERHEAD_CASES = ("soil", "lorenz96", "soil-grid", "lorenz96-large")


def kills(folder: Path, options: argparse.Namespace) -> None:
    """SIGKILL at seeded random moments, each resumed on 1, 2 or 3 ranks."""
    from restarting import survive_kills

    caught = survive_kills(folder, options.kills)
    print(
        f"{caught['kills']} kills over {caught['windows']} windows, {caught['checkpoint']} during "
        f"a checkpoint and {caught['result']} during a netCDF file: same bits as an unbroken run"
    )


def overhead(folder: Path, options: argparse.Namespace) -> None:
    """The share of a run's time that checkpoints take, at default settings."""
    from launching import command

    for case in options.cases:
        done = command("run", case, "-o", folder / case, limit=1800)
        if done.returncode:
            sys.exit(done.stderr)
        seconds = json.loads((folder / case / "summary.json").read_text())["seconds"]
        saving, total = seconds["checkpoint"], seconds["total"]
        print(f"{case:15} checkpoints {saving:.3f} s of {total:.1f} s, {saving / total:.1%}")


def long(folder: Path, options: argparse.Namespace) -> None:
    """Resident memory, and the processor time of a window's output, in each tenth of a run."""
    import hpc_e4dvar
    from hpc_e4dvar.experiment.results import Results

    flush, spent, shown = Results.flush, 0.0, 0

    def watched(results: Results) -> None:
        nonlocal spent, shown
        start = time.process_time()
        flush(results)
        spent += time.process_time() - start
        done = results.journal.count("window")
        if 10 * done // options.windows > 10 * shown // options.windows:
            each = spent / (done - shown)
            kib = int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0])
            print(f"window {done:6}  {kib / 1024:6.1f} MiB  output {each * 1e6:4.0f} µs")
            spent, shown = 0.0, done

    Results.flush = watched
    changes = {"window.count": options.windows, "ensemble.size": 20, "method.modes": 15}
    summary = hpc_e4dvar.run("lorenz96", folder, overrides=changes).summary
    Results.flush = flush
    seconds = summary["seconds"]
    print(
        f"peak with the final write {summary['peak_memory_bytes'] / 2**20:.0f} MiB, checkpoints "
        f"{seconds['checkpoint'] / seconds['total']:.1%} of {seconds['total']:.0f} s"
    )


def main() -> None:
    parts = {part.__name__: part for part in (long, overhead, kills)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--windows", type=int, default=10_000)
    parser.add_argument("--cases", nargs="+", default=OVERHEAD_CASES)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part '{min(unknown)}'")
    prepare()
    print(machine())
    for name in options.parts or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), options)


if __name__ == "__main__":
    main()
