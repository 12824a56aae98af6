"""What every reader returns: a file's observations, still in the file's names and units."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

import numpy as np

from hpc_e4dvar.config.sources import Reading, Series, parse_zone
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.table import Table
from hpc_e4dvar.formats.times import TimeScale
from hpc_e4dvar.formats.vertical import SEA_PRESSURES, is_depth
from hpc_e4dvar.grid.names import find, find_axis, find_pattern, opposites, spellings
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.units import conversion
from hpc_e4dvar.grid.variables import Axis

MAX_OBSERVATIONS = 50_000_000
ROLES = ("step", "time", "index", "variable", "value", "error", "withheld", "units", "group")
INTERVAL_ROLES = ("start", "end", "statistic")

_PRESSURES = ("pressure", "air_pressure", "sea_water_pressure")


@dataclass(frozen=True)
class Label:
    """One of a file's variables, with the `units` that the file states for it.

    `name` is "" for rows that name none. Where `is_column`, it is the name of the only column
    of values, which need not say what they are. `error_units` are those stated for its errors.
    """

    name: str
    units: str = ""
    has_error: bool = True
    is_column: bool = False
    error_units: str = ""


@dataclass
class Contents:
    """A `table` with no `variable`: observation i is of labels[codes[i]].

    `units` are those that the file states for `table.coords`. `flag` is its quality flag,
    as numbers or as texts (dtype str or object), with NaN or "" where it is blank. `good_flags`
    are those that its format defines as good, which hold unless the user lists others.
    `names` are all of its columns, for messages. In a file that `is_wide`, each variable has
    a column of its own. `positive` is "up" or "down" for the coordinates that state it.
    A file that `is_screened` has flags, which its reader has already turned into fates.
    `bounds` has the start and end of each one's interval, if the file gives them, in the terms of
    the table's time. `methods` is what the file says that each is of it, or "".
    """

    table: Table
    labels: list[Label]
    codes: np.ndarray
    units: dict[str, str] = field(default_factory=dict)
    flag: np.ndarray | None = None
    names: Sequence[str] = ()
    is_wide: bool = False
    good_flags: Sequence[float | str] | None = None
    positive: dict[str, str] = field(default_factory=dict)
    is_screened: bool = False
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    methods: np.ndarray | None = None


def check_count(source: str, count: int) -> None:
    """Refuse more than MAX_OBSERVATIONS."""
    if count > MAX_OBSERVATIONS:
        raise InputError(
            f"{source}: {count:,} observations are more than the limit of {MAX_OBSERVATIONS:,} "
            "for one run. Thin them, or split the period into several runs."
        )


def series_for(name: str, reading: Reading) -> Series | None:
    """The entry of `variables` for the file's variable `name`."""
    variables = reading.variables or {}
    key = find_pattern(name, variables) if name else None
    return None if key is None else variables[key]


def is_observed(name: str, reading: Reading, grid: Grid) -> bool:
    """Whether a column of a wide file holds values: it is mapped, or named as in the model."""
    if series_for(name, reading) is not None:
        return True
    return find(name, grid.variables) is not None and not rivals(name, reading)


def rivals(name: str, reading: Reading) -> list[str]:
    """The keys of `variables` that take the place of a column with the model's own `name`.

    Those that are withheld, or have a place of their own, are other sensors beside it.
    """
    return [
        key
        for key, series in (reading.variables or {}).items()
        if find(series.variable or "", [name]) and not (series.withheld or series.coordinates)
    ]


def fixed_time(reading: Reading) -> datetime | None:
    """The time that `coordinates` gives for the whole file."""
    time = (reading.coordinates or {}).get("time")
    if not isinstance(time, datetime):
        return None
    return time if time.tzinfo else time.replace(tzinfo=parse_zone(reading.time_zone or "UTC"))


def set_time(table: Table, time: datetime) -> None:
    """Put all of `table` at `time`, which has a zone."""
    moment = np.datetime64(time.astimezone(UTC).replace(tzinfo=None), "us")
    table.step, table.time = None, np.full(len(table.value), moment)


def mapped(role: str, reading: Reading) -> list[str]:
    """The columns that `reading.columns` gives for `role`."""
    columns = reading.columns or {}
    given = columns.get(find(role, columns) or "", [])
    return [given] if isinstance(given, str) else given


def stated_units(name: str, reading: Reading) -> str | None:
    """The units that `reading.units` gives for `name`."""
    units = reading.units or {}
    return units.get(find(name, units) or "")


def observed_times(counts: np.ndarray, scale: TimeScale, reading: Reading) -> np.ndarray:
    """`counts` as real times, on the file's `scale` as `reading` amends it."""
    fix = (
        'Set observations.units.time to something like "hours since 2000-01-01 00:00", '
        "or give the file a 'step'."
    )
    units = stated_units("time", reading) or scale.units
    zone = scale.zone or reading.time_zone
    return replace(scale, units=units, zone=zone, fix=fix).real_times(counts)


def axes_of(grid: Grid) -> list[Axis]:
    """Every coordinate and axis by which an observation may give its place."""
    positions = [axis for own in grid.geometries.values() for axis in own.coordinates]
    axes = [axis for variable in grid.variables.values() for axis in variable.axes]
    return list(dict.fromkeys(positions + axes + [own.axis for own in grid.levels.values()]))


def axis_columns(axis: Axis, reading: Reading, names: Collection[str] | None = None) -> list[str]:
    """The columns that may hold places on `axis`, best first.

    A pressure stands in for a depth only where the file's `names` and `reading` give no depth.
    """
    if role := find_axis(axis, reading.columns or {}):
        return mapped(role, reading)
    is_pressure = conversion(axis.units, "Pa") is not None
    usual = [*spellings(axis), *opposites(axis), *(_PRESSURES if is_pressure else ())]
    if names is None or find_axis(axis, names) or find("index", names) or not is_depth(axis):
        return usual
    fixed = [reading.coordinates, *(own.coordinates for own in (reading.variables or {}).values())]
    if any(find_axis(axis, own or {}) for own in fixed):
        return usual
    return [*usual, *SEA_PRESSURES]
