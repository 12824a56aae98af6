"""Following a reference, "name" or "file:name", to a variable in netCDF or HDF5, or to a column."""

from contextlib import ExitStack
from functools import cache
from pathlib import Path

import numpy as np

from hpc_e4dvar.config.fields import FieldSection
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.arrays.choice import format_of
from hpc_e4dvar.formats.arrays.hdf5 import Hdf5Store
from hpc_e4dvar.formats.arrays.table import read_column
from hpc_e4dvar.formats.netcdf.dataset import in_group, open_dataset
from hpc_e4dvar.formats.netcdf.source import Source, in_degrees
from hpc_e4dvar.formats.stated import ANGLES, Stated
from hpc_e4dvar.grid.names import find
from hpc_e4dvar.grid.variables import Axis


class References(ExitStack):
    """Keeps each file open until the block ends. Arrays with a time are read at `record`."""

    def __init__(self, record: int, warnings: list[str]) -> None:
        super().__init__()
        self._record, self._warnings = record, warnings
        self._sources: dict[tuple[Path, str], Source] = {}
        self._arrays: dict[tuple[Path, str], Stated] = {}
        #: The format of a file.
        self.format = cache(lambda path: format_of(_existing(path), FieldSection()))

    def source(self, path: Path, group: str = "") -> Source:
        """The netCDF file `path`, as it looks from inside `group`."""
        if (key := (path, group.strip("/"))) not in self._sources:
            if key[1]:
                dataset = in_group(path, self.source(path).dataset, group)
            else:
                dataset = self.enter_context(open_dataset(_existing(path)))
            self._sources[key] = Source(path.name, dataset, self._record, self._warnings)
        return self._sources[key]

    def read(self, path: Path, name: str, kind: str, group: str = "") -> Stated:
        """The array `name`, in degrees if its `kind` is "longitude" or "latitude".

        A name with no group is first looked for from inside `group`.
        """
        if self.format(path) == "netcdf":
            if "/" not in name and not find(name, (known := self.source(path, group).variables)):
                inner = [own for own in known if own.endswith(f"/{name}")]
                name = f"{group}/{inner[0]}" if len(inner) == 1 else name
            if "/" in name:
                group, _, name = name.rpartition("/")
            source = self.source(path, group)
            return source.degrees(name, kind) if kind in ANGLES else source.read(name)
        key = path, f"{group}:{name}"
        if key not in self._arrays:
            is_hdf5 = self.format(path) == "hdf5"
            self._arrays[key] = self._dataset(path, name, group) if is_hdf5 else _column(path, name)
        return in_degrees(self._arrays[key], kind) if kind in ANGLES else self._arrays[key]

    def _dataset(self, path: Path, name: str, group: str) -> Stated:
        store = Hdf5Store(name, FieldSection(), near=group)
        variable = store.describe(path)
        records = store.read(path, variable)
        values, other = records[self._record % len(records)], records[~self._record % len(records)]
        axes = [axis for axis in variable.axes if len(axis.points) > 1]
        moves = not np.array_equal(values, other, equal_nan=True)
        shaped = values.reshape(variable.shape).squeeze()
        return Stated(name, shaped, axes, variable.units, store.direction(path), moves)


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    return path


def _column(path: Path, name: str) -> Stated:
    sheet, found, values = read_column(path, name)
    axes = [Axis(f"rows of {path.name}", np.arange(len(values)), index=True)] * (len(values) != 1)
    return Stated(found, values.squeeze(), axes, sheet.units.get(found, ""))
