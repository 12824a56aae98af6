"""The errors of examples/groundwater against its true aquifer. Needs flopy and MODFLOW 6.

python benchmarks/groundwater.py --seeds 1 2 3 --grids regular --couplings bmi
"""

import argparse
import runpy
import tempfile
from pathlib import Path

import netCDF4
import numpy as np

import hpc_e4dvar

BUILD = Path(__file__).resolve().parents[1] / "examples" / "groundwater" / "build.py"


def errors(case: Path, output: Path) -> dict[str, float]:
    """RMS errors over all cells: of heads every five days, and of ln K on the last day."""
    truth, found = np.load(case / "truth.npz"), {}
    with netCDF4.Dataset(output / "result.nc") as result:
        steps = result["step"][:]
        ends = np.flatnonzero((steps > 0) & (steps % 5 == 0))
        for run in ("free", "analysis"):
            head = result[f"head_{run}"][ends].reshape(len(ends), 2, -1)
            each = np.sqrt(np.mean((head - truth["head"][steps[ends] - 1]) ** 2, axis=(1, 2)))
            ratio = result[f"k_{run}"][-1].reshape(2, -1) / truth["k"]
            found[f"head {run}"] = float(each.mean())
            found[f"ln K {run}"] = float(np.sqrt(np.mean(np.log(ratio) ** 2)))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--grids", nargs="+", default=["regular", "voronoi"])
    parser.add_argument("--couplings", nargs="+", default=["external", "bmi"])
    arguments, build = parser.parse_args(), runpy.run_path(str(BUILD))["build"]
    for grid in arguments.grids:
        for seed in arguments.seeds:
            with tempfile.TemporaryDirectory() as scratch:
                build(grid, case := Path(scratch, "case"), seed)
                for name in arguments.couplings:
                    hpc_e4dvar.run(case / f"{name}.toml", case / name)
                    scores = (f"{k} {v:.3f}" for k, v in sorted(errors(case, case / name).items()))
                    print(f"{grid}, {name}, seed {seed}:", ", ".join(scores), flush=True)


if __name__ == "__main__":
    main()
