"""What the driver adds to an external program whose launch takes a second, with a 100 MB restart.

python benchmarks/external.py [--levels 1 20 80] [--format netcdf hdf5 raw]

The program copies its restart file, of 25 fields with 20 levels each, waits out its second, and
logs how long it took. All else after start-up is the driver's: files, processes, the analysis,
output and checkpoints.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from common import machine, prepare

FIELDS, LEVELS, PLANE = 25, 20, {"y": 125, "x": 200}
PROGRAM = """
import shutil, sys, time
start = time.perf_counter() - time.process_time()  # with the start of Python
shutil.copyfile("start", "end")
time.sleep(max(float(sys.argv[1]) - (time.perf_counter() - start), 0))
print(time.perf_counter() - start, file=open(sys.argv[2], "a"))
"""


def write_restart(path: Path, form: str, levels: int) -> dict:
    """The restart file, whose last `levels` are analysed. Returns the `[fields]` that hold them."""
    import h5py
    import netCDF4
    import numpy as np

    def split(name: str, count: int) -> dict[str, int]:
        return {f"{name}{n}": min(LEVELS, count - n) for n in range(0, count, LEVELS)}

    analysed = split("field", levels)
    depths = split("hidden", FIELDS * LEVELS - levels) | analysed
    values = np.random.default_rng(0).standard_normal((LEVELS, *PLANE.values()))
    if form == "raw":
        path.write_bytes(values.tobytes() * FIELDS)
        offset = values[0].nbytes * (FIELDS * LEVELS - levels)
        return {"field": {"dtype": "<f8", "shape": {"z": levels} | PLANE, "offset": offset}}
    if form == "hdf5":
        with h5py.File(path, "w") as file:
            file.update({name: values[:depth] for name, depth in depths.items()})
    else:
        with netCDF4.Dataset(path, "w") as file:
            for name, length in ({f"z{own}": own for own in depths.values()} | PLANE).items():
                file.createDimension(name, length)
            for name, depth in depths.items():
                file.createVariable(name, "f8", [f"z{depth}", *PLANE])[:] = values[:depth]
    return {name: {} for name in analysed}


def measure(folder: Path, form: str, levels: int, options: argparse.Namespace) -> None:
    """Run one experiment, and print the driver's time over the program's."""
    import hpc_e4dvar

    (template := folder / "template").mkdir()
    fields = write_restart(template / "start", form, levels)
    steps = range(1, options.windows + 1)
    rows = "".join(f"{step},{index},0,1\n" for step in steps for index in range(0, 25_000, 25))
    (folder / "table.csv").write_text(f"step,index,value,error\n{rows}")
    words = sys.executable, "-I", "-S", "-c", PROGRAM, options.seconds, str(folder / "log")
    model = {"name": "external", "template": str(template), "workspace": str(folder / "work")}
    model |= {"command": list(words), "input": "start", "output": "end", "carry": {"end": "start"}}
    case = {
        "model": model | {"variables": list(fields)},
        "fields": fields,
        "window": {"steps": 1, "count": options.windows},
        "ensemble": {"size": options.members, "spread": 1.0},
        "observations": {"files": [str(folder / "table.csv")]},
    }
    start = time.process_time()
    seconds = hpc_e4dvar.run(case, folder / "out").summary["seconds"]
    worked = time.process_time() - start
    own = list(map(float, (folder / "log").read_text().split()))
    added = seconds["total"] - seconds["setup"] - sum(own)
    parts = {"launching": seconds["forecast"] - sum(own), "checkpoints": seconds["checkpoint"]}
    parts["analysis and output"] = added - sum(parts.values())
    print(
        f"{form}, {levels / 5:g} MB analysed, {len(own)} launches of "
        f"{sum(own) / len(own):.2f} s: the driver adds {added / sum(own):.1%} "
        f"({', '.join(f'{name} {part / sum(own):.1%}' for name, part in parts.items())}). "
        f"Its processor time, start-up included, is {worked / sum(own):.1%}"
    )
    if options.phases:
        print({name: round(value, 2) for name, value in seconds.items() if value >= 0.01})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--levels", type=int, nargs="+", default=[1, 20, 80], help="analysed")
    parser.add_argument(
        "--format", nargs="+", choices=["netcdf", "hdf5", "raw"], default=["netcdf"]
    )
    parser.add_argument("--members", type=int, default=8)
    parser.add_argument("--windows", type=int, default=10)
    parser.add_argument("--seconds", type=float, default=1.0, help="of a launch")
    parser.add_argument("--phases", action="store_true", help="show the seconds of each phase")
    options = parser.parse_args()
    prepare()
    print(machine())
    for form in options.format:
        for levels in options.levels:
            with tempfile.TemporaryDirectory() as folder:
                measure(Path(folder), form, levels, options)


if __name__ == "__main__":
    main()
