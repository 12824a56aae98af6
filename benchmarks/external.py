"""What the driver adds to an external program whose launch takes a second, with a 100 MB restart.

python benchmarks/external.py [--analysed 1 4] [--format netcdf hdf5 raw]

The program copies its restart file of 25 fields, waits out its second, and logs how long it took.
All else after start-up is the driver's: files, processes, the analysis, output and checkpoints.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from common import machine, prepare

FIELDS, SHAPE = 25, {"z": 20, "y": 125, "x": 200}
PROGRAM = """
import shutil, sys, time
start = time.perf_counter()
shutil.copyfile("start", "end")
time.sleep(max(float(sys.argv[1]) - (time.perf_counter() - start), 0))
print(time.perf_counter() - start, file=open(sys.argv[2], "a"))
"""


def write_restart(path: Path, form: str, analysed: list[str]) -> dict:
    """The restart file, in which the `analysed` fields come last. Returns their `[fields]`."""
    import h5py
    import netCDF4
    import numpy as np

    names = [f"hidden{number}" for number in range(FIELDS - len(analysed))] + analysed
    values = np.random.default_rng(0).standard_normal(tuple(SHAPE.values()))
    if form == "raw":
        path.write_bytes(values.tobytes() * FIELDS)
        shape = SHAPE | {"z": SHAPE["z"] * len(analysed)}
        offset = values.nbytes * (FIELDS - len(analysed))
        return {analysed[0]: {"dtype": "<f8", "shape": shape, "offset": offset}}
    if form == "hdf5":
        with h5py.File(path, "w") as file:
            file.update(dict.fromkeys(names, values))
        return {name: {"shape": SHAPE} for name in analysed}
    with netCDF4.Dataset(path, "w") as file:
        for name, length in SHAPE.items():
            file.createDimension(name, length)
        for name in names:
            file.createVariable(name, "f8", list(SHAPE))[:] = values
    return {name: {} for name in analysed}


def measure(folder: Path, form: str, count: int, options: argparse.Namespace) -> None:
    """Run one experiment, and print the driver's time over the program's."""
    import hpc_e4dvar

    (template := folder / "template").mkdir()
    fields = write_restart(template / "start", form, [f"field{n}" for n in range(count)])
    steps = range(1, options.windows + 1)
    rows = "".join(f"{step},{index},0,1\n" for step in steps for index in range(0, 500_000, 500))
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
        f"{form:7}{count:2} of {FIELDS} fields analysed, {len(own)} launches of "
        f"{sum(own) / len(own):.2f} s: the driver adds {added / sum(own):.1%} "
        f"({', '.join(f'{name} {part / sum(own):.1%}' for name, part in parts.items())}). "
        f"Its processor time, start-up included, is {worked / sum(own):.1%}"
    )
    if options.phases:
        print({name: round(value, 2) for name, value in seconds.items() if value >= 0.01})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--analysed", type=int, nargs="+", default=[1, 4], help="fields of 4 MB")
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
        for count in options.analysed:
            with tempfile.TemporaryDirectory() as folder:
                measure(Path(folder), form, count, options)


if __name__ == "__main__":
    main()
