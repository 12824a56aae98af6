"""observations.nc: every observation, with what the run made of it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hpc_e4dvar.formats.table import Fate, Statistic
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Clock
from hpc_e4dvar.observations.intervals import interval_columns
from hpc_e4dvar.observations.supply import Supply, TwinSupply
from hpc_e4dvar.storage.journal import Journal
from hpc_e4dvar.storage.netcdf import add, describe, dimension, new_file, time_attributes
from hpc_e4dvar.storage.observed_places import PLACES, ObservedPlaces, place_columns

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


def write_observations(
    path: Path, journal: Journal, supply: Supply, timing: Timing, grid: Grid
) -> None:
    """Write the observations of the windows so far, followed by those that none takes."""
    taken, unused, sources = journal.count("observation"), supply.unused(), supply.sources
    with new_file(path, "hpc_e4dvar observations") as file:
        dimension(file, "observation", taken + len(unused or ()))
        dimension(file, "sources", len(sources))
        names = [name.encode(errors="backslashreplace").decode() for name in sources]
        add(file, "source_name", ("sources",), h5py.string_dtype(), "file")[:] = names
        along = ("observation",)
        targets = {name: add(file, name, along, *column[:2]) for name, column in COLUMNS.items()}
        time: Any = timing.attributes and add(
            file, "time", along, float, "time", **timing.attributes
        )
        targets["fate"].attrs["flag_values"] = np.array(list(Fate), np.int8)
        describe(targets["fate"], flag_meanings=" ".join(fate.name.lower() for fate in Fate))
        places = ObservedPlaces(file, grid)
        for name in ("value", "error", "free", "background", "analysis", "spread"):
            describe(targets[name], coordinates=" ".join(places.names))

        def store(name: str, records: slice, values: np.ndarray) -> None:
            if name == "step":
                values, seconds = timing.convert(values)
                if timing.attributes:
                    time[records] = seconds
            targets[name][records] = values

        for name, (_, _, blank) in COLUMNS.items():
            for records, values in journal.chunks("observation", name) if taken else ():
                store(name, records, values)
            if unused:
                values = getattr(unused, name) if blank is None else np.full(len(unused), blank)
                store(name, slice(taken, taken + len(unused)), values)
        for records, index in journal.chunks("observation", "index") if taken else ():
            if PLACES[0] in journal.tables["observation"]:
                place = np.array([journal.read("observation", n, records) for n in PLACES])
            else:
                blank = np.inf if isinstance(supply, TwinSupply) else np.nan
                place = np.broadcast_to(blank, (len(PLACES), len(index)))
            places.store(records, index, place)
        if unused:
            place = np.array(list(place_columns(unused).values()))
            places.store(slice(taken, taken + len(unused)), unused.index, place)
        if unused is not None and unused.interval.shape[1]:
            _write_intervals(file, journal, interval_columns(unused), timing)


def _write_intervals(
    file: Any, journal: Journal, unused: dict[str, np.ndarray], timing: Timing
) -> None:
    along, taken = ("observation",), journal.count("observation")
    attributes = {k: v for k, v in (timing.attributes or {}).items() if k in ("units", "calendar")}
    meaning = f"{'time' if attributes else 'step'} at which its interval starts; NaN for an instant"
    targets = {
        "start": add(file, "start", along, float, meaning, **attributes),
        "statistic": add(file, "statistic", along, np.int8, "what it is of its interval"),
    }
    targets["statistic"].attrs["flag_values"] = np.array(list(Statistic), np.int8)
    describe(targets["statistic"], flag_meanings=" ".join(one.name.lower() for one in Statistic))
    for name, target in targets.items():
        parts = [(slice(taken, None), unused[name])]
        if name in journal.tables.get("observation", ()):
            parts += journal.chunks("observation", name)
        else:  # an earlier release ran these windows
            parts.append((slice(taken), np.full(taken, np.nan if name == "start" else 0)))
        for records, values in parts:
            if name == "start":
                values = np.where(
                    np.isnan(values), np.nan, timing.convert(values)[bool(attributes)]
                )
            if len(values):
                target[records] = values
