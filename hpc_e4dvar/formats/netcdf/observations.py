"""Reading observations from netCDF: points, stations, ragged arrays, grids and JEDI's IODA."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd

from hpc_e4dvar.config.sources import Reading, Series
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import (
    Contents,
    Label,
    check_count,
    observed_times,
    series_for,
    set_time,
    stated_units,
)
from hpc_e4dvar.formats.intervals import set_bounds, unused_bounds
from hpc_e4dvar.formats.netcdf.cells import time_bounds, time_method
from hpc_e4dvar.formats.netcdf.coordinates import stated_zone, time_scale
from hpc_e4dvar.formats.netcdf.dataset import attribute, open_dataset
from hpc_e4dvar.formats.netcdf.entries import Entries
from hpc_e4dvar.formats.netcdf.ioda import ioda_roles
from hpc_e4dvar.formats.netcdf.roles import Observed, cf_roles
from hpc_e4dvar.formats.netcdf.screening import apply_flags
from hpc_e4dvar.formats.shares import Indivisible, is_shared, recoded
from hpc_e4dvar.formats.table import Fate, Table
from hpc_e4dvar.formats.text.dates import read_times
from hpc_e4dvar.formats.text.labels import read_labels
from hpc_e4dvar.formats.text.sheet import Column
from hpc_e4dvar.formats.times import has_zone
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.units import conversion


def read_netcdf(path: Path, reading: Reading, grid: Grid) -> Contents:
    """The observations in `path`. Each `line` counts a variable's values from 1."""
    with open_dataset(path) as dataset:
        arguments = path, dataset, reading, grid
        found, names, is_wide = ioda_roles(*arguments) or cf_roles(*arguments)
        check_count(str(path), sum(math.prod(observed.value.shape) for observed in found))
        if is_shared() and len({math.prod(own.value.shape) for own in found}) > 1:
            raise Indivisible  # the shares of each variable must be of the same lines
        contents = _join([_Reader(str(path), dataset, reading, own).read() for own in found])
    contents.names, contents.is_wide = names, is_wide
    return contents


class _Reader:
    """Reads the variables of an `Observed`, each spread to one entry per observed value."""

    def __init__(
        self, source: str, dataset: netCDF4.Dataset, reading: Reading, observed: Observed
    ) -> None:
        self._source, self._reading, self._observed = source, reading, observed
        self._entries = entries = Entries(source, dataset, observed.value)
        self._numbers, self._texts, self._spread = entries.numbers, entries.texts, entries.spread
        self._where = entries.where

    def read(self) -> Contents:
        """The observations of one variable."""
        observed, value, line = self._observed, self._observed.value, self._entries.lines()

        def spread(variable: netCDF4.Variable) -> np.ndarray:
            return self._spread(self._numbers(variable), variable)

        numbers = {role: spread(own) for role, own in observed.numbers.items()}
        count = len(line)
        for role in {"step", "index"}.intersection(numbers):
            if (fractional := numbers[role] > np.floor(numbers[role])).any():
                raise InputError(
                    f"{self._where(observed.numbers[role])}: {numbers[role][fractional][0]} is not "
                    "a whole number. Round it, or give times and coordinates."
                )
        withheld = numbers.get("withheld", np.zeros(count)) > 0
        time = observed.time
        table = Table(
            source=self._source,
            line=line,
            value=spread(value),
            error=numbers.get("error", np.full(count, np.nan)),
            fate=np.where(withheld, Fate.WITHHELD, Fate.ASSIMILATED).astype(np.int8),
            step=numbers.get("step"),
            time=None if time is None else self._spread(self._times(time, observed), time),
            index=numbers.get("index"),
            coords={name: spread(own) for name, own in observed.places.items()},
            warnings=list(observed.warnings),
        )
        if observed.projected:
            table.coords |= observed.projected.angles(spread)
        if observed.moment:
            set_time(table, observed.moment)
        if observed.delay is not None and table.time is not None:
            to_ticks = conversion(attribute(observed.delay, "units") or "s", "us")
            if to_ticks is None:
                raise InputError(f"{self._where(observed.delay)}: its units are not a duration.")
            table.time = table.time + to_ticks(spread(observed.delay)).astype("m8[us]")
        stated = attribute(value, "units"), attribute(observed.numbers.get("error"), "units")
        labels = [
            Label(observed.name, stated[0], "error" in numbers, observed.is_column, stated[1])
        ]
        codes = np.zeros(count, dtype=np.int64)
        if observed.variable is not None or observed.units is not None:
            variable, units = (
                None
                if own is None
                else self._column(own, self._spread(self._texts(own), own), True)
                for own in (observed.variable, observed.units)
            )
            labels, codes = read_labels(labels[0], variable, units)
        place_units = {name: attribute(own, "units") for name, own in observed.places.items()}
        ways = {name: attribute(own, "positive").lower() for name, own in observed.places.items()}
        contents = Contents(table, labels, codes, place_units, positive=ways)
        self._add_intervals(contents, observed)
        apply_flags(contents, observed, self._reading, lambda own: self._flags(own, value))
        contents.is_screened = observed.flag is not None
        return contents

    def _add_intervals(self, contents: Contents, observed: Observed) -> None:
        """From variables that are named as a table's columns, or else by CF."""
        value, time, named, table = observed.value, observed.time, observed.interval, contents.table
        if (own := named.get("statistic")) is not None:
            contents.methods = self._spread(self._texts(own), own)
        elif (method := time_method(value, time)) != "point":
            contents.methods = np.full(len(table.value), method, dtype=object)
        keys = (series_for(observed.name, self._reading) or Series()).interval
        keys = keys or self._reading.interval
        is_wanted = contents.methods is not None or keys is not None
        if "start" in named and "end" in named:
            if not (is_wanted or (table.time is None and table.step is None)):
                table.warnings.append(unused_bounds(self._source))
                return
            start, end = (
                self._spread(self._steps_or_times(own, observed), own)
                for own in (named["start"], named["end"])
            )
            set_bounds(contents, start, end)
        elif not is_wanted or (keys and (keys.length or keys.statistic == "point")):
            return
        elif time is not None and (bounds := time_bounds(self._source, time)) is not None:
            scale = time_scale(self._source, time)
            scale = replace(scale, units=attribute(bounds, "units") or scale.units)
            ends = observed_times(np.sort(self._numbers(bounds)), scale, self._reading)
            start, end = (self._spread(ends[..., side], time) for side in (0, 1))
            set_bounds(contents, start, end)

    def _steps_or_times(self, variable: netCDF4.Variable, observed: Observed) -> np.ndarray:
        units = stated_units("time", self._reading) or attribute(variable, "units")
        if np.dtype(variable.dtype).kind in "iuf" and units in ("", "1"):
            return self._numbers(variable)
        return self._times(variable, observed)

    def _flags(self, variable: netCDF4.Variable, value: netCDF4.Variable) -> np.ndarray:
        """Numbers or texts. Characters on the dimensions of the values are a flag each."""
        if np.dtype(variable.dtype).kind in "iuf":
            return self._spread(self._numbers(variable), variable)
        if variable.dtype == "S1" and set(variable.dimensions) <= set(value.dimensions):
            return self._spread(self._entries.stored(variable), variable)
        return self._spread(self._texts(variable), variable)

    def _times(self, variable: netCDF4.Variable, observed: Observed) -> np.ndarray:
        reading, (stated, zone) = self._reading, stated_zone(variable)
        is_zoned = reading.time_zone or has_zone(stated_units("time", reading) or "")
        if stated and not (zone or is_zoned):
            raise InputError(
                f"{self._where(variable)}: the attribute time_zone, '{stated}', names no one zone. "
                "Give it in observations.time_zone."
            )
        reading = reading.model_copy(update={"time_zone": zone}) if zone else reading
        if np.dtype(variable.dtype).kind in "iuf":
            scale = time_scale(self._source, variable)
            scale = replace(scale, units=observed.time_units or scale.units)
            return observed_times(self._numbers(variable), scale, reading)
        texts = self._texts(variable)
        return read_times([self._column(variable, texts, False)], reading).reshape(texts.shape)

    def _column(self, variable: netCDF4.Variable, texts: np.ndarray, is_label: bool) -> Column:
        """The cells of a label are those of the whole file, and any others those of the share."""
        codes, cells = (
            recoded(*pd.factorize(texts.ravel())) if is_label else pd.factorize(texts.ravel())
        )
        line = np.arange(1, texts.size + 1)
        return Column(self._source, variable.name, list(cells), codes, line)


def _join(parts: Sequence[Contents]) -> Contents:
    """The `parts` end to end, with NaN where one lacks a column."""
    if len(parts) == 1:
        return parts[0]
    tables = [part.table for part in parts]

    def joined(columns: Sequence[np.ndarray | None]) -> Any:
        if all(column is None for column in columns):
            return None
        pairs = zip(columns, tables, strict=True)
        return np.concatenate([np.full(len(t.line), np.nan) if c is None else c for c, t in pairs])

    arrays = ("line", "value", "error", "fate", "step", "time", "index")
    places = dict.fromkeys(name for table in tables for name in table.coords)
    table = Table(
        source=tables[0].source,
        warnings=list(dict.fromkeys(text for table in tables for text in table.warnings)),
        coords={name: joined([table.coords.get(name) for table in tables]) for name in places},
        **{name: joined([getattr(table, name) for table in tables]) for name in arrays},
    )
    # Only a wide file has several parts, and each of those has one label.
    codes = np.repeat(np.arange(len(parts)), [len(table.line) for table in tables])
    units = {name: own for part in parts for name, own in part.units.items()}
    ways = {name: own for part in parts for name, own in part.positive.items()}
    labels, is_screened = [part.labels[0] for part in parts], any(p.is_screened for p in parts)
    contents = Contents(table, labels, codes, units, positive=ways, is_screened=is_screened)
    if any(part.methods is not None for part in parts):
        blanks = [
            np.full(len(own.line), "" if p.bounds else "point", object)
            for p, own in zip(parts, tables, strict=True)
        ]
        pairs = zip(parts, blanks, strict=True)
        contents.methods = joined([b if p.methods is None else p.methods for p, b in pairs])
    if any(part.bounds for part in parts):
        times = [own.time if own.step is None else own.step for own in tables]
        ends = [part.bounds or (own, own) for part, own in zip(parts, times, strict=True)]
        contents.bounds = joined([start for start, _ in ends]), joined([end for _, end in ends])
    return contents
