"""Which variables of a netCDF file describe its observations, by the CF or IODA conventions."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import netCDF4

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import axes_of, axis_columns, mapped, series_for
from hpc_e4dvar.formats.headings import Headings
from hpc_e4dvar.formats.netcdf.coordinates import is_dated, kind_of
from hpc_e4dvar.formats.netcdf.dataset import all_variables, attribute
from hpc_e4dvar.grid.names import find, listing, spellings
from hpc_e4dvar.grid.state import Grid

_Variables = dict[str, netCDF4.Variable]
_STANDARD_NAMES = ("time", "latitude", "longitude", "depth", "height", "altitude", "air_pressure")
_IODA_PLACES = {
    "latitude": ("latitude",),
    "longitude": ("longitude",),
    "pressure": ("pressure", "air_pressure"),
    "height": ("height", "altitude", "height_above_mean_sea_level"),
    "depth": ("depth", "depthBelowWaterSurface", "depthBelowSoilSurface"),
    "channel": ("sensorChannelNumber", "sensor_channel", "Channel", "nchans"),
}


@dataclass
class Observed:
    """A variable of observed values, and those that describe it.

    `numbers` is keyed by role: error, flag, step, index or withheld. `variable` and `units` hold
    a text for each value. `time_units` replaces the units of `time`.
    """

    name: str
    value: netCDF4.Variable
    numbers: _Variables = field(default_factory=dict)
    places: _Variables = field(default_factory=dict)
    time: netCDF4.Variable | None = None
    variable: netCDF4.Variable | None = None
    units: netCDF4.Variable | None = None
    time_units: str = ""
    is_column: bool = False


def cf_roles(
    path: Path, dataset: netCDF4.Dataset, reading: Reading, grid: Grid
) -> tuple[list[Observed], list[str], bool]:
    """What a plain or CF file observes, the names of its variables, and whether it is wide."""
    variables = all_variables(dataset)
    names = list(variables)
    variables.update(_standard_names(variables, grid))
    # Forecast files keep their lead time in a 'step' that has units, and is no model step.
    if "step" in variables and attribute(variables["step"], "units") not in ("", "1"):
        variables["lead_time"] = variables.pop("step")
        if "valid_time" in variables:
            variables["time"] = variables["valid_time"]
    headings = Headings(str(path), list(variables), reading, grid)
    roles = {role: variables[name] for role, name in headings.roles.items()}
    # A table saved through xarray has its row numbers as a dimension called 'index'.
    if "index" in dataset.dimensions and headings.places and not mapped("index", reading):
        roles.pop("index", None)
    if len(headings.time) > 1 and not is_dated(variables[headings.time[-1]]):
        raise InputError(
            f"{path}: the time is split over {listing(headings.time)}. Name one variable that "
            "holds all of it in observations.columns.time."
        )
    places = {place: variables[place] for place in headings.places}
    observed = []
    for name in headings.values:
        value = variables[name]
        numbers: _Variables = {
            r: roles[r] for r in ("step", "index", "flag", "withheld") if r in roles
        }
        error = headings.error_column(name) or _standard_error(value, variables)
        if error:
            numbers["error"] = variables[error]
        observed.append(
            Observed(
                name,
                value,
                numbers,
                _places_of(value, places, dataset),
                time=variables[headings.time[-1]] if headings.time else None,
                variable=None if headings.is_wide else roles.get("variable"),
                units=None if headings.is_wide else roles.get("units"),
                is_column=not headings.is_wide,
            )
        )
    return observed, names, headings.is_wide


def _standard_names(variables: _Variables, grid: Grid) -> _Variables:
    """Coordinates under their standard names, where only their attributes tell what they are."""
    found = {}
    for name in _STANDARD_NAMES:
        alike = [own for own in variables.values() if attribute(own, "standard_name") == name]
        if not alike:
            alike = [own for own in variables.values() if kind_of(own) == name]
            bounds = {attribute(own, "bounds") for own in alike}
            alike = [own for own in alike if own.name not in bounds]
        if len(alike) == 1 and not find(name, [*variables, *grid.variables]):
            found[name] = alike[0]
    return found


def _standard_error(value: netCDF4.Variable, variables: _Variables) -> str | None:
    for name in attribute(value, "ancillary_variables").split():
        if name in variables and "standard_error" in attribute(variables[name], "standard_name"):
            return name
    return None


def _places_of(value: netCDF4.Variable, places: _Variables, dataset: netCDF4.Dataset) -> _Variables:
    """`places` without the axes that `value` lacks, as a surface lacks the depths of a profile."""
    links = {"sample_dimension", "instance_dimension"}
    is_ragged = any(links.intersection(own.ncattrs()) for own in dataset.variables.values())

    def fits(place: netCDF4.Variable) -> bool:
        sizes = zip(place.dimensions, place.shape, strict=True)
        return all(name in value.dimensions or size == 1 for name, size in sizes)

    return {name: own for name, own in places.items() if is_ragged or fits(own)}


def ioda_roles(
    path: Path, dataset: netCDF4.Dataset, reading: Reading, grid: Grid
) -> tuple[list[Observed], list[str], bool] | None:
    """As `cf_roles` for a file of JEDI's IODA, and None for any other."""
    groups = {name: dict(group.variables) for name, group in dataset.groups.items()}
    # The first version of IODA had no groups, and wrote name@Group.
    for full_name, variable in dataset.variables.items():
        name, _, group = full_name.partition("@")
        groups.setdefault(group, {})[name] = variable
    values = {**groups.get("ObsValue", {}), **groups.get("DerivedObsValue", {})}
    if not values:
        return None
    metadata = {**groups.get("", {}), **groups.get("VarMetaData", {}), **groups.get("MetaData", {})}

    def first(names: list[str] | tuple[str, ...]) -> netCDF4.Variable | None:
        return next((metadata[key] for name in names if (key := find(name, metadata))), None)

    wanted = mapped("time", reading) or ["dateTime", "time"]
    time = first(wanted)
    if time is None:
        raise InputError(
            f"{path}: the group MetaData has no '{wanted[0]}' among {listing(metadata)}. "
            "Name the variable that holds the times in observations.columns.time."
        )
    origin = re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\d\d)", attribute(dataset, "date_time"))
    time_units = (
        origin.expand(r"hours since \1-\2-\3 \4:00Z") if origin and not is_dated(time) else ""
    )
    candidates = dict(_IODA_PLACES)
    for axis in axes_of(grid):
        for name in axis_columns(axis, reading):
            if name not in spellings(axis)[1:]:
                candidates.setdefault(name, (name,))
    found = {name: first(names) for name, names in candidates.items()}
    places = {name: own for name, own in found.items() if own is not None}

    observed = []
    for name, value in values.items():
        if value.dtype in (str, "S1"):
            continue
        series = series_for(name, reading)
        error = [series.error] if series and isinstance(series.error, str) else []
        numbers = {}
        for role, given, usual in (
            ("error", error or mapped("error", reading), ["ObsError"]),
            ("flag", mapped("flag", reading), ["PreQC", "QualityMarker"]),
        ):
            own = [groups[g][name] for g in given or usual if name in groups.get(g, {})]
            if own:
                numbers[role] = own[0]
            elif given and given[0] not in groups:
                raise InputError(
                    f"{path}: there is no group '{given[0]}' for the {role} of '{name}'. "
                    f"Choose from: {listing(filter(None, groups))}."
                )
        own_places = _places_of(value, places, dataset)
        observed.append(Observed(name, value, numbers, own_places, time, time_units=time_units))
    return (observed, list(metadata), True) if observed else None
