"""Small netCDF files of members, and a model that copies them."""

import netCDF4
import numpy as np

COORDINATES = {
    "time": ([0, 6], {"units": "hours since 2001-02-28 12:00"}),
    "lat": ([-10, 0, 10], {"units": "degrees_north"}),
    "lon": ([0, 90, 180, 270], {"units": "degrees_east"}),
}
FIELD = np.arange(24.0).reshape(2, 3, 4)


def save(path, values=FIELD, *, kind="f8", form="NETCDF4", axes=COORDINATES, **attributes):
    """A file whose variable `v` stores `values` as they are, beside others that must survive."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.title = "kept"
        for name, (points, own) in axes.items():
            file.createDimension(name, len(points))
            file.createVariable(name, "f8", [name]).setncatts(own)
            file[name][:] = points
        fill = attributes.pop("_FillValue", None)
        variable = file.createVariable("v", kind, list(axes), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[...] = values
        file.createVariable("other", "i2")[...] = 7
    return path


def line(count):
    return {"x": (range(count), {})}


def save_records(
    path, form="NETCDF4", records=1, unlimited=("time",), kind="f8", clock="f8", **keys
):
    """u = 1, 2, 3 at each of `records` hours, or with no time if that is None."""
    options, order = keys.pop("options", {}), keys.pop("order", ("time", "x"))
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, length in {"time": records, "x": 3}.items():
            if length is not None:
                file.createDimension(name, None if name in unlimited else length)
        u = file.createVariable("u", kind, ("x",) if records is None else order, **options)
        u.setncatts(keys)
        if records is None:
            u[:3] = [1, 2, 3]
        elif records:
            file.createVariable("time", clock, "time").units = "hours since 2020-01-01"
            file["time"][:records] = range(records)
            values = np.tile([1.0, 2, 3], (records, 1))
            values = values if order[0] == "time" else values.T
            u[: len(values), : values.shape[1]] = values
    return path


def copier(folder, **keys):
    command = ["cp", "input.nc", "output.nc"]
    return {"command": command, "template": folder, "variables": ["u"]} | keys
