"""What the netCDF result files share."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np

from hpc_e4dvar.disk.files import FORMAT_VERSION, replacing
from hpc_e4dvar.grid.clock import Clock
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
            with h5netcdf.File(sink, "w") as file:
                describe(file, Conventions="CF-1.10", title=title, source=f"hpc_e4dvar {VERSION}")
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


def add(
    file: Any, name: str, dimensions: tuple[str, ...], values: Any, meaning: str, **attributes: str
) -> Any:
    """A new variable. `values` is its data, or its type if the data follow."""
    keywords = {"data": values} if isinstance(values, np.ndarray) else {"dtype": values}
    variable = file.create_variable(name, dimensions, **keywords)
    describe(variable, long_name=meaning, **attributes)
    return variable


def time_attributes(clock: Clock | None) -> dict[str, str]:
    """CF attributes for times in seconds on the model's clock. With no clock, times are steps."""
    if clock is None:
        return {"units": "1"}
    start = str(clock.start).replace("T", " ").removesuffix(".000000")
    return {
        "standard_name": "time",
        "units": f"seconds since {start}",
        "calendar": "proleptic_gregorian",
    }
