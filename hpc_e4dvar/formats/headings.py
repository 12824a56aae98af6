"""Which column of a table, or variable of a netCDF file, plays which part."""

import difflib
import re
from collections.abc import Sequence
from itertools import pairwise, product, takewhile

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.formats.contents import (
    INTERVAL_ROLES,
    ROLES,
    axes_of,
    axis_columns,
    fixed_time,
    is_observed,
    mapped,
    series_for,
)
from hpc_e4dvar.formats.flags import is_flag_name
from hpc_e4dvar.grid.names import find, find_axis, find_pattern, fold, listing
from hpc_e4dvar.grid.state import Grid

TIME_NAMES = ("time", "datetime", "timestamp", "date", "date/time", "date-time")
TIME_PARTS = ("year", "month", "day", "hour", "minute", "second")
_ZONES = ("utc", "gmt", "est", "cst", "mst", "pst", "hst")
#: Other ways to spread a time over columns. The first three of each are needed.
_SHORT_PARTS = (
    *((year, "MM", "dd", "hh", "mm", "ss") for year in ("yy", "yyyy")),
    *((year, "mm", "dd", clock) for year in ("yy", "yyyy") for clock in ("hhmm", "hh")),
    *product(("year", "yr"), ("month", "mon", "mo"), ("day", "dy")),
)


class Headings:
    """The parts that the columns `names` play. `where` begins each message.

    `roles` holds the column for each role that has one, and `time` the columns that make up
    the time unless there is a `step`. `values` are the columns of observed values: one, unless
    the file `is_wide`. `places` are the columns that hold places on the model's axes.
    """

    def __init__(self, where: str, names: Sequence[str], reading: Reading, grid: Grid) -> None:
        self.where, self.names, self._reading = where, list(names), reading
        self._folded = set(map(fold, names))
        given = {role: self._mapped(role) for role in (*ROLES, *INTERVAL_ROLES, "flag")}
        taken = {name for role in reading.columns or {} for name in self._mapped(role)}
        free = [name for name in names if name not in taken]
        self.roles = {role: own[0] for role, own in given.items() if own}
        for role in ROLES:
            if role not in self.roles and (name := find(role, free)):
                self.roles[role] = name
        if given["time"] and not given["step"]:
            self.roles.pop("step", None)
        self.time = [] if "step" in self.roles else given["time"] or time_columns(free)
        for role in INTERVAL_ROLES:
            name = find(role, free)
            is_axis = any(find_axis(axis, [role]) for axis in axes_of(grid))
            if (
                role not in self.roles
                and name
                and not (is_axis or is_observed(name, reading, grid))
            ):
                self.roles[role] = name
        #: Whether the columns `start` and `end` are all that gives the time.
        self.is_bounded = {"start", "end"} <= set(self.roles) and not (
            self.time or "step" in self.roles or fixed_time(reading)
        )
        found = (
            find(name, names if find_axis(axis, reading.columns or {}) else free)
            for axis in axes_of(grid)
            for name in axis_columns(axis, reading, free)
            # One level needs no column, so one that could hold values does.
            if len(axis.points) > 1
            or axis.kind != "vertical"
            or not is_observed(name, reading, grid)
        )
        self.places = list(dict.fromkeys(filter(None, found)))
        used = {*self.roles.values(), *self.time, *self.places}
        self._others = [name for name in names if name not in used]
        self.is_wide = "value" not in self.roles
        self.values = self._wide(grid) if self.is_wide else [self.roles["value"]]
        if not ("step" in self.roles or self.time or self.is_bounded or fixed_time(reading)):
            raise self._absent(
                "time", "or 'step' in its place, or set observations.coordinates.time"
            )

    def error_column(self, value: str) -> str | None:
        """The column of errors that goes with the column `value`."""
        series = series_for(value, self._reading)
        if self.is_wide and series and isinstance(series.error, str):
            return self._require(series.error, "observations.variables")
        return (self.beside(value, "error") if self.is_wide else None) or self.roles.get("error")

    def beside(self, value: str, *endings: str) -> str | None:
        """The column that is named as `value`, with or without its units, and an ending."""
        stems = (value, re.split(r" *[(\[]", value)[0])
        wanted = (f"{stem}_{end}" for end in endings for stem in stems)
        found = (find(name, self.names) for name in wanted if fold(name) in self._folded)
        return next(filter(None, found), None)

    def check_slips(self) -> None:
        """Refuse a misspelt optional column, which would otherwise change the analysis unseen."""
        errors = [self.error_column(value) for value in self.values]
        others = [name for name in self._others if name not in (*self.values, *errors)]
        for role in ("index", "variable", "error", "withheld"):
            if role not in self.roles and (slip := _nearest(role, others, cutoff=0.85)):
                raise InputError(
                    f"{self.where}: the column '{slip}' is unknown. {suggest(slip, [role])} "
                    f"Then rename it or set observations.columns.{role}; if not, give it a name "
                    "less like that."
                )

    def _mapped(self, role: str) -> list[str]:
        key = f"observations.columns.{role}"
        return [self._require(name, key) for name in mapped(role, self._reading)]

    def _require(self, name: str, key: str) -> str:
        if found := find(name, self.names):
            return found
        nearest = _nearest(name, self.names)
        hint = f"Did you mean '{nearest}'?" if nearest else f"It has {listing(self.names)}."
        raise InputError(
            f"{self.where}: {key} names the column '{name}', which this file lacks. {hint} "
            "Correct the name, or move the key to observations.per_file."
        )

    def _wide(self, grid: Grid) -> list[str]:
        reading = self._reading
        for key in reading.variables or {}:
            if not any(find_pattern(name, [key]) for name in self.names):
                self._require(key, "observations.variables")
        values = [name for name in self._others if is_observed(name, reading, grid)]
        errors = {self.error_column(value) for value in values}
        if not values:
            raise self._absent(
                "value", "or list the columns of a wide table in observations.variables"
            )
        return [name for name in values if name not in errors and not self._serves(name, values)]

    def _serves(self, name: str, values: Sequence[str]) -> bool:
        """Whether a column that only a pattern has matched holds the flags or units of another."""
        is_named = find(name, self._reading.variables or ()) or not series_for(name, self._reading)
        if is_named or not (is_flag_name(name) or name.endswith(("unit", "units", "_cd"))):
            return False
        return any(name.startswith(other) and name != other for other in values)

    def _absent(self, role: str, otherwise: str) -> InputError:
        others = [name for name in self._others if role != "time" or name not in self.values]
        if role == "time" and not _nearest(role, others) and _nearest("step", others):
            role, otherwise = "step", "or 'time' in its place"
        nearest = _nearest(role, others) or next((n for n in others if role in n.lower()), None)
        if nearest:
            fix = f"If '{nearest}' is meant, set observations.columns.{role} = \"{nearest}\""
        else:
            fix = f"If it has another name, give that in observations.columns.{role}"
        return InputError(
            f"{self.where}: there is no column '{role}' among {listing(self.names)}. {fix}. "
            f"Otherwise add it, {otherwise}."
        )


def time_columns(names: Sequence[str]) -> list[str]:
    """Those of the columns `names` that make up the time, by their usual names."""
    named = [found for name in TIME_NAMES if (found := find(name, names))]
    parts = []
    for part in TIME_PARTS:
        if (found := find(part, names)) is None:
            break
        parts.append(found)
    date, clock = find("date", names), find("time", names) or find("hour", names)
    # Some stations name the time of day by its zone, as in MST.
    clock = clock or next(
        (name for day, name in pairwise(names) if day in ("date", "doy") and name in _ZONES), None
    )
    if not named and len(parts) == 1 and (day := find("doy", names)):
        return [parts[0], day, *filter(None, [clock, clock and find("minute", names)])]
    if date and clock and (len(named) == 1 or named[0] == clock):
        return [date, clock]
    if named or len(parts) >= 3:
        return named[:1] or parts
    runs = [list(takewhile(names.__contains__, own)) for own in _SHORT_PARTS]
    return max((run for run in runs if len(run) >= 3), key=len, default=[])


def _nearest(name: str, names: Sequence[str], cutoff: float = 0.6) -> str | None:
    lowered = {other.lower(): other for other in names}
    close = difflib.get_close_matches(name.lower(), lowered, 1, cutoff)
    return lowered[close[0]] if close else None
