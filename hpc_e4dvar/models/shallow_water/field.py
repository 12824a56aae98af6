"""Read a global height and wind from a netCDF file, and put them on the model's grid."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.coordinates import (
    ANGLES,
    along,
    kind_of,
    read_degrees,
    time_scale,
    valid_time,
)
from hpc_e4dvar.formats.netcdf.dataset import attribute, open_dataset
from hpc_e4dvar.formats.netcdf.packing import read_values
from hpc_e4dvar.grid.units import conversion, is_unit
from hpc_e4dvar.models.shallow_water.regrid import regrid
from hpc_e4dvar.models.shallow_water.sphere import Sphere

STANDARD_GRAVITY = 9.80665  # m/s²: what producers divide geopotential by
LEVEL_HPA = 500.0

#: CF standard names, and then the usual variable names, in order of preference.
NAMES = {
    "height": (
        ("geopotential_height", "geopotential"),
        ("gh", "hgt", "zg", "z", "h", "phi", "height", "hgtprs", "geopt"),
    ),
    "eastward wind": (("eastward_wind", "x_wind"), ("u", "uwnd", "ua", "ugrd", "ugrdprs", "uwind")),
    "northward wind": (
        ("northward_wind", "y_wind"),
        ("v", "vwnd", "va", "vgrd", "vgrdprs", "vwind"),
    ),
}
LONG_NAMES = {"eastward wind": "u_component_of_wind", "northward wind": "v_component_of_wind"}


@dataclass(frozen=True)
class Field:
    """A (size,) state, the time at which it is valid if the file says, and the choices made."""

    state: np.ndarray
    time: datetime | None
    notes: list[str]


def read_field(path: Path, sphere: Sphere) -> Field:
    """The file's first time, at 500 hPa if it has several levels."""
    if not path.is_file():
        raise InputError(f"model.field: there is no file {path}.")
    with open_dataset(path) as dataset:
        reader = _Reader(path, dataset)
        h = regrid(*reader.read("height"), sphere.latitude, sphere.longitude, 1)
        u = regrid(*reader.read("eastward wind"), sphere.edge_latitude, sphere.longitude, -1)
        v = regrid(*reader.read("northward wind"), sphere.side_latitude, sphere.side_longitude, -1)
    h[[0, -1]] = h[[0, -1]].mean(axis=1, keepdims=True)
    return Field(sphere.join(h, u, v), reader.time, list(dict.fromkeys(reader.notes)))


class _Reader:
    """Finds each quantity in an open file, and notes what it chose."""

    def __init__(self, path: Path, dataset: Any) -> None:
        self.path, self.dataset, self.variables = path, dataset, dataset.variables
        self.time: datetime | None = None
        self.notes: list[str] = []

    def read(self, quantity: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(latitudes, longitudes) values in SI units, and their increasing axes in radians."""
        variable = self._find(quantity)
        coordinates, kinds = zip(*map(self._coordinate, variable.dimensions), strict=True)
        if kinds.count("latitude") != 1 or kinds.count("longitude") != 1:
            raise self._error(
                f"'{variable.name}' is on ({', '.join(variable.dimensions)}), which lacks "
                "one-dimensional latitude and longitude coordinates. Put it on a "
                "latitude–longitude grid, with units degrees_north and degrees_east."
            )
        index = tuple(
            self._select(variable, axis, coordinates[axis], kind) for axis, kind in enumerate(kinds)
        )
        if self.time is None:
            self.time = self._valid_time(variable)
        values = read_values(variable, index)
        if missing := np.count_nonzero(~np.isfinite(values)):
            raise self._error(
                f"'{variable.name}' lacks {missing} of its {values.size} values. Fill them in: "
                "the model needs the whole globe."
            )
        row, column = kinds.index("latitude"), kinds.index("longitude")
        latitude, rows = self._latitudes(coordinates[row])
        longitude, columns = self._longitudes(coordinates[column])
        values = (values if row < column else values.T)[np.ix_(rows, columns)]
        return self._convert(variable, quantity, values), latitude, longitude

    def _error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def _find(self, quantity: str) -> Any:
        standard, usual = NAMES[quantity]
        fields = [variable for variable in self.variables.values() if variable.ndim >= 2]
        for name in (*standard, *usual, LONG_NAMES.get(quantity, standard[0])):
            pattern = f"{name}(_?500(mb|hpa)?|_isobaric)?"
            matches = [
                variable
                for variable in fields
                if attribute(variable, "standard_name").lower() == name
                or re.fullmatch(pattern, variable.name.lower().replace("-", "_"))
            ]
            if len(matches) > 1:
                named = [found for found in matches if "500" in found.name]
                matches = named or [m for m in matches if m.name.lower() in usual] or matches
            if len(matches) > 1:
                names = " and ".join(f"'{found.name}'" for found in matches)
                raise self._error(f"{names} could each be the {quantity}. Keep only one.")
            if matches:
                return matches[0]
        raise self._error(
            f"there is no {quantity} among its fields "
            f"({', '.join(found.name for found in fields) or 'none'}). The file must hold height "
            f"and both winds; name this one '{usual[0]}' or give it the standard_name "
            f"'{standard[0]}'."
        )

    def _coordinate(self, dimension: str) -> tuple[Any, str]:
        """The variable that labels `dimension`, or None, and its kind."""
        found = along(self.dataset, dimension)
        for own in found:
            is_rotated = attribute(own, "standard_name").startswith("grid_l")
            if (kind := kind_of(own, own.name)) and not is_rotated:
                return own, kind
        return next(iter(found), None), ""

    def _select(self, variable: Any, axis: int, coordinate: Any, kind: str) -> int | slice:
        """What to take along one axis."""
        dimension, length = variable.dimensions[axis], variable.shape[axis]
        if length == 0:
            raise self._error(f"'{variable.name}' is empty along '{dimension}'. Write it again.")
        if kind in ANGLES:
            return slice(None)
        if length == 1:
            return 0
        if kind == "time" or "time" in dimension.lower():
            self.notes.append(f"The model starts from the first of {length} times in the field.")
            return 0
        units, name = attribute(coordinate, "units").lower(), attribute(coordinate, "name").lower()
        if not is_unit(units) and re.match("p?lev|pres|isobaric", name):
            units = "Pa" if read_values(coordinate).max() > 2000 else "hPa"
        if not (to_hpa := conversion(units, "hPa")):
            raise self._error(
                f"'{variable.name}' has {length} entries along '{dimension}', which is neither "
                "time nor pressure. Keep only one."
            )
        levels = read_values(coordinate)
        hpa = to_hpa(levels)
        if not np.isclose(hpa, LEVEL_HPA).any():
            raise self._error(
                f"'{dimension}' has the levels {', '.join(f'{level:g}' for level in levels)}, "
                "and none is 500 hPa. Keep only the level to start from."
            )
        self.notes.append(f"The model starts from 500 hPa, of {length} levels in the field.")
        return int(np.abs(hpa - LEVEL_HPA).argmin())

    def _valid_time(self, variable: Any) -> datetime | None:
        """The first time of `variable`, if it is a date in the real calendar."""
        names = [*variable.dimensions, *attribute(variable, "coordinates").split()]
        own = valid_time(self.variables.get(name) for name in (*names, "valid_time", "time"))
        if own is None:
            return None
        with suppress(InputError, ValueError, AttributeError):  # the last is from a missing time
            (date,) = time_scale(str(self.path), own).dates(read_values(own).ravel()[:1])
            return datetime(*date.timetuple()[:6])
        self.notes.append(f"The field's '{own.name}' is not a date, so it does not set the clock.")
        return None

    def _degrees(self, coordinate: Any) -> np.ndarray:
        values = read_degrees(coordinate)
        if len(values) < 4 or not np.isfinite(values).all():
            raise self._error(f"'{coordinate.name}' needs four or more values, with none missing.")
        return values

    def _latitudes(self, coordinate: Any) -> tuple[np.ndarray, np.ndarray]:
        """The latitudes in increasing order, and where each is in the file."""
        degrees, order = np.unique(self._degrees(coordinate), return_index=True)
        short = 90 + degrees[0], 90 - degrees[-1]
        usual = np.median(np.diff(degrees)) if len(degrees) > 1 else 0
        if len(order) < coordinate.size or min(short) < -1e-3 or max(short) > 1.5 * usual:
            raise self._error(
                f"'{coordinate.name}' has {len(order)} distinct values from {degrees[0]:g}° to "
                f"{degrees[-1]:g}°. The model needs a global field, from pole to pole."
            )
        return np.radians(degrees), order

    def _longitudes(self, coordinate: Any) -> tuple[np.ndarray, np.ndarray]:
        """The same from 0° eastward, without a column that closes the circle."""
        degrees, order = np.unique(self._degrees(coordinate).round(4) % 360, return_index=True)
        distinct = np.diff(degrees, append=degrees[0] + 360) > 1e-3
        degrees, order = degrees[distinct], order[distinct]
        gaps = np.diff(degrees, append=degrees[0] + 360)
        if len(gaps) < 4 or gaps.max() > 1.5 * np.median(gaps):
            raise self._error(
                f"'{coordinate.name}' leaves a gap of {gaps.max():g}°. The model needs a global "
                "field, evenly spaced all the way round."
            )
        return np.radians(degrees), order

    def _convert(self, variable: Any, quantity: str, values: np.ndarray) -> np.ndarray:
        """`values` in m or m/s."""
        name, stated = variable.name, attribute(variable, "units")
        units, wanted = stated.lower(), "m" if quantity == "height" else "m s-1"
        if not units:
            labels = name.lower(), attribute(variable, "standard_name")
            potential = quantity == "height" and ("geopotential" in labels or values.mean() > 2e4)
            units = "m2 s-2" if potential else wanted
            self.notes.append(f"The field's '{name}' has no units, and was read as {units}.")
        if convert := conversion(units, wanted):
            values = convert(values)
        elif quantity == "height" and (convert := conversion(units, "m2 s-2")):
            values = convert(values) * (1 / STANDARD_GRAVITY)
        else:
            other = ", or 'm2 s-2' for geopotential" * (quantity == "height")
            raise self._error(f"'{name}' has the units '{stated}'. Give it in '{wanted}'{other}.")
        lowest, highest = (0, 1e5) if quantity == "height" else (-300, 300)
        if values.min() <= lowest or values.max() >= highest:
            raise self._error(
                f"'{name}' runs from {values.min():g} to {values.max():g}, and the {quantity} must "
                f"lie between {lowest:g} and {highest:g} in SI units. Check its level, its units "
                "and its missing-value code."
            )
        return values
