"""What the netCDF result files share.

They are written as netCDF-4 lays them out in HDF5: a dimension is a dimension scale, and names
keep the order in which they were made.
"""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_e4dvar.disk.files import FORMAT_VERSION, replacing
from hpc_e4dvar.grid.variables import Clock
from hpc_e4dvar.version import VERSION


class _Sink(io.FileIO):
    """A file that keeps its first `failure` for later, since HDF5 cannot close after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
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


@contextmanager
def new_file(path: Path, title: str) -> Iterator[Any]:
    """A netCDF-4 file that appears at `path` when it is whole.

    HDF5 writes through a Python file, so it takes no locks and a full disk is a plain OSError.
    """
    with replacing(path) as partial, _Sink(partial, "w+") as sink:
        try:
            with h5py.File(sink, "w", track_order=True) as file:
                describe(file, Conventions="CF-1.10", title=title, source=f"hpc_e4dvar {VERSION}")
                describe(file, history="Written by hpc_e4dvar.")
                file.attrs["format_version"] = np.int32(FORMAT_VERSION)
                yield file
        finally:
            if sink.failure:
                raise sink.failure


def describe(target: Any, **attributes: str) -> None:
    """Set the text attributes that are not empty."""
    for name, text in attributes.items():
        if text:
            target.attrs[name] = np.bytes_(text.encode()) if text.isascii() else text


def _dataset(file: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
    """In netCDF, only an unlimited dimension can be empty."""
    limits = None if all(shape) else tuple(length or None for length in shape)
    return file.create_dataset(name, shape, dtype, maxshape=limits, track_order=True)


def dimension(file: Any, name: str, length: int) -> None:
    """A new dimension that has no coordinate."""
    mark = f"This is a netCDF dimension but not a netCDF variable.{length:10}"
    _dataset(file, name, (length,), ">f4").make_scale(mark)


def coordinate(file: Any, name: str, values: np.ndarray, meaning: str, **attributes: str) -> None:
    """A new dimension, with the variable of its name."""
    variable = _dataset(file, name, values.shape, values.dtype)
    variable[:] = values
    variable.make_scale(name)
    describe(variable, long_name=meaning, **attributes)


def add(
    file: Any,
    name: str,
    dimensions: tuple[str, ...],
    dtype: Any,
    meaning: str,
    /,
    **attributes: Any,
) -> Any:
    """A new variable, whose values follow. `fill` marks a lack of one: for floats it is NaN."""
    fill = attributes.pop("fill", np.nan if np.dtype(dtype).kind == "f" else None)
    scales = [file[along] for along in dimensions]
    variable = _dataset(file, name, tuple(map(len, scales)), dtype)
    for axis, scale in zip(variable.dims, scales, strict=True):
        axis.attach_scale(scale)
    if fill is not None:
        variable.attrs["_FillValue"] = np.array([fill], dtype)
    describe(variable, long_name=meaning, **attributes)
    return variable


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
