"""Which variables of a file of JEDI's IODA describe its observations."""

import re
from pathlib import Path

import netCDF4

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import (
    axes_of,
    axis_columns,
    fixed_time,
    mapped,
    rivals,
    series_for,
)
from hpc_e4dvar.formats.netcdf.coordinates import is_dated
from hpc_e4dvar.formats.netcdf.dataset import attribute
from hpc_e4dvar.formats.netcdf.roles import Observed, places_of
from hpc_e4dvar.grid.names import find, find_pattern, listing, spellings
from hpc_e4dvar.grid.state import Grid

_PLACES = {
    "latitude": ("latitude",),
    "longitude": ("longitude",),
    "pressure": ("pressure", "air_pressure"),
    "height": ("height", "altitude", "height_above_mean_sea_level"),
    "depth": ("depth", "depthBelowWaterSurface", "depthBelowSoilSurface"),
    "channel": ("sensorChannelNumber", "sensor_channel", "Channel", "nchans"),
}


def ioda_roles(
    path: Path, dataset: netCDF4.Dataset, reading: Reading, grid: Grid
) -> tuple[list[Observed], list[str], bool] | None:
    """As `cf_roles` for a file of JEDI's IODA, and None for any other."""
    groups = {name: dict(group.variables) for name, group in dataset.groups.items()}
    # The first version of IODA had no groups, and wrote name@Group.
    for full_name, variable in dataset.variables.items():
        name, _, group = full_name.partition("@")
        groups.setdefault(group, {})[name] = variable
    # IODA looks for every variable in Derived<group> first.
    for group in [name for name in groups if re.fullmatch("Derived.+", name)]:
        groups.setdefault(group.removeprefix("Derived"), {}).update(groups[group])
    values = groups.get("ObsValue", {})
    if not values:
        return None
    metadata = {**groups.get("", {}), **groups.get("VarMetaData", {}), **groups.get("MetaData", {})}

    def first(names: list[str] | tuple[str, ...]) -> netCDF4.Variable | None:
        """A bare name is looked for in MetaData, and then among the values."""
        for usual in (metadata, values):
            for group, _, name in (path.rpartition("/") for path in names):
                within = groups.get(group, {}) if group else usual
                if key := find(name, within):
                    return within[key]
        return None

    wanted = mapped("time", reading) or ["dateTime", "time"]
    time = first(wanted)
    if time is None and not fixed_time(reading):
        raise InputError(
            f"{path}: the group MetaData has no '{wanted[0]}' among {listing(metadata)}. "
            "Name the variable that holds the times in observations.columns.time."
        )
    origin = re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\d\d)", attribute(dataset, "date_time"))
    time_units = (
        origin.expand(r"hours since \1-\2-\3 \4:00Z") if origin and not is_dated(time) else ""
    )
    candidates = dict(_PLACES)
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
        if not series_for(name, reading):
            is_place = any(value is own for own in places.values())
            is_replaced = any(find_pattern(other, rivals(name, reading)) for other in values)
            if is_replaced or (is_place and not find(name, grid.variables)):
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
        own_places = places_of(value, places, dataset)
        flag = numbers.pop("flag", None)
        one = Observed(name, value, numbers, own_places, time, flag=flag, zero_passes=True)
        one.time_units = time_units
        observed.append(one)
    return (observed, list(metadata), True) if observed else None
