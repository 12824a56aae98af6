"""The temperature errors of examples/ocean against its true run. Needs Veros.

python benchmarks/ocean.py CASE OUTPUT
"""

import argparse
from pathlib import Path

import h5py
import netCDF4
import numpy as np


def errors(case: Path, output: Path) -> dict[str, list[float]]:
    """RMS errors in K at each window's end, over the sea at Veros's current time level."""
    found = {"free": [], "background": [], "analysis": []}
    with netCDF4.Dataset(output / "result.nc") as result:
        for record, step in list(enumerate(result["step"][:]))[1:]:
            with h5py.File(case / "truth" / f"{step}.h5") as file:
                inside = np.s_[2:-2, 2:-2, :, file["core/tau"][()]]  # without the ghost cells
                truth = file["core/temp"][inside]
            for run, own in found.items():
                miss = result[f"temp_{run}"][record].filled(np.nan)[inside] - truth
                own.append(float(np.sqrt(np.mean(miss[truth != 0] ** 2))))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", type=Path, help="the folder that prepare.sh made")
    parser.add_argument("output", type=Path, help="the results of its run")
    for run, own in errors(**vars(parser.parse_args())).items():
        print(f"{run:10}", *(f"{error:.4f}" for error in own))
