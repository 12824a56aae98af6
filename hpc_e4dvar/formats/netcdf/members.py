"""Members as users keep them: one netCDF file each, with named variables at some times."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.disk.advice import NotStored
from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.formats.netcdf.coordinates import (
    date_text,
    is_time,
    read_axis,
    read_dates,
    time_scale,
)
from hpc_e4dvar.formats.netcdf.dataset import attribute, in_group, is_numeric, open_dataset
from hpc_e4dvar.formats.netcdf.landmarks import Landmarks, landmarks
from hpc_e4dvar.formats.netcdf.packing import Packing
from hpc_e4dvar.formats.netcdf.writes import Write, lost_step
from hpc_e4dvar.formats.stated import matching_order, shift_of
from hpc_e4dvar.formats.times import named_date
from hpc_e4dvar.grid.names import find
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.units import Conversion, conversion
from hpc_e4dvar.grid.variables import Axis, Variable

_SPECTRAL = r"Hz|s\^?-1|1/s|rad.*|deg.*|[nu]m|cm\^?-1"


@dataclass(frozen=True)
class _Field:
    """A variable in the file. `axes` holds the position among its dimensions of each axis."""

    variable: Variable
    stored: Any
    time: int | None
    axes: list[int]


class MemberFile:
    """The variables `names` of an open file, as a `grid` at `levels` times. See `open_member`."""

    def __init__(self, path: Path, dataset: Any, names: Sequence[str], key: str) -> None:
        self.path, self._dataset = path, dataset
        stored = [self._find(name, key) for name in names]
        if len({own.name for own in stored}) < len(stored):
            raise InputError(f"{key}: a variable is named twice. Give each once.")
        used = dict.fromkeys(name for own in stored for name in own.dimensions)
        clocks = [name for name in used if is_time(dataset, name)]
        running = [name for name in clocks if len(dataset.dimensions[name]) > 1]
        if len(running) > 1:
            raise InputError(
                f"{path}: the variables in {key} run along two times, '{running[0]}' and "
                f"'{running[1]}'. Keep only variables that share one."
            )
        self._clock = clock = next(iter(running + clocks), None)
        self.levels = len(dataset.dimensions[clock]) if clock else 1
        self.times = read_dates(str(path), dataset, clock)
        self.dated_by_text = bool(self.times and not is_numeric(dataset[self.times.variable]))
        axes = {name: read_axis(str(path), dataset, name) for name in used if name not in clocks}
        self._fields = [_field(own, axes, clock) for own in stored]
        self.grid = Grid([field.variable for field in self._fields])
        self.timeless = [field.variable.name for field in self._fields if field.time is None]
        self.writes: list[Write] = []
        #: By variable, how many written values were out of range, and the step of a storage so
        #: coarse that it spoilt the change.
        self.clipped: dict[str, int] = {}
        self.coarse: dict[str, float] = {}

    def packings(self) -> dict[str, Packing]:
        """How each variable is stored."""
        return {field.variable.name: Packing(field.stored) for field in self._fields}

    def landmarks(self) -> Landmarks:
        """What tells its grid from another on the same axes."""
        return landmarks(self._dataset, [field.stored for field in self._fields])

    def _find(self, name: str, key: str) -> Any:
        variables = self._dataset.variables
        if (found := find(name, variables)) is None:
            data = [other for other in variables if other not in self._dataset.dimensions]
            raise InputError(
                f"{self.path}: there is no variable '{name}', which {key} names. "
                f"{suggest(name, data)}"
            )
        own = variables[found]
        for fault, cause in (
            (not is_numeric(own), "does not hold numbers"),
            (own.dimensions == (found,), "is a coordinate"),
            (len(set(own.dimensions)) < own.ndim, "has the same dimension twice"),
        ):
            if fault:
                raise InputError(f"{self.path}: '{found}' {cause}. Remove it from {key}.")
        if 0 in own.shape:
            raise InputError(f"{self.path}: '{found}' has no records. Write the file again.")
        return own

    def read(self, grid: Grid, levels: slice = slice(None), unsound: float = np.nan) -> np.ndarray:
        """(levels, rows of `grid`), with NaN where masked. A variable with no time is repeated.

        What is stored as NaN or infinite becomes `unsound`.
        """
        values = np.empty((len(range(self.levels)[levels]), grid.size))
        for field, wanted in zip(self._fields, grid.variables.values(), strict=True):
            stored = field.stored[_selection(field, levels)]
            sound = np.isfinite(stored)
            found = Packing(field.stored).unpack(stored, copy=False)
            if not (np.isnan(unsound) or sound.all()):
                found[~sound] = unsound
            view, order = self._arranged(field, wanted, found)
            values[:, grid.rows[wanted.name]] = view[order].reshape(len(view), -1)
        return values

    def write(
        self, grid: Grid, values: np.ndarray, levels: slice = slice(None), *, erases: bool = False
    ) -> int:
        """Store (levels, rows of `grid`), leaving the file as it is where they are NaN.

        Returns how many lay beyond what their variable can hold, and were moved to its limit.
        If it `erases`, an infinite value is stored as missing.
        """
        for field, wanted in zip(self._fields, grid.variables.values(), strict=True):
            selection = _selection(field, levels)
            new = np.empty(np.broadcast_to(0.0, field.stored.shape)[selection].shape)
            view, order = self._arranged(field, wanted, new)
            view[order] = values[-len(view) :, grid.rows[wanted.name]].reshape(-1, *wanted.shape)
            given, packing = np.isfinite(new) if erases else ~np.isnan(new), Packing(field.stored)
            if packing.exact and given.all():  # nothing of what is there is needed
                flat, self.clipped[wanted.name] = packing.pack(new.ravel())
                stored = flat.reshape(new.shape)
            else:
                stored, values_given = np.array(field.stored[selection]), new[given]
                if erases:
                    stored[np.isinf(new)] = packing.gap
                if not packing.exact and (step := lost_step(packing, stored[given], values_given)):
                    self.coarse[wanted.name] = step
                stored[given], self.clipped[wanted.name] = packing.pack(values_given)
            self._make(Write(field.stored.name, selection, stored))
        return sum(self.clipped.values())

    def set_last_date(self, date: Any, step_seconds: float, *, text_only: bool = False) -> None:
        """Give the last level the cftime `date`, well within a model's step of `step_seconds`."""
        assert self.times is not None
        own, texts = date_text(self._dataset, self._clock)
        if texts and named_date(texts[-1], date.calendar):
            self._make(_dated(own, texts[-1], date))
        own = self._dataset.variables[self.times.variable]
        if text_only or not is_numeric(own):
            return
        packing, scale = Packing(own), time_scale(str(self.path), own)
        stored = np.array(own[...])
        stored.flat[-1] = packing.pack(np.array([scale.count(date)]))[0][0]
        (held,) = scale.dates(packing.unpack(stored.ravel()[-1:]))
        limit = min(step_seconds / 2, 1.0 if packing.whole else np.inf)
        if abs((held - date).total_seconds()) >= limit:
            raise NotStored(
                f"'{own.name}' cannot hold the date {date}, and the model would read {held}. "
                "Store it as 64-bit floats, with no valid range."
            )
        self._make(Write(own.name, ..., stored))

    def _make(self, write: Write) -> None:
        write.make(self._dataset)
        self.writes.append(write)

    def _arranged(
        self, field: _Field, wanted: Variable, array: np.ndarray
    ) -> tuple[np.ndarray, tuple[Any, ...]]:
        """A view of `array` as (levels, *axes of `wanted`), and the index that sorts its points."""
        axes = {axis.name: axis for axis in field.variable.axes}
        where = f"{self.path}: '{field.variable.name}'"
        if set(axes) != {axis.name for axis in wanted.axes}:
            raise InputError(
                f"{where} has the axes ({', '.join(axes)}), where ("
                f"{', '.join(axis.name for axis in wanted.axes)}) are expected. Use one grid."
            )
        given, expected = field.variable.units, wanted.units
        if given and expected and conversion(given, expected) != Conversion():
            raise InputError(f"{where} is in '{given}', not '{expected}'. Convert it.")
        orders = []
        for axis in wanted.axes:
            if (order := matching_order(axes[axis.name], axis)) is None:
                raise InputError(
                    f"{where} has {_span(axes[axis.name])} along '{axis.name}', which differ from "
                    f"the expected {_span(axis)}. Use one grid."
                )
            orders.append((order - shift_of(axes[axis.name])) % len(order))
        position = dict(zip(axes, field.axes, strict=True))
        spatial = [position[axis.name] for axis in wanted.axes]
        others = [own for own in range(array.ndim) if own not in spatial]
        view = array.transpose(others + spatial)
        view = view[(*(slice(None) if own == field.time else 0 for own in others), ...)]
        view = view[None] if field.time is None else view
        if all((np.diff(order) == 1).all() for order in orders):
            return view, (...,)
        return view, (slice(None), *np.ix_(*orders))


def _dated(own: Any, example: str, date: Any) -> Write:
    """The last text of `own` as `date`, with the marks that `example` has."""
    pairs = zip(example, date.isoformat().ljust(len(example), "0"), strict=False)
    text = "".join(new if old.isdigit() else old for old, new in pairs)
    stored = np.array(own[...])
    if own.dtype is str:
        stored.flat[-1] = text
    else:
        stored.reshape(-1, stored.shape[-1])[-1, : len(text)] = list(text)
    return Write(own.name, tuple(map(slice, stored.shape)) or ..., stored)


def _field(stored: Any, known: dict[str, Axis], clock: str | None) -> _Field:
    dimensions = stored.dimensions
    # A dimension of length 1 that is no place, such as the member's number, is passed over.
    positions = [
        position
        for position, name in enumerate(dimensions)
        if name in known and (len(known[name].points) > 1 or known[name].kind != "horizontal")
    ]
    axes = [known[dimensions[position]] for position in positions]
    if {"longitude", "latitude"} <= {axis.kind for axis in axes}:
        # An unmarked axis is taken for levels, unless another is, or it is a spectrum's.
        has_levels = any(axis.kind == "vertical" for axis in axes)
        for number, axis in enumerate(axes):
            if axis.kind == "horizontal":
                is_other = has_levels or re.fullmatch(_SPECTRAL, axis.units)
                axes[number] = replace(axis, kind="other" if is_other else "vertical")
    units, long_name = attribute(stored, "units"), attribute(stored, "long_name")
    time = dimensions.index(clock) if clock in dimensions else None
    return _Field(Variable(stored.name, axes, units, long_name), stored, time, positions)


def _selection(field: _Field, levels: slice) -> Any:
    """Both ends are counted from 0: netCDF4 drops a write to [-1:] of an unlimited dimension."""
    parts = (
        slice(*(levels if own == field.time else slice(None)).indices(length))
        for own, length in enumerate(field.stored.shape)
    )
    return tuple(parts) or ...


def _span(axis: Axis) -> str:
    return f"{len(axis.points)} points from {axis.points[0]:g} to {axis.points[-1]:g}"


def read_mask(path: Path, name: str | None, key: str, grid: Grid) -> np.ndarray:
    """The rows of `grid` at which the variable `name` is 0 or missing, at its last level.

    It applies to each variable that has all of its axes. With no `name`, no row is masked.
    """
    masked = np.zeros(grid.size, bool)
    if name is None:
        return masked
    with open_member(path, [name], key) as file:
        (mask,) = file.grid.variables.values()
        values = np.nan_to_num(file.read(file.grid, slice(-1, None))).reshape(mask.shape)
    own, fits = [axis.name for axis in mask.axes], False
    for variable in grid.variables.values():
        axes = [axis.name for axis in variable.axes]
        if set(own) <= set(axes):
            ordered = values.transpose([own.index(axis) for axis in axes if axis in own])
            spread = np.expand_dims(ordered, [n for n, axis in enumerate(axes) if axis not in own])
            masked[grid.rows[variable.name]] = np.broadcast_to(spread == 0, variable.shape).ravel()
            fits = True
    if not fits or masked.all():
        cause = "is 0 everywhere" if fits else "fits no variable"
        raise InputError(
            f"{path}: '{name}', which {key} names, {cause}. "
            "Name one on the variables' axes that is 0 only where they are to be left out."
        )
    return masked


@contextmanager
def open_member(
    path: Path, names: Sequence[str], key: str, *, writable: bool = False, group: str = ""
) -> Iterator[MemberFile]:
    """The variables `names`, which the configuration's `key` gives, of a classic or netCDF-4 file.

    A file that cannot be read raises InputError, and one that cannot be written OSError. What
    was written is read back from the closed file. `group` is the path of the variables' group.
    """
    with open_dataset(path, writable=writable) as dataset:
        file = MemberFile(path, in_group(path, dataset, group), names, key)
        yield file
    if file.writes:
        try:
            with open_dataset(path) as dataset:
                for write in file.writes:
                    write.confirm(in_group(path, dataset, group))
        except InputError as error:
            raise NotStored(str(error)) from None
