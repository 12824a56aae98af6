"""An open netCDF file as a source of arrays that describe a grid."""

import re
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.formats.netcdf.coordinates import direction, is_time, read_axis
from hpc_e4dvar.formats.netcdf.dataset import all_variables, attribute, is_numeric
from hpc_e4dvar.formats.netcdf.packing import Packing
from hpc_e4dvar.formats.stated import Stated, turned
from hpc_e4dvar.grid.names import find
from hpc_e4dvar.grid.variables import Axis

T = TypeVar("T")

#: MPAS gives these in radians, and does not say so.
_RADIANS = r"(lon|lat)(Cell|Edge|Vertex)"


class Source:
    """The `dataset` of the file `where`, at the time `record`. Each array is read once."""

    def __init__(self, where: str, dataset: Any, record: int, warnings: list[str]) -> None:
        self.where, self.dataset, self._record = where, dataset, record
        self.variables = all_variables(dataset)
        self._warnings = warnings
        self._made: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave for `key` the first time."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def warn(self, text: str) -> None:
        """Tell the user `text` about the file, once."""
        if (warning := f"{self.where}: {text}") not in self._warnings:
            self._warnings.append(warning)

    def variable(self, name: str) -> Any:
        """The variable `name`, which must be there."""
        if (found := find(name, self.variables)) is None:
            hint = suggest(name, list(self.variables)[:200])
            raise InputError(f"{self.where} has no variable '{name}'. {hint.removesuffix('.')}")
        return self.variables[found]

    def listed(self, variable: Any, key: str = "coordinates") -> list[Any]:
        """The numeric variables that the attribute `key` names."""
        found = (self.variables.get(name) for name in attribute(variable, key).split())
        return [own for own in found if own is not None and is_numeric(own)]

    def dimensions(self, variable: Any) -> list[str]:
        """Those of its dimensions that are no time, and are longer than 1."""
        pairs = zip(variable.dimensions, variable.shape, strict=True)
        return [name for name, length in pairs if length > 1 and not self._is_time(name)]

    def _is_time(self, name: str) -> bool:
        return self.once(
            ("time", name), lambda: name in self.dataset.dimensions and is_time(self.dataset, name)
        )

    def read(self, name: str) -> Stated:
        """The variable `name`."""
        return self.once(("read", name), lambda: self._read(self.variable(name)))

    def _read(self, own: Any) -> Stated:
        if not is_numeric(own) or not own.size:
            raise InputError(f"'{own.name}' in {self.where} holds no numbers")
        kept, lengths = self.dimensions(own), dict(zip(own.dimensions, own.shape, strict=True))

        def at(record: int) -> np.ndarray:
            index = (slice(None) if n in kept else record % lengths[n] for n in own.dimensions)
            stored = np.asarray(own[tuple(index) or ...])
            return Packing(own).unpack(stored.ravel()).reshape(stored.shape)

        values = at(self._record)
        moves = values.size < own.size and not np.array_equal(values, at(~self._record), True)
        axes = [self._axis(name, lengths[name]) for name in kept]
        values = turned(values, axes)
        return Stated(own.name, values, axes, attribute(own, "units"), direction(own), moves)

    def _axis(self, name: str, length: int) -> Axis:
        def make() -> Axis:
            try:
                return read_axis(self.where, self.dataset, name)
            except (InputError, KeyError):  # unsorted, or a group's own
                return Axis(name, np.arange(length), index=True)

        return self.once(("axis", name, length), make)

    def degrees(self, name: str, kind: str) -> Stated:
        """The variable `name` as a longitude or latitude."""
        found = self.once((kind, name), lambda: in_degrees(self.read(name), kind))
        if found.units:
            self.warn(f"'{name}' has the units '{found.units}', but is taken to be in degrees.")
        if found.moves:
            self.warn(
                f"'{name}' changes with time, as on a moving nest. Its "
                f"{'last' if self._record else 'first'} record places the values at every time, so "
                "observations at other times are misplaced. Analyse one time at once."
            )
        return found


def in_degrees(given: Stated, kind: str) -> Stated:
    """`given` as a "longitude" or "latitude". It keeps its units only if they are no angle's."""
    values, units = given.values, given.units.lower()
    largest = np.abs(values[~np.isnan(values)]).max(initial=0)
    unmarked = not units and re.fullmatch(_RADIANS, given.name) and largest < 6.3
    if units.startswith("rad") or unmarked:
        values, largest = np.degrees(values), np.degrees(largest)
    if largest > (90.001 if kind == "latitude" else 720):
        raise InputError(
            f"'{given.name}' reaches {largest:g}, which no {kind} does. If that is a code, declare "
            "it as its missing_value"
        )
    values = values.clip(-90, 90) if kind == "latitude" and largest > 90 else values
    is_angle = re.match(r"deg|rad|°|$", units)
    return replace(given, values=values, units="" if is_angle else given.units)
