"""What the netCDF result files share: an outline of a file, and laying that out in HDF5.

They are written as netCDF-4 lays them out: a dimension is a dimension scale, and names keep the
order in which they were made. HDF5 writes only the description, texts and scalars. It leaves
a stretch of the file free for each other variable, which any rank can fill with plain writes.
"""

import io
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hpc_e4dvar.disk.files import FORMAT_VERSION, Damaged, reading
from hpc_e4dvar.grid.variables import Clock
from hpc_e4dvar.version import VERSION


@dataclass
class Entry:
    """A variable, or with no `dtype` a bare dimension.

    It has `values` that every rank knows, unless they come later. If it `grows`, those come record
    by record along its first dimension. Texts are needed on rank 0 alone.
    """

    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype | None
    attrs: dict[str, Any] = field(default_factory=dict)
    values: Any = None
    grows: bool = False


class Outline(dict[str, Entry]):
    """The entries of a file by name, and its own attributes."""

    def __init__(self, title: str) -> None:
        super().__init__()
        self.attrs: dict[str, Any] = {}
        describe(self, Conventions="CF-1.10", title=title, source=f"hpc_e4dvar {VERSION}")
        describe(self, history="Written by hpc_e4dvar.")
        self.attrs["format_version"] = np.int32(FORMAT_VERSION)


def describe(target: Entry | Outline, **attributes: str) -> None:
    """Set the text attributes that are not empty."""
    for name, text in attributes.items():
        if text:
            target.attrs[name] = np.bytes_(text.encode()) if text.isascii() else text


def dimension(file: Outline, name: str, length: int) -> None:
    """A new dimension that has no coordinate."""
    file[name] = Entry(name, (name,), (length,), None)


def coordinate(
    file: Outline, name: str, length: int, dtype: Any, meaning: str, /, **attributes: str
) -> Entry:
    """A new dimension, with the variable of its name."""
    file[name] = Entry(name, (name,), (length,), np.dtype(dtype))
    describe(file[name], long_name=meaning, **attributes)
    return file[name]


def add(
    file: Outline,
    name: str,
    dimensions: tuple[str, ...],
    dtype: Any,
    meaning: str,
    /,
    **attributes: Any,
) -> Entry:
    """A new variable, of texts if `dtype` is str. `fill` marks a lack of a value: NaN in floats."""
    dtype = h5py.string_dtype() if dtype is str else np.dtype(dtype)
    fill = attributes.pop("fill", np.nan if dtype.kind == "f" else None)
    shape = tuple(file[along].shape[0] for along in dimensions)
    file[name] = variable = Entry(name, dimensions, shape, dtype)
    if fill is not None:
        variable.attrs["_FillValue"] = np.array([fill], dtype)
    describe(variable, long_name=meaning, **attributes)
    return variable


class Extent(NamedTuple):
    """Where a variable's values lie in its file, in C order."""

    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]

    @property
    def width(self) -> int:
        """The number of values in one record."""
        return math.prod(self.shape[1:])


class _Sink(io.FileIO):
    """A file that notes the (offset, length) `spans` that are written.

    It keeps its first `failure` for later, since HDF5 cannot close after one.
    """

    failure: OSError | None = None

    def __init__(self, path: Path) -> None:
        super().__init__(path, "x+")
        self.spans: list[tuple[int, int]] = []

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        self.spans.append((self.tell(), len(whole)))
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        self.seek(len(rest), os.SEEK_CUR)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return size or 0


def lay_out(path: Path, outline: Outline) -> tuple[dict[str, Extent], list[tuple[int, int]]]:
    """Make the file. Returns where its numbers belong, and the spans that describe them.

    HDF5 writes through a Python file, so it takes no locks and a full disk is a plain OSError.
    """
    with _Sink(path) as sink:
        try:
            with h5py.File(sink, "w", track_order=True) as file:
                file.attrs.update(outline.attrs)
                made: dict[str, Any] = {}
                for entry in outline.values():
                    made[entry.name] = _create(file, entry, made)
                return _extents(made), sink.spans
        finally:
            if sink.failure:
                raise sink.failure


def _create(file: Any, entry: Entry, made: dict[str, Any]) -> Any:
    name, shape, dtype = entry.name, entry.shape, entry.dtype
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    if dtype is not None and all(shape):
        settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    # In netCDF, only an unlimited dimension can be empty.
    limits = None if all(shape) else tuple(length or None for length in shape)
    variable = file.create_dataset(
        name,
        shape,
        ">f4" if dtype is None else dtype,
        maxshape=limits,
        track_order=True,
        dcpl=settings,
    )
    if dtype is None:
        variable.make_scale(f"This is a netCDF dimension but not a netCDF variable.{shape[0]:10}")
    elif entry.dimensions == (name,):
        variable.make_scale(name)
    else:
        for axis, along in enumerate(entry.dimensions):
            h5py.h5ds.attach_scale(variable.id, made[along].id, axis)
        if dtype.hasobject or not shape:  # h5py gives a scalar no room until it is written
            variable[...] = entry.values
    for key, value in entry.attrs.items():
        _set_attribute(variable, key, value)
    return variable


def _set_attribute(variable: Any, name: str, value: Any) -> None:
    """As `variable.attrs[name] = value`, but quicker, since the other ranks wait."""
    if isinstance(value, str):
        variable.attrs[name] = value
        return
    values = np.asarray(value)
    kind, space = h5py.h5t.py_create(values.dtype), h5py.h5s.create_simple(values.shape)
    h5py.h5a.create(variable.id, name.encode(), kind, space).write(values, kind)


def _extents(variables: dict[str, Any]) -> dict[str, Extent]:
    """Of those that hold numbers and have room for them."""
    offsets = {name: own.id.get_offset() if own.size else 0 for name, own in variables.items()}
    return {
        name: Extent(offsets[name], variable.dtype, variable.shape)
        for name, variable in variables.items()
        if offsets[name] is not None and not variable.dtype.hasobject
    }


def find_extents(path: Path, names: list[str]) -> dict[str, Extent]:
    """Where the variables `names` lie in a file that `lay_out` made. Raises `Damaged`."""
    with reading(path), open(path, "rb") as source, _legible(path), h5py.File(source) as file:
        return _extents({name: file[name] for name in names})


@contextmanager
def _legible(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        if getattr(error, "errno", None):  # the file system's fault, which may pass
            raise
        raise Damaged(f"{path} is cut short, or its description is damaged") from None


def time_attributes(clock: Clock | None) -> dict[str, str]:
    """CF attributes for times in seconds on the model's clock. With no clock, times are steps.

    CF checkers want a date in the units of anything called time, so steps get a nominal one.
    UDUNITS reads SINCE in capitals, while xarray leaves such times as the numbers that they are.
    """
    if clock is None:
        return {
            "standard_name": "time",
            "units": "seconds SINCE 1970-01-01",
            "calendar": "proleptic_gregorian",
            "comment": "These are steps. With no clock, the second and the date are nominal.",
        }
    start = str(clock.start).replace("T", " ").removesuffix(".000000")
    return {
        "standard_name": "time",
        "units": f"seconds since {start}",
        "calendar": clock.calendar,
    }
