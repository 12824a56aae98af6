"""A field in a netCDF file, or in one of its groups."""

from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_e4dvar.formats.arrays.store import ALL, Store
from hpc_e4dvar.formats.netcdf.members import MemberFile, open_member
from hpc_e4dvar.formats.netcdf.packing import Packing
from hpc_e4dvar.formats.times import Times
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Variable


class NetcdfStore(Store):
    """The variable `path`, such as "ocean/temp". Its records lie along its time dimension."""

    KEYS = ("path",)

    def _open(self, path: Path, writable: bool = False) -> AbstractContextManager[MemberFile]:
        group, _, name = self.inside.rpartition("/")
        key = f"fields.{self.name}.path" if self.keys.path else "the configuration"
        return open_member(path, [name], key, writable=writable, group=group)

    def describe(self, path: Path) -> Variable:
        with self._open(path) as file:
            (variable,) = file.grid.variables.values()
        return replace(variable, name=self.name)

    def read(self, path: Path, variable: Variable, records: slice = ALL) -> np.ndarray:
        with self._open(path) as file:
            return file.read(Grid([variable]), records)

    def write(self, path: Path, variable: Variable, values: np.ndarray) -> None:
        with self._open(path, writable=True) as file:
            (packing,) = file.packings().values()
            self._packed(path, packing, values[~np.isnan(values)])
            file.write(Grid([variable]), values[None], slice(-1, None))

    def dates(self, path: Path) -> Times | None:
        with self._open(path) as file:
            return file.times

    def packing(self, path: Path) -> Packing:
        with self._open(path) as file:
            (packing,) = file.packings().values()
        return packing
