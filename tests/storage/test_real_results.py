"""An analysis on a real grid gives results that follow CF, and a report with a map."""

import shutil

import netCDF4
import numpy as np
import pytest
from cf import assert_conforms
from launching import load
from numpy.testing import assert_allclose
from setups import write_table

from hpc_e4dvar.experiment.files.analyze import analyze_files
from hpc_e4dvar.report import write_report


@pytest.mark.long
@pytest.mark.parametrize(
    ("file", "name", "mesh"),
    [
        ("wrf_mercator.nc", "T2", None),
        ("roms_his.nc", "temp", None),
        ("nemo_T.nc", "toce", None),
        ("rotated_pole.nc", "air_pressure_at_sea_level", None),
        ("fesom_ugrid_sst.nc", "sst", "fesom_ugrid_mesh.nc"),
    ],
)
def test_real_grids(data, tmp_path, file, name, mesh):
    for number in range(3):
        path = shutil.copyfile(data / "grids" / file, tmp_path / f"m{number}.nc")
        with netCDF4.Dataset(path, "r+") as member:
            first = float(member[name][:].flat[30])
            member[name][:] = member[name][:] + number - 1
    table = write_table(tmp_path / "o.csv", "step,index,value,error", [(0, 30, first + 2, 1)])
    keys = {
        "ensemble": {"files": [str(tmp_path / "m*.nc")], "variables": [name]},
        "observations": {"files": [str(table)]},
    } | ({"fields": {"*": {"mesh": str(data / "grids" / mesh)}}} if mesh else {})
    assert_conforms(out := analyze_files(keys, tmp_path / "out").directory)
    result = load(out)
    # With spread and error both 1, the analysis goes half the way.
    increment = result[f"{name}_analysis"] - result[f"{name}_background"]
    assert_allclose(increment.values.flat[30], 1, atol=0.02)
    longitude = increment.longitude.broadcast_like(increment).transpose(*increment.dims)
    assert np.array_equal(load(out, "observations.nc").longitude, [longitude.values.flat[30]])
    write_report(out)
    assert (out / "state-1.png").exists()
