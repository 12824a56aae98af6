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
from hpc_e4dvar.formats.netcdf.dataset import attribute, open_dataset, raw_attribute
from hpc_e4dvar.formats.netcdf.ioda import ioda_roles
from hpc_e4dvar.formats.netcdf.packing import read_values
from hpc_e4dvar.formats.netcdf.roles import Observed, cf_roles
from hpc_e4dvar.formats.netcdf.screening import apply_flags
from hpc_e4dvar.formats.table import Fate, Table
from hpc_e4dvar.formats.text.dates import read_times
from hpc_e4dvar.formats.text.labels import read_labels
from hpc_e4dvar.formats.text.sheet import Column
from hpc_e4dvar.formats.times import has_zone
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.units import conversion

# JEDI's missing numbers lie beyond this, and files do not always declare them.
_LARGEST = 9e36
_MISSING_TEXTS = ("*** MISSING ***", "9996-02-29T23:58:57Z")


def read_netcdf(path: Path, reading: Reading, grid: Grid) -> Contents:
    """The observations in `path`. Each `line` counts a variable's values from 1."""
    with open_dataset(path) as dataset:
        arguments = path, dataset, reading, grid
        found, names, is_wide = ioda_roles(*arguments) or cf_roles(*arguments)
        check_count(str(path), sum(math.prod(observed.value.shape) for observed in found))
        reader = _Reader(str(path), dataset, reading)
        contents = _join([reader.read(observed) for observed in found])
    contents.names, contents.is_wide = names, is_wide
    return contents


class _Reader:
    """Reads the variables of an `Observed`, each spread to one entry per observed value."""

    def __init__(self, source: str, dataset: netCDF4.Dataset, reading: Reading) -> None:
        self._source, self._dataset, self._reading = source, dataset, reading

    def read(self, observed: Observed) -> Contents:
        """The observations of one variable."""
        value = observed.value

        def spread(variable: netCDF4.Variable) -> np.ndarray:
            return self._spread(self._numbers(variable), variable, value)

        numbers = {role: spread(own) for role, own in observed.numbers.items()}
        count = math.prod(value.shape)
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
            line=np.arange(1, count + 1),
            value=spread(value),
            error=numbers.get("error", np.full(count, np.nan)),
            fate=np.where(withheld, Fate.WITHHELD, Fate.ASSIMILATED).astype(np.int8),
            step=numbers.get("step"),
            time=None if time is None else self._spread(self._times(time, observed), time, value),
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
                else self._column(own, self._spread(self._texts(own), own, value))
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
            contents.methods = self._spread(self._texts(own), own, value)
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
                self._spread(self._steps_or_times(own, observed), own, value)
                for own in (named["start"], named["end"])
            )
            set_bounds(contents, start, end)
        elif not is_wanted or (keys and (keys.length or keys.statistic == "point")):
            return
        elif time is not None and (bounds := time_bounds(self._source, time)) is not None:
            scale = time_scale(self._source, time)
            scale = replace(scale, units=attribute(bounds, "units") or scale.units)
            ends = observed_times(np.sort(self._numbers(bounds)), scale, self._reading)
            start, end = (self._spread(ends[..., side], time, value) for side in (0, 1))
            set_bounds(contents, start, end)

    def _steps_or_times(self, variable: netCDF4.Variable, observed: Observed) -> np.ndarray:
        units = stated_units("time", self._reading) or attribute(variable, "units")
        if np.dtype(variable.dtype).kind in "iuf" and units in ("", "1"):
            return self._numbers(variable)
        return self._times(variable, observed)

    def _flags(self, variable: netCDF4.Variable, value: netCDF4.Variable) -> np.ndarray:
        """Numbers or texts. Characters on the dimensions of the values are a flag each."""
        if np.dtype(variable.dtype).kind in "iuf":
            return self._spread(self._numbers(variable), variable, value)
        if variable.dtype == "S1" and set(variable.dimensions) <= set(value.dimensions):
            variable.set_auto_chartostring(False)
            return self._spread(np.asarray(variable[...]), variable, value)
        return self._spread(self._texts(variable), variable, value)

    def _where(self, variable: netCDF4.Variable) -> str:
        return f"{self._source}, variable '{variable.name}'"

    def _numbers(self, variable: netCDF4.Variable) -> np.ndarray:
        check_count(self._where(variable), math.prod(variable.shape))
        if np.dtype(variable.dtype).kind not in "iuf":
            raise InputError(
                f"{self._where(variable)}: this does not hold numbers. "
                "Name a variable that does in observations.columns."
            )
        numbers = read_values(variable)
        return np.where(np.abs(numbers) < _LARGEST, numbers, np.nan)

    def _texts(self, variable: netCDF4.Variable) -> np.ndarray:
        """Strings, arrays of characters, or numbers under their CF flag meanings."""
        check_count(self._where(variable), math.prod(variable.shape[: len(_dimensions(variable))]))
        variable.set_auto_chartostring(False)
        stored = np.asarray(variable[...])
        if stored.dtype.kind == "S" and stored.ndim:
            stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
        codes, distinct = pd.factorize(stored.astype(object).ravel(), use_na_sentinel=False)
        flags = np.ravel(raw_attribute(variable, "flag_values"))
        meanings = dict(zip(flags, attribute(variable, "flag_meanings").split(), strict=False))
        texts = [_text(meanings.get(one, one)) for one in distinct]
        return np.array(texts, dtype=object)[codes].reshape(stored.shape)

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
        return read_times([self._column(variable, texts)], reading).reshape(texts.shape)

    def _column(self, variable: netCDF4.Variable, texts: np.ndarray) -> Column:
        codes, cells = pd.factorize(texts.ravel())
        line = np.arange(1, texts.size + 1)
        return Column(self._source, variable.name, list(cells), codes, line)

    def _spread(
        self, array: np.ndarray, variable: netCDF4.Variable, value: netCDF4.Variable
    ) -> np.ndarray:
        """`array`, read from `variable`, with one entry for each of `value`'s."""
        wanted = list(value.dimensions)
        own = list(variable.dimensions[: array.ndim])
        for position in reversed(range(len(own))):
            if own[position] not in wanted and array.shape[position] == 1:
                array = array.squeeze(position)
                del own[position]
        if len(own) == 1 and own[0] not in wanted:
            array, own = self._unroll(array, own[0], wanted)
        if not set(own) <= set(wanted) or len(set(own)) < len(own):
            raise InputError(
                f"{self._where(variable)}: its dimensions ({', '.join(own)}) are not among those "
                f"of '{value.name}' ({', '.join(wanted)}). Name another in observations.columns."
            )
        ordered = array.transpose([own.index(name) for name in wanted if name in own])
        shape = [array.shape[own.index(name)] if name in own else 1 for name in wanted]
        try:
            return np.broadcast_to(ordered.reshape(shape), value.shape).flatten()
        except ValueError:
            raise InputError(
                f"{self._where(variable)}: it gives {array.size:,} entries for the "
                f"{math.prod(value.shape):,} of '{value.name}'. Write the file again."
            ) from None

    def _unroll(
        self, array: np.ndarray, dimension: str, wanted: list[str]
    ) -> tuple[np.ndarray, list[str]]:
        """Follow CF's ragged arrays from stations or profiles down to their observations."""
        links = list(self._dataset.variables.values())
        for link in 2 * links:
            if dimension in wanted or len(link.dimensions) != 1:
                continue
            samples = attribute(link, "sample_dimension")
            if samples and link.dimensions == (dimension,):
                counts = np.nan_to_num(self._numbers(link)).clip(0)
                check_count(self._where(link), int(counts.sum()))
                array, dimension = np.repeat(array, counts.astype(int)), samples
            elif attribute(link, "instance_dimension") == dimension:
                owner = self._numbers(link)
                owner = np.where((owner >= 0) & (owner < len(array)), owner, -1).astype(int)
                blank = "" if array.dtype == object else None
                array = np.asarray(
                    pd.api.extensions.take(array, owner, allow_fill=True, fill_value=blank)
                )
                dimension = link.dimensions[0]
        return array, [dimension]


def _text(entry: object) -> str:
    text = entry.decode(errors="replace") if isinstance(entry, bytes) else str(entry)
    return "" if text in _MISSING_TEXTS else " ".join(text.strip("\0").split())


def _dimensions(variable: netCDF4.Variable) -> tuple[str, ...]:
    """Those of the entries, which for characters leaves out the string's length."""
    return variable.dimensions[:-1] if variable.dtype == "S1" else variable.dimensions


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
