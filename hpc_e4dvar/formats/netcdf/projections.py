"""From the coordinates of a CF `grid_mapping` to longitude and latitude."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.dataset import attribute
from hpc_e4dvar.formats.stated import Stated
from hpc_e4dvar.grid.units import conversion


def mapping_of(variables: Mapping[str, Any], *owners: Any) -> Any:
    """The first of the `owners`' grid mappings, unless it is longitude and latitude themselves.

    One that is not among `variables` is given by its name.
    """
    for owner in owners:
        if name := re.split(r"[:\s]", attribute(owner, "grid_mapping"))[0]:
            mapping = variables.get(name, name)
            is_plain = attribute(mapping, "grid_mapping_name") == "latitude_longitude"
            return None if is_plain else mapping
    return None


def unproject(mapping: Any, x: Stated, y: Stated) -> dict[str, Stated]:
    """The "longitude" and "latitude" of `x` and `y`, with NaN off the Earth."""
    import pyproj

    keys = {name: np.asarray(value).tolist() for name, value in vars(mapping).items()}
    axes = list({axis.name: axis for axis in (*y.axes, *x.axes)}.values())
    try:
        crs = pyproj.CRS.from_cf(keys)
        scales = [1.0, 1.0]
        if not crs.is_geographic:
            metres = [_metres(own, keys) for own in (x, y)]
            # CF gives a false origin in the coordinates' units, and PROJ takes it in metres.
            for name, size in zip(("false_easting", "false_northing"), metres, strict=True):
                keys |= {name: float(keys[name]) * (size or 1.0)} if name in keys else {}
            crs = pyproj.CRS.from_cf(keys)
            unit = crs.axis_info[0].unit_conversion_factor
            scales = [size / unit if size else 1.0 for size in metres]
        elif x.units.lower().startswith("rad"):
            scales = [180 / np.pi] * 2
        to_degrees = pyproj.Transformer.from_crs(crs, "OGC:CRS84", always_xy=True)
    except InputError:
        raise
    except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(f"its grid_mapping '{mapping.name}' cannot be used ({cause})") from None
    plane = np.broadcast_arrays(x.on(axes) * scales[0], y.on(axes) * scales[1])
    angles = to_degrees.transform(np.array(plane[0]), np.array(plane[1]))
    return {
        kind: Stated(mapping.name, np.where(np.isfinite(values), values, np.nan), axes)
        for kind, values in zip(("longitude", "latitude"), angles, strict=True)
    }


def _metres(own: Stated, keys: dict[str, Any]) -> float | None:
    """The metres in a unit of `own`, or None if it has the projection's own."""
    if not own.units:
        return None
    if own.units.lower().startswith("rad") and "perspective_point_height" in keys:
        return float(keys["perspective_point_height"])  # a geostationary satellite's scan angle
    if (to_metres := conversion(own.units, "m")) is None:
        raise InputError(f"its coordinate '{own.name}' is in '{own.units}', which is no length")
    return float(to_metres(np.ones(1))[0])
