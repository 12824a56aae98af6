"""What CF's `cell_methods` and `bounds` say of a variable's time."""

import re

import netCDF4

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.dataset import attribute

_ENTRY = re.compile(r"((?:\w+\s*:\s*)+)(\w+)\b(?!\s*:)(\s+(?:within|over)\s+(?:days|years))?")


def time_method(value: netCDF4.Variable, time: netCDF4.Variable | None) -> str:
    """Such as "mean", or "minimum within days, mean over days". It is "point" if none is given."""
    names = {"time", *(() if time is None else (time.name.lower(),))}
    text = re.sub(r"\([^)]*\)", " ", attribute(value, "cell_methods")).lower()
    methods = [
        method + extent
        for axes, method, extent in _ENTRY.findall(text)
        if names.intersection(re.findall(r"\w+", axes)) and method != "point"
    ]
    return ", ".join(dict.fromkeys(methods)) or "point"


def time_bounds(source: str, time: netCDF4.Variable | None) -> netCDF4.Variable | None:
    """The variable with each time's two bounds, if the file has it."""
    name = attribute(time, "bounds") or attribute(time, "climatology")
    if time is None or (bounds := time.group().variables.get(name)) is None:
        return None
    if bounds.shape != (*time.shape, 2):
        raise InputError(
            f"{source}: '{name}' must have two bounds for each value of '{time.name}'. Correct it, "
            "or give a length and a stamp in observations.interval."
        )
    return bounds
