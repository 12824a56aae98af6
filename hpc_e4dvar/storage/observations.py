"""observations.nc: every observation, with what the run made of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpc_e4dvar.formats.table import Fate, Statistic
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Clock
from hpc_e4dvar.observations.intervals import interval_columns
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.parallel.ordering import Columns, sorted_shares
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.storage.netcdf import Entry, Outline, add, describe, dimension, time_attributes
from hpc_e4dvar.storage.observed_places import PLACES, ObservedPlaces, place_columns
from hpc_e4dvar.storage.shared import PIECE, SharedFile, everywhere

#: Each column's type, its meaning, and what stands there for an observation that no window took.
COLUMNS: dict[str, tuple[type, str, float | None]] = {
    "step": (np.int64, "nearest model step; -1 if unknown", None),
    "index": (np.int64, "nearest row of the state; -1 if none", None),
    "value": (np.float64, "observed value", None),
    "error": (np.float64, "standard deviation of the observation's error", None),
    "fate": (np.int8, "what became of the observation", None),
    "source": (np.int16, "position of its file in source_name", None),
    "line": (np.int64, "line or record of its file", None),
    "window": (np.int64, "first window that took it; -1 if none", -1),
    "free": (np.float64, "value in the run with no assimilation", np.nan),
    "background": (np.float64, "value in the background", np.nan),
    "analysis": (np.float64, "value in the analysis", np.nan),
    "spread": (np.float64, "standard deviation of the background members", np.nan),
    "rank": (np.int16, "background members below the observed value; -1 if not taken", -1),
}


class Timing(NamedTuple):
    """`convert` gives the steps and times to store. Without `attributes`, there are no times."""

    convert: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    attributes: dict[str, str] | None


def clock_timing(clock: Clock | None) -> Timing:
    """For a run, whose observations lie on steps."""

    def convert(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        seconds = steps * (clock.step_seconds if clock else 0.0)
        return steps, np.where((steps >= 0) & (seconds < 5e9), seconds, np.nan)

    return Timing(convert, time_attributes(clock) if clock else None)


class Unused:
    """Those that no window takes, of which this rank has its `own`. Every rank makes it."""

    def __init__(self, world: World, own: Located | None) -> None:
        self._own = own
        fates = np.bincount(own.fate if own else np.empty(0, int), minlength=max(Fate) + 1)
        intervals = own is not None and own.interval.shape[1] > 0
        *counts, ranks = world.sum(np.append(fates, intervals)).tolist()
        #: How many met each fate, on all ranks, and how many there are.
        self.fates, self.count = np.array(counts), sum(counts)
        #: Whether the tables have columns for intervals.
        self.intervals = ranks > 0

    def columns(self) -> Columns:
        """What is known of this rank's own."""
        if not (own := self._own):
            return {}
        known = {name: getattr(own, name) for name, (_, _, b) in COLUMNS.items() if b is None}
        return known | place_columns(own) | interval_columns(own)


class ObservationTable:
    """The `outline` of a file of `count` observations from `sources`, and how they are stored."""

    def __init__(
        self, count: int, sources: list[str], timing: Timing, grid: Grid, intervals: bool
    ) -> None:
        self.count, self._timing = count, timing
        self.outline = file = Outline("hpc_e4dvar observations")
        dimension(file, "observation", count)
        dimension(file, "sources", len(sources))
        names = [name.encode(errors="backslashreplace").decode() for name in sources]
        add(file, "source_name", ("sources",), str, "file").values = names
        along = ("observation",)
        for name, column in COLUMNS.items():
            add(file, name, along, *column[:2])
        if timing.attributes:
            add(file, "time", along, float, "time", **timing.attributes)
        _flags(file["fate"], Fate)
        self._places = ObservedPlaces(file, grid)
        for name in ("value", "error", "free", "background", "analysis", "spread"):
            describe(file[name], coordinates=" ".join(self._places.names))
        if intervals:
            units = {
                k: v for k, v in (timing.attributes or {}).items() if k in ("units", "calendar")
            }
            meaning = (
                f"{'time' if units else 'step'} at which its interval starts; NaN for an instant"
            )
            add(file, "start", along, float, meaning, **units)
            _flags(add(file, "statistic", along, np.int8, "what it is of its interval"), Statistic)
        self._intervals = intervals
        for entry in file.values():
            entry.grows = entry.dimensions == along and entry.dtype is not None

    def store(self, file: SharedFile, first: int, records: Columns) -> None:
        """Write consecutive `records`, from position `first` on."""
        for start in range(0, len(records.get("step", ())), PIECE):
            piece = {name: values[start : start + PIECE] for name, values in records.items()}
            for name, values in self._converted(piece).items():
                file.put(name, first + start, values)

    def store_unused(self, world: World, file: SharedFile, unused: Unused) -> None:
        """Write the observations that end the file. Every rank calls this."""
        records, first, total = sorted_shares(world, unused.columns(), None)
        everywhere(world, lambda: self.store(file, self.count - total + first, records))

    def _converted(self, records: Columns) -> Columns:
        count, (convert, attributes) = len(records["step"]), self._timing
        columns = {
            name: records[name] if name in records else np.full(count, blank, dtype)
            for name, (dtype, _, blank) in COLUMNS.items()
        }
        columns["step"], seconds = convert(records["step"])
        if attributes:
            columns["time"] = seconds
        if self._intervals:
            start = records["start"] if "start" in records else np.full(count, np.nan)
            columns["start"] = np.where(np.isnan(start), np.nan, convert(start)[bool(attributes)])
            columns["statistic"] = records.get("statistic", np.zeros(count, np.int8))
        place = [records[name] for name in PLACES if name in records]
        return columns | self._places.columns(records["index"], place)


def _flags(variable: Entry, codes: type[Fate] | type[Statistic]) -> None:
    variable.attrs["flag_values"] = np.array(list(codes), np.int8)
    describe(variable, flag_meanings=" ".join(code.name.lower() for code in codes))
