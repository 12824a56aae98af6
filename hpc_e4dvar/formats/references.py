"""Following a reference, "name" or "file:name", to a netCDF variable or a table's column."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.arrays.table import read_column
from hpc_e4dvar.formats.netcdf.dataset import open_dataset
from hpc_e4dvar.formats.netcdf.source import Source, in_degrees
from hpc_e4dvar.formats.stated import ANGLES, Stated
from hpc_e4dvar.grid.variables import Axis


class References(ExitStack):
    """Keeps each file open until the block ends. Arrays with a time are read at `record`."""

    def __init__(self, record: int, warnings: list[str]) -> None:
        super().__init__()
        self._record, self._warnings = record, warnings
        self._sources: dict[Path, Source] = {}
        self._columns: dict[tuple[Path, str], Stated] = {}

    def source(self, path: Path) -> Source:
        """The netCDF file `path`."""
        if path not in self._sources:
            dataset = self.enter_context(open_dataset(_existing(path)))
            self._sources[path] = Source(path.name, dataset, self._record, self._warnings)
        return self._sources[path]

    def read(self, path: Path, name: str, kind: str) -> Stated:
        """The array `name`, in degrees if its `kind` is "longitude" or "latitude"."""
        if path in self._sources or _is_netcdf(_existing(path)):
            source = self.source(path)
            return source.degrees(name, kind) if kind in ANGLES else source.read(name)
        if (path, name) not in self._columns:
            self._columns[path, name] = _column(path, name)
        column = self._columns[path, name]
        return in_degrees(column, kind) if kind in ANGLES else column


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    return path


def _is_netcdf(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            return path.suffix == ".nc" or file.read(4) in (
                b"CDF\1",
                b"CDF\2",
                b"CDF\5",
                b"\x89HDF",
            )
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


def _column(path: Path, name: str) -> Stated:
    sheet, found, values = read_column(path, name)
    axes = [Axis(f"rows of {path.name}", np.arange(len(values)), index=True)] * (len(values) != 1)
    return Stated(found, values.squeeze(), axes, sheet.units.get(found, ""))
