"""Which variables of a netCDF file describe its observations, by their names or by CF."""

from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import netCDF4

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import INTERVAL_ROLES, fixed_time, is_observed, mapped
from hpc_e4dvar.formats.headings import Headings, time_columns
from hpc_e4dvar.formats.netcdf.coordinates import is_dated, kind_of
from hpc_e4dvar.formats.netcdf.coverage import covered_time
from hpc_e4dvar.formats.netcdf.dataset import all_variables, attribute
from hpc_e4dvar.formats.netcdf.maps import Projected, mapped_places
from hpc_e4dvar.formats.netcdf.quality import fits, flags_of, good_flags, likely_flags
from hpc_e4dvar.formats.vertical import SEA_PRESSURES
from hpc_e4dvar.grid.names import find, listing
from hpc_e4dvar.grid.state import Grid

_Variables = dict[str, netCDF4.Variable]
_STANDARD_NAMES = (
    "time",
    "latitude",
    "longitude",
    "depth",
    "height",
    "altitude",
    "air_pressure",
    "sea_water_pressure",
)
_UNTIED = (
    "{}: '{}' is used with no quality flag. If one of {} is its flag, name that in "
    "observations.columns.flag, and the good values in observations.accept_flags."
)
_PASSED = (
    "{}: the flags '{}' of '{}' are not used. To go by them, name them in "
    "observations.columns.flag, and the good values in observations.accept_flags."
)
_UNUSED = (
    "{}: the flags '{}' of '{}' are not used, since the file does not say which are good. "
    "List those in observations.accept_flags."
)


@dataclass
class Observed:
    """A variable of observed values, and those that describe it.

    `numbers` is keyed by role: error, step, index or withheld. `variable` and `units` hold
    a text for each value. `time_units` replaces the units of `time`, `delay` is added to it, and
    `moment` stands in for it. `flag` and `other_flags` grade the values, and `place_flags` their
    times and places. `projected` coordinates give longitudes and latitudes beside the `places`.
    Where `zero_passes`, the format promises no more than that 0 is a good flag. `interval` has
    any variables for the roles start, end and statistic.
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
    delay: netCDF4.Variable | None = None
    moment: datetime | None = None
    flag: netCDF4.Variable | None = None
    place_flags: list[netCDF4.Variable] = field(default_factory=list)
    other_flags: list[netCDF4.Variable] = field(default_factory=list)
    projected: Projected | None = None
    zero_passes: bool = False
    interval: _Variables = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def cf_roles(
    path: Path, dataset: netCDF4.Dataset, reading: Reading, grid: Grid
) -> tuple[list[Observed], list[str], bool]:
    """What a plain or CF file observes, the names of its variables, and whether it is wide."""
    variables = all_variables(dataset)
    names = list(variables)
    variables = _out_of_groups(variables, reading, grid)
    variables.update(_standard_names(variables, reading, grid))
    # Forecast files keep their lead time in a 'step' that has units, and is no model step.
    if "step" in variables and attribute(variables["step"], "units") not in ("", "1"):
        variables["lead_time"] = variables.pop("step")
        if "valid_time" in variables:
            variables["time"] = variables["valid_time"]
    moment, warnings = fixed_time(reading), list[str]()
    is_mapped = any(mapped(role, reading) for role in ("time", "step", "end"))
    is_timed = time_columns(list(variables)) or is_mapped or {"start", "end"} <= set(variables)
    if not (
        moment or is_timed or find("step", variables) or any(map(is_dated, variables.values()))
    ):
        moment, warnings = covered_time(str(path), dataset)
    given = {**(reading.coordinates or {}), "time": moment}
    dated = reading.model_copy(update={"coordinates": given}) if moment else reading
    headings = Headings(str(path), list(variables), dated, grid)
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
    if any(place.lower() in SEA_PRESSURES for place in places):
        places |= {name: variables[name] for name in [find("latitude", variables)] if name}
    time = variables[headings.time[-1]] if headings.time and not moment else None
    observed, attached = [], {name: flags_of(name, variables) for name in headings.values}
    for name in headings.values:
        value = variables[name]
        numbers: _Variables = {r: roles[r] for r in ("step", "index", "withheld") if r in roles}
        error = headings.error_column(name) or _standard_error(value, variables)
        if error:
            numbers["error"] = variables[error]
        own_places = places_of(value, _adjusted(value, places, variables, reading), dataset)
        own_places, projected, notes = mapped_places(
            str(path), value, own_places, variables, reading, grid
        )
        one = Observed(
            name,
            value,
            numbers,
            own_places,
            time,
            variable=None if headings.is_wide else roles.get("variable"),
            units=None if headings.is_wide else roles.get("units"),
            is_column=not headings.is_wide,
            # GHRSST gives each pixel's time as a delay after the file's.
            delay=None if time is None else variables.get("sst_dtime"),
            moment=moment,
            projected=projected,
            place_flags=_place_flags([time, *own_places.values()], variables),
            interval={role: roles[role] for role in INTERVAL_ROLES if role in roles},
            warnings=[*warnings, *notes],
        )
        _add_flags(path, one, roles.get("flag"), attached, reading)
        if not attached[name] and one.flag is None and (likely := likely_flags(value, variables)):
            one.warnings.append(_UNTIED.format(path, name, listing(likely)))
        observed.append(one)
    return observed, names, headings.is_wide


def _add_flags(
    path: Path, one: Observed, named: netCDF4.Variable | None, attached: dict, reading: Reading
) -> None:
    """Give `one` the flag that the user has `named`, or else all that are `attached` to it."""
    own = attached[one.name]
    # A flag that is named after one of several variables does not speak for the others.
    is_foreign = any(named is flag for flags in attached.values() for flag in flags)
    if named is not None and (not own or not is_foreign or any(named is flag for flag in own)):
        one.flag = named
        return
    is_asked = named is not None or reading.accept_flags or reading.max_flag is not None
    for flag in own:
        is_known = good_flags(flag) is not None
        if flag is own[0] and fits(flag, one.value):
            one.flag = flag if is_known or is_asked else None
            one.warnings += [_UNUSED.format(path, flag.name, one.name)] * (one.flag is None)
        elif is_known and fits(flag, one.value):
            one.other_flags.append(flag)
        else:
            one.warnings.append(_PASSED.format(path, flag.name, one.name))


def _out_of_groups(variables: _Variables, reading: Reading, grid: Grid) -> _Variables:
    """`variables`, and under their bare names those in groups that are observed by that name."""
    found = dict(variables)
    for path, own in variables.items():
        is_wanted = is_observed(own.name, reading, grid) and not is_observed(path, reading, grid)
        if is_wanted and sum(bool(find(own.name, [v.name])) for v in variables.values()) == 1:
            found[own.name] = own
    return found


def _adjusted(
    value: netCDF4.Variable, places: _Variables, variables: _Variables, reading: Reading
) -> _Variables:
    """Argo's adjusted values lie at its adjusted pressures, unless `columns` says otherwise."""
    named = (reading.columns or {}).values()
    if not value.name.endswith("_ADJUSTED"):
        return places
    return {
        name: own if name in named else variables.get(f"{own.name}_ADJUSTED", own)
        for name, own in places.items()
    }


def _place_flags(
    coordinates: list[netCDF4.Variable | None], variables: _Variables
) -> list[netCDF4.Variable]:
    """The flags of a time and of places, where it is known which of them are good."""
    used = [own for own in coordinates if own is not None]
    names = [f"{own.name}_qc" for own in used]
    names += ["position_qc"] * any(kind_of(own, own.name) == "longitude" for own in used)
    found = [variables[key] for name in names if (key := find(name, variables))]
    dimensions = {name for own in used for name in own.dimensions}
    return [own for own in found if good_flags(own) and dimensions.issuperset(own.dimensions)]


def _standard_names(variables: _Variables, reading: Reading, grid: Grid) -> _Variables:
    """Coordinates under their standard names, where only their attributes tell what they are."""
    found = {}
    observed = [own for name, own in variables.items() if is_observed(name, reading, grid)]
    listed = {name for own in observed for name in attribute(own, "coordinates").split()}
    for name in _STANDARD_NAMES:
        alike = [own for own in variables.values() if attribute(own, "standard_name") == name]
        if not alike:
            alike = [own for own in variables.values() if kind_of(own) == name]
            bounds = {attribute(own, "bounds") for own in alike}
            alike = [own for own in alike if own.name not in bounds]
        # Of several, the values' own `coordinates` decide, or else an `axis`. Argo has two.
        alike = [own for own in alike if own.name in listed] or alike
        alike = [own for own in alike if not own.name.endswith("_ADJUSTED")] or alike
        alike = [own for own in alike if attribute(own, "axis")] or alike
        if len(alike) == 1 and not find(name, [*variables, *grid.variables]):
            found[name] = alike[0]
    return found


def _standard_error(value: netCDF4.Variable, variables: _Variables) -> str | None:
    for name in attribute(value, "ancillary_variables").split():
        if name in variables and "standard_error" in attribute(variables[name], "standard_name"):
            return name
    return None


def places_of(value: netCDF4.Variable, places: _Variables, dataset: netCDF4.Dataset) -> _Variables:
    """`places` without the axes that `value` lacks, as a surface lacks the depths of a profile."""
    links = {"sample_dimension", "instance_dimension"}
    is_ragged = any(links.intersection(own.ncattrs()) for own in dataset.variables.values())

    def suits(place: netCDF4.Variable) -> bool:
        sizes = zip(place.dimensions, place.shape, strict=True)
        return all(name in value.dimensions or size == 1 for name, size in sizes)

    return {name: own for name, own in places.items() if is_ragged or suits(own)}
