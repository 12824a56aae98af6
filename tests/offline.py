"""A case for `analyze` on member files, and reading what it writes."""

import netCDF4
import numpy as np
import tomli_w
from launching import load
from member_files import save
from setups import write_table

from hpc_e4dvar.experiment.files.analyze import analyze_files

MEMBERS = np.random.default_rng(1).normal(10, 1, (5, 2, 3, 4))
HEADER = "time,lat,lon,value,error"
ROWS = [("2001-02-28 13:30", 5, -45, 11.0, 0.5), ("2001-02-28 18:00", 0, 90, 9.0, 0.25)]


def simulated(members):
    """The members at ROWS."""
    corners = members[:, :, 1:, [3, 0]].mean(axis=(2, 3))
    return np.column_stack([corners @ [0.75, 0.25], members[:, 1, 1, 1]])


def case(folder, members=MEMBERS, rows=ROWS, header=HEADER, **options):
    for number, member in enumerate(members):
        save(folder / f"m{number}.nc", member, **options)
    write_table(folder / "table.csv", header, rows)
    keys = {
        "ensemble": {"files": ["m*.nc"], "variables": ["v"]},
        "method": {"name": "etkf"},
        "observations": {"files": ["table.csv"]},
    }
    (folder / "case.toml").write_text(tomli_w.dumps(keys))
    return folder / "case.toml"


def values(files, name="v"):
    def one(path):
        with netCDF4.Dataset(path) as file:
            return file[name][:].astype(float).filled(np.nan)

    return np.array([one(path) for path in sorted(files)])


def analysed(config, overrides=None):
    """The analysed members, observations.nc in the table's order, and the summary."""
    result = analyze_files(config, config.parent / "out", overrides=overrides, overwrite=True)
    observations = load(result.directory, "observations.nc").sortby("line")
    return values(result.directory.glob("analysis/*.nc")), observations, result.summary
