"""Small netCDF files of any layout, and `analyze` on them."""

import netCDF4
import numpy as np
from launching import load
from setups import write_table

from hpc_e4dvar.experiment.files.analyze import analyze_files


def write(path, form="NETCDF4", **variables):
    """Each variable is ("dimension ...", values) or ("dimension ...", values, attributes)."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, (dimensions, values, *attributes) in variables.items():
            values, keys = np.asarray(values), dict(*attributes)
            for dimension, length in zip(dimensions.split(), values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, None if dimension == "time" else length)
            fill = keys.pop("_FillValue", None)
            own = file.createVariable(name, values.dtype, dimensions.split(), fill_value=fill)
            own.setncatts(keys)
            own[...] = values
    return path


def read(path, name):
    with netCDF4.Dataset(path) as file:
        return file[name][...].astype(float).filled(np.nan)


def analyse(folder, names, header, rows, ensemble=(), **sections):
    """The result and the observations, in their order, for the members m*.nc in `folder`."""
    keys = {
        "ensemble": {"files": [str(folder / "m*.nc")], "variables": names, **dict(ensemble)},
        "method": {"name": "etkf"},
        "observations": {"files": [str(write_table(folder / "table.csv", header, rows))]},
    }
    result = analyze_files(keys | sections, folder / "out", overwrite=True)
    return result, load(result.directory, "observations.nc").sortby("line")
