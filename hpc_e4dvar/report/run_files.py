"""Reading a run's files in pieces. Any of them may be missing, if the run did not finish."""

import json
import math
import tomllib
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import h5py
import numpy as np

from hpc_e4dvar.disk.files import require_known
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.variables import Axis

#: Leading dimensions of the arrays that hold states, by the suffix of their names.
_LEADING = {"analysis": ("time",), "modes": ("mode_window", "leading_mode")}
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
#: Observations whose places are read for a map.
_MOST_PLACES = 1 << 21


def attribute(target: Any, name: str) -> str:
    """A text attribute, or nothing."""
    value = target.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def dimensions(variable: Any) -> tuple[str, ...]:
    """The names of a netCDF variable's dimensions, which HDF5 has as scales."""
    scales = [variable] if variable.is_scale else [along[0] for along in variable.dims]
    return tuple(scale.name.removeprefix("/") for scale in scales)


def dates(variable: Any, seconds: np.ndarray) -> np.ndarray | None:
    """`seconds` on the clock of a time `variable`, if it has one with the usual calendar."""
    _, since, start = attribute(variable, "units").partition("seconds since ")
    if not since or attribute(variable, "calendar") not in _CALENDARS:
        return None
    return np.datetime64(start.replace(" ", "T"), "ms") + (1e3 * seconds).astype("m8[ms]")


def units_of(variable: Any) -> str:
    """Its units as the model gave them."""
    return attribute(variable, "original_units") or attribute(variable, "units")


@dataclass(frozen=True)
class Field:
    """A variable of the state, which starts at `first_row`. Its `positions` are still unread."""

    name: str
    units: str
    axes: list[Axis]
    positions: dict[str, Any]
    first_row: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(len(cast(Any, axis.values)) for axis in self.axes)

    @property
    def rows(self) -> range:
        """Its rows of the state."""
        return range(self.first_row, self.first_row + math.prod(self.shape))


@dataclass
class Run:
    """A run's `summary`, and its open `result` and `observations` files."""

    folder: Path
    summary: dict[str, Any]
    result: Any
    observations: Any

    @cached_property
    def rasters(self) -> dict[tuple[str, ...], Any]:
        """The images that have been laid out, by the names of their positions and mesh."""
        return {}

    @cached_property
    def config_text(self) -> str:
        """The configuration as it ran."""
        if self.result is not None:
            return attribute(self.result, "configuration")
        path = self.folder / "config.toml"
        return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""

    @cached_property
    def _config(self) -> dict[str, Any]:
        return tomllib.loads(self.config_text)

    def setting(self, section: str, key: str, default: Any = None) -> Any:
        """One key of the configuration."""
        return self._config.get(section, {}).get(key, default)

    @cached_property
    def variables(self) -> dict[str, Any]:
        """The variables of result.nc, unread."""
        return {} if self.result is None else dict(self.result)

    def score(self, name: str) -> np.ndarray:
        """A value for each window; NaN if the run has no such score."""
        if name not in self.variables:
            return np.full(self.windows, np.nan)
        return np.asarray(self.variables[name][:], float)

    @cached_property
    def windows(self) -> int:
        """How many windows the results hold."""
        return self.variables["window"].shape[0] if "window" in self.variables else 0

    @property
    def members(self) -> int:
        """The ensemble's size. A file with no ensemble still has one place for a member."""
        if "member" not in self.variables:
            return self.summary.get("members", 0)
        count = self.variables["member"].shape[0]
        return count if count > 1 else 0

    @cached_property
    def spin_up(self) -> int:
        """The windows that statistics leave out."""
        wanted = self.setting("window", "spin_up", 0)
        return wanted if wanted < self.windows else self.windows // 2

    @cached_property
    def fields(self) -> list[Field]:
        """The state's variables and then the estimated parameters, as far as the file tells."""
        fields: list[Field] = []
        for suffix, leading in _LEADING.items():
            for name, variable in self.variables.items():
                if name.endswith(f"_{suffix}") and dimensions(variable)[: len(leading)] == leading:
                    units = units_of(variable) * (suffix == "analysis")
                    axes = [self._axis(a) for a in dimensions(variable)[len(leading) :]]
                    tied = (self.variables[n] for n in attribute(variable, "coordinates").split())
                    positions = {kind: v for v in tied if (kind := attribute(v, "kind"))}
                    first, name = (
                        fields[-1].rows.stop if fields else 0,
                        name.removesuffix(f"_{suffix}"),
                    )
                    fields.append(Field(name, units, axes, positions, first))
            if fields:
                break
        return fields

    @cached_property
    def units(self) -> str:
        """Those of scores that take in all variables."""
        found = dict.fromkeys(field.units for field in self.fields if not self.is_parameter(field))
        return "mixed units" if len(found) > 1 else "".join(u for u in found if u != "1")

    def observed(self, field: Field, columns: tuple[str, str], most: int) -> dict[Fate, np.ndarray]:
        """By fate, the (2, at most `most`) places at which `field` was last observed."""
        file, found = self.observations, {}
        if file is None or not {*columns, "variable"} <= set(file):
            return {}
        # Those that no window took come last.
        stop = bisect_left(file["window"], True, key=lambda window: window < 0)
        records = slice(max(stop - _MOST_PLACES, 0), stop)
        fate, index, window = (file[name][records] for name in ("fate", "index", "window"))
        own = (field.rows.start <= index) & (index < field.rows.stop) & (fate <= Fate.WITHHELD)
        own &= window == window[own].max(initial=0)
        places = np.array([file[name][records] for name in columns])
        for code in (Fate.ASSIMILATED, Fate.WITHHELD):
            chosen = np.unique(places[:, own & (fate == code)].T @ np.array([1, 1j]))
            if len(chosen := chosen[np.isfinite(chosen)]):
                chosen = np.random.default_rng(0).permutation(chosen)[:most]
                found[code] = np.array([chosen.real, chosen.imag])
        return found

    def is_parameter(self, field: Field) -> bool:
        """Whether `field` is an estimated parameter."""
        return field.name in self.setting("parameters", "estimate", ())

    def stored(self, field: Field, suffix: str) -> Any:
        """The unread array of one estimate of `field`, or None."""
        return self.variables.get(f"{field.name}_{suffix}")

    def times(self, records: slice) -> tuple[np.ndarray, str]:
        """The dates of stored states, or else their steps, and what to call them."""
        when = dates(self.variables["time"], self.variables["time"][records])
        return (self.variables["step"][records], "step") if when is None else (when, "")

    def place(self, row: int) -> str:
        """Where a row of the state lies."""
        for field in self.fields:
            if row in field.rows:
                indices = np.unravel_index(row - field.first_row, field.shape or (1,))
                at = {axis.name: int(i) for axis, i in zip(field.axes, indices, strict=False)}
                parts, spanned = [], set()
                for kind, stored in field.positions.items():
                    parts.append(f"{kind} {stored[tuple(at[n] for n in dimensions(stored))]:.5g}")
                    spanned |= set(dimensions(stored))
                parts += [point(a, at[a.name]) for a in field.axes if a.name not in spanned]
                return field.name + f" near {', '.join(parts)}" * bool(parts)
        return f"row {row}"

    def _axis(self, name: str) -> Axis:
        """An axis whose values are still unread."""
        stored = self.variables[name]
        units, kind = units_of(stored), cast(Any, attribute(stored, "kind"))
        positive = cast(Any, attribute(stored, "positive") or None)
        return Axis(name, stored, "" if units == "1" else units, kind, positive=positive)


def point(axis: Axis, position: int) -> str:
    """One point of an axis, in words."""
    value = float(cast(Any, axis.values)[position])
    number = f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{axis.name} {number} {axis.units}".strip()


def holds_run(folder: Path) -> bool:
    """Whether a run has written to `folder`."""
    begun = (folder / "config.toml").exists() and (folder / ".lock").exists()
    return begun or any((folder / name).exists() for name in ("result.nc", "summary.json"))


@contextmanager
def open_run(folder: Path) -> Iterator[Run]:
    """The run in `folder`. A file that is damaged, or from a later release, is refused."""
    with ExitStack() as held:
        summary = _summary(folder / "summary.json")
        files = [_netcdf(held, folder / name) for name in ("result.nc", "observations.nc")]
        try:
            yield Run(folder, summary, *files)
        except (OSError, KeyError, tomllib.TOMLDecodeError) as error:
            raise InputError(
                f"{folder} has files that are damaged, or not a run's own "
                f"({type(error).__name__}: {error}). Run it again."
            ) from error


def _summary(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {}
    try:
        summary = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path} cannot be read: {error}. Move it away, or run again.") from None
    require_known(summary.get("format_version"), path)
    return summary


def _netcdf(held: ExitStack, path: Path) -> Any:
    if not path.exists():
        return None
    try:
        file = held.enter_context(h5py.File(path, "r", locking=False))
        version = file.attrs.get("format_version")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}. Move it away, or run again.") from None
    require_known(version.item() if isinstance(version, np.generic) else version, path)
    return file
