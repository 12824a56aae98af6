"""Read a global height and wind from a netCDF file, and put them on the model's grid."""

import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.errors import InputError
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

# Factors to the model's units, by the spelling that `_units` gives.
HEIGHTS = {
    **dict.fromkeys(("m", "gpm", "meter", "metre", "geopotentialmeter", "geopotentialmetre"), 1.0),
    **dict.fromkeys(("dam", "gpdam", "gpdm"), 10.0),
    **dict.fromkeys(("m2s-2", "m2/s2", "jkg-1", "j/kg"), 1 / STANDARD_GRAVITY),
    "km": 1000.0,
}
SPEEDS = {
    **dict.fromkeys(("ms-1", "m/s", "m/sec", "meter/second", "metre/second", "meter/sec"), 1.0),
    **dict.fromkeys(("meterpersecond", "metrepersecond", "metersecond-1"), 1.0),
    **dict.fromkeys(("kt", "kts", "kn", "knot"), 1852 / 3600),
    **dict.fromkeys(("km/h", "kmh-1"), 1 / 3.6),
    **dict.fromkeys(("cm/s", "cms-1"), 0.01),
}
PRESSURES = {**dict.fromkeys(("hpa", "mb", "mbar", "millibar"), 1.0), "pa": 0.01, "kpa": 10.0}


@dataclass(frozen=True)
class Field:
    """A (size,) state, the time at which it is valid if the file says, and the choices made."""

    state: np.ndarray
    time: datetime | None
    notes: list[str]


def read_field(path: Path, sphere: Sphere) -> Field:
    """The file's first time, at 500 hPa if it has several levels."""
    import netCDF4  # slow to import on many ranks, and analytic flows can do without

    if not path.is_file():
        raise InputError(f"model.field: there is no file {path}.")
    try:
        with netCDF4.Dataset(path) as dataset:
            reader = _Reader(path, dataset)
            reader.check_length(dataset)
            h = regrid(*reader.read("height"), sphere.latitude, sphere.longitude, 1)
            u = regrid(*reader.read("eastward wind"), sphere.edge_latitude, sphere.longitude, -1)
            at = sphere.side_latitude, sphere.side_longitude
            v = regrid(*reader.read("northward wind"), *at, -1)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be read as netCDF ({error}). Convert GRIB to netCDF first, or copy "
            "the file again if it is damaged."
        ) from None
    h[[0, -1]] = h[[0, -1]].mean(axis=1, keepdims=True)
    return Field(sphere.join(h, u, v), reader.time, list(dict.fromkeys(reader.notes)))


def _text(variable: Any, attribute: str) -> str:
    return str(getattr(variable, attribute, "")).strip().lower()


def _units(variable: Any) -> str:
    """The units without spaces, exponent marks or plurals: 'm s**-1' becomes 'ms-1'."""
    text = _text(variable, "units").translate(str.maketrans("²¹⁻", "21-"))
    return re.sub(r"[\s*^._]", "", re.sub(r"(meter|metre|knot|millibar)s", r"\1", text))


def _kind(variable: Any) -> str:
    """What a coordinate measures: latitude, longitude, time, level, or '' if unknown."""
    name, units = variable.name.lower(), _units(variable)
    standard = _text(variable, "standard_name")
    if standard.startswith("grid_l"):  # about a rotated pole
        return ""
    for kind, direction in (("latitude", "n(orth)?"), ("longitude", "e(ast)?")):
        if standard == kind or re.fullmatch(f"degrees?{direction}", units):
            return kind
    for kind in ("latitude", "longitude"):
        if name.startswith(kind[:3]):
            return kind
    if "since" in units or "time" in name:
        return "time"
    if units in PRESSURES or re.match("p?lev|pres|isobaric", name):
        return "level"
    return ""


class _Reader:
    """Finds each quantity in an open file, and notes what it chose."""

    def __init__(self, path: Path, dataset: Any) -> None:
        self.path, self.variables = path, dataset.variables
        self.time: datetime | None = None
        self.notes: list[str] = []

    def read(self, quantity: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(latitudes, longitudes) values in SI units, and their increasing axes in radians."""
        variable = self._find(quantity)
        coordinates = [self._coordinate(dimension) for dimension in variable.dimensions]
        kinds = ["" if found is None else _kind(found) for found in coordinates]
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
        values = np.ma.filled(variable[index].astype(float), np.nan)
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

    def check_length(self, dataset: Any) -> None:
        """Refuse a classic file that ends early, since its missing part would be read as zeros."""
        if dataset.data_model.startswith("NETCDF3"):
            needed = sum(found.size * found.dtype.itemsize for found in self.variables.values())
            if self.path.stat().st_size < needed:
                raise self._error("the file is shorter than its header says. Copy it again.")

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
                if _text(variable, "standard_name") == name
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

    def _coordinate(self, dimension: str) -> Any:
        """The variable that labels `dimension`, or None."""
        along = [found for found in self.variables.values() if found.dimensions == (dimension,)]
        along.sort(key=lambda found: found.name != dimension)
        return next((found for found in along if _kind(found)), None)

    def _select(self, variable: Any, axis: int, coordinate: Any, kind: str) -> int | slice:
        """What to take along one axis."""
        dimension, length = variable.dimensions[axis], variable.shape[axis]
        if length == 0:
            raise self._error(f"'{variable.name}' is empty along '{dimension}'. Write it again.")
        if kind in ("latitude", "longitude"):
            return slice(None)
        if length == 1:
            return 0
        if kind == "time" or "time" in dimension.lower():
            self.notes.append(f"The model starts from the first of {length} times in the field.")
            return 0
        if kind != "level":
            raise self._error(
                f"'{variable.name}' has {length} entries along '{dimension}', which is neither "
                "time nor pressure. Keep only one."
            )
        levels = np.asarray(coordinate[:], dtype=float)
        hpa = levels * PRESSURES.get(_units(coordinate), 0.01 if levels.max() > 2000 else 1.0)
        if not np.isclose(hpa, LEVEL_HPA).any():
            raise self._error(
                f"'{dimension}' has the levels {', '.join(f'{level:g}' for level in levels)}, "
                "and none is 500 hPa. Keep only the level to start from."
            )
        self.notes.append(f"The model starts from 500 hPa, of {length} levels in the field.")
        return int(np.abs(hpa - LEVEL_HPA).argmin())

    def _valid_time(self, variable: Any) -> datetime | None:
        """The first time of `variable`, if it is a date in the real calendar."""
        from netCDF4 import num2date

        names = [*variable.dimensions, *str(getattr(variable, "coordinates", "")).split(), "time"]
        # In converted GRIB, `time` is when the forecast began.
        for name in ("valid_time", *names):
            found = self.variables.get(name)
            if found is None or "since" not in _units(found):
                continue
            try:
                calendar = _text(found, "calendar") or "standard"
                first = np.ma.filled(np.ravel(found[...])[:1].astype(float), np.nan)
                date = np.asarray(num2date(first, found.units, calendar))[0]
                return datetime(*date.timetuple()[:6])
            except (ValueError, OverflowError, TypeError, AttributeError):
                self.notes.append(
                    f"The field's '{name}' is not a date, so it does not set the clock."
                )
        return None

    def _degrees(self, coordinate: Any) -> np.ndarray:
        values = np.ma.filled(coordinate[:].astype(float), np.nan)
        if len(values) < 4 or not np.isfinite(values).all():
            raise self._error(f"'{coordinate.name}' needs four or more values, with none missing.")
        return np.degrees(values) if _units(coordinate).startswith("rad") else values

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
        name, units = variable.name, _units(variable)
        factors = HEIGHTS if quantity == "height" else SPEEDS
        if not units:
            labels = name.lower(), _text(variable, "standard_name")
            potential = quantity == "height" and ("geopotential" in labels or values.mean() > 2e4)
            units = "m2s-2" if potential else next(iter(factors))
            self.notes.append(f"The field's '{name}' has no units, and was read as {units}.")
        if units not in factors:
            expected = "'m', or 'm2 s-2' for geopotential" if quantity == "height" else "'m s-1'"
            raise self._error(f"'{name}' has the units '{variable.units}'. Give it in {expected}.")
        values = values * factors[units]
        lowest, highest = (0, 1e5) if quantity == "height" else (-300, 300)
        if values.min() <= lowest or values.max() >= highest:
            raise self._error(
                f"'{name}' runs from {values.min():g} to {values.max():g}, and the {quantity} must "
                f"lie between {lowest:g} and {highest:g} in SI units. Check its level, its units "
                "and its missing-value code."
            )
        return values
