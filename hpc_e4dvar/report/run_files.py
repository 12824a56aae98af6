"""Reading a run's files in pieces. Any of them may be missing, if the run did not finish."""

import json
import math
import tomllib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import h5netcdf
import numpy as np

from hpc_e4dvar.disk.files import require_known
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.geometry import Geometry
from hpc_e4dvar.grid.product import Product
from hpc_e4dvar.grid.variables import Axis

#: Leading dimensions of the arrays that hold states, by the suffix of their names.
_LEADING = {"analysis": ("time",), "modes": ("mode_window", "leading_mode")}


def attribute(target: Any, name: str) -> str:
    """A text attribute, or nothing."""
    value = target.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def dates(variable: Any, seconds: np.ndarray) -> np.ndarray | None:
    """`seconds` on the clock of a time `variable`, if it has one."""
    _, since, start = attribute(variable, "units").partition("seconds since ")
    if not since:
        return None
    return np.datetime64(start.replace(" ", "T"), "ms") + (1e3 * seconds).astype("m8[ms]")


@dataclass(frozen=True)
class Field:
    """A variable of the state, which starts at `first_row`."""

    name: str
    units: str
    geometry: Geometry
    first_row: int

    @property
    def rows(self) -> range:
        """Its rows of the state."""
        return range(self.first_row, self.first_row + math.prod(self.geometry.shape))


@dataclass
class Run:
    """A run's `summary`, and its open `result` and `observations` files."""

    folder: Path
    summary: dict[str, Any]
    result: Any
    observations: Any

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
        return {} if self.result is None else dict(self.result.variables)

    def score(self, name: str) -> np.ndarray:
        """A value for each window; NaN if the run has no such score."""
        if name not in self.variables:
            return np.full(self.windows, np.nan)
        return np.asarray(self.variables[name][:], float)

    @cached_property
    def windows(self) -> int:
        """How many windows the results hold."""
        return self.variables["window"].shape[0] if self.variables else 0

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
                if name.endswith(f"_{suffix}") and variable.dimensions[: len(leading)] == leading:
                    units = attribute(variable, "units") * (suffix == "analysis")
                    space = Product([self._axis(a) for a in variable.dimensions[len(leading) :]])
                    first = fields[-1].rows.stop if fields else 0
                    fields.append(Field(name.removesuffix(f"_{suffix}"), units, space, first))
            if fields:
                break
        return fields

    def is_parameter(self, field: Field) -> bool:
        """Whether `field` is an estimated parameter."""
        return field.name in self.setting("parameters", "estimate", ())

    def stored(self, field: Field, suffix: str) -> Any:
        """The unread array of one estimate of `field`, or None."""
        return self.variables.get(f"{field.name}_{suffix}")

    def times(self, records: slice) -> tuple[np.ndarray, str]:
        """The dates of stored states, or else their steps, and what to call them."""
        values = self.variables["time"][records]
        when = dates(self.variables["time"], values)
        return (values, "step") if when is None else (when, "")

    def place(self, row: int) -> str:
        """Where a row of the state lies."""
        for field in self.fields:
            if row in field.rows:
                position = np.unravel_index(row - field.first_row, field.geometry.shape or (1,))
                parts = list(map(point, field.geometry.coordinates, map(int, position)))
                return field.name + f" near {', '.join(parts)}" * bool(parts)
        return f"row {row}"

    def _axis(self, name: str) -> Axis:
        """An axis whose values are still unread."""
        stored = self.variables[name]
        units, kind = attribute(stored, "units"), attribute(stored, "kind")
        return Axis(name, stored, "" if units == "1" else units, cast(Any, kind))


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
        file = held.enter_context(h5netcdf.File(path, "r", locking=False))
        version = file.attrs.get("format_version")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}. Move it away, or run again.") from None
    require_known(version.item() if isinstance(version, np.generic) else version, path)
    return file
