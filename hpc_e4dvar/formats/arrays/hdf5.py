"""A field in a dataset of an HDF5 file."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.config.fields import FieldSection
from hpc_e4dvar.disk.advice import NotStored
from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.formats.arrays.store import ALL, Labelled, Store, counting_axes, plain_packing
from hpc_e4dvar.formats.netcdf.coordinates import direction, is_dated, kind_of, time_scale
from hpc_e4dvar.formats.netcdf.dataset import attribute
from hpc_e4dvar.formats.netcdf.packing import Packing
from hpc_e4dvar.formats.times import Times
from hpc_e4dvar.grid.names import find
from hpc_e4dvar.grid.variables import Axis, Variable


@contextmanager
def _opened(path: Path, writable: bool = False) -> Iterator[Any]:
    import h5py

    try:
        with h5py.File(path, "r+" if writable else "r", locking=False) as file:
            yield file
    except OSError as error:
        if writable:
            raise
        raise InputError(
            f"{path}: this cannot be read as HDF5 ({error}). Check that it was written in full."
        ) from None


def is_netcdf4(path: Path) -> bool:
    """Whether a netCDF library wrote the HDF5 file `path`."""
    with _opened(path) as file:
        return "_NCProperties" in file.attrs or "_nc3_strict" in file.attrs


class Hdf5Store(Store):
    """The dataset `path`, such as "core/temp". A bare name may lie in any one group.

    Its first dimension counts records if it is labelled as a time, or if `shape` leaves it out.
    """

    KEYS = ("path", "shape")

    def __init__(self, name: str, keys: FieldSection, near: str = "") -> None:
        """A bare name is first looked for in the group `near`."""
        super().__init__(name, keys)
        self._near = near

    def describe(self, path: Path) -> Variable:
        with _opened(path) as file:
            data = self._find(path, file)
            first, own = self._has_records(path, data), _labelled(data)
            facts: Any = {key: attribute(own, key) for key in ("units", "long_name")}
            if self.shape is not None:
                return self._variable(self.shape, **facts)
            return Variable(self.name, _axes(data, first), **facts)

    def read(self, path: Path, variable: Variable, records: slice = ALL) -> np.ndarray:
        with _opened(path) as file:
            data = self._find(path, file)
            if self._has_records(path, data, variable):
                stored = data[slice(*records.indices(len(data)))]
            else:
                stored = np.asarray(data[()])[None][records]
            return _packing(data).unpack(stored.reshape(-1, variable.size), copy=False)

    def write(self, path: Path, variable: Variable, values: np.ndarray) -> None:
        with _opened(path, writable=True) as file:
            data = self._find(path, file)
            last = len(data) - 1 if self._has_records(path, data, variable) else ()
            if (given := ~np.isnan(values)).all():
                shape = data.shape if last == () else data.shape[1:]
                stored = self._packed(path, _packing(data), values).reshape(shape)
            else:
                stored = np.array(data[last], order="C")
                stored.reshape(-1)[given] = self._packed(path, _packing(data), values[given])
            data[last] = stored
            name, is_filtered = data.name, data.chunks is not None
        if is_filtered:
            with _opened(path) as file:
                if not np.array_equal(file[name][last], stored, equal_nan=True):
                    raise NotStored(
                        f"'{name}' does not read back as it was written. Store it as plain "
                        "floats, with no lossy filter."
                    )

    def dates(self, path: Path) -> Times | None:
        with _opened(path) as file:
            data = self._find(path, file)
            scale = _scale(data, 0) if self._has_records(path, data) else None
            if scale is None or not is_dated(own := _labelled(scale)):
                return None
            return Times(own.name, time_scale(str(path), own).dates(_values(scale)))

    def packing(self, path: Path) -> Packing:
        with _opened(path) as file:
            return _packing(self._find(path, file))

    def direction(self, path: Path) -> str | None:
        """Whether the values are positions that grow "up" or "down", if the dataset says."""
        with _opened(path) as file:
            return direction(_labelled(self._find(path, file)))

    def _find(self, path: Path, file: Any) -> Any:
        data = file.get(self.inside if "/" in self.inside else f"{self._near}/{self.inside}")
        if not hasattr(data, "dtype"):
            names: list[str] = []
            file.visititems(lambda name, own: names.append(name) if hasattr(own, "dtype") else None)
            found = [name for name in names if find(self.inside, [name, name.split("/")[-1]])]
            if len(found) != 1:
                fault = f"could be '{found[0]}' or '{found[1]}'" if found else "is not there"
                hint = "Give its whole path." if found else suggest(self.inside, names[:200])
                raise InputError(f"{path}: the dataset '{self.inside}' {fault}. {hint}")
            data = file[found[0]]
        if data.dtype.kind not in "iufb" or not data.size:
            raise InputError(f"{path}: '{data.name}' holds no numbers. Name a dataset that does.")
        return data

    def _has_records(self, path: Path, data: Any, variable: Variable | None = None) -> bool:
        """Whether the first dimension counts records. Raises if the others do not fit."""
        wanted = self.shape if variable is None else variable.shape
        timed = data.ndim > 0 and kind_of(_labelled(_scale(data, 0)), _name(data, 0)) == "time"
        if wanted is None:
            return timed
        for first in (timed, not timed) if self.shape is not None else (timed,):
            own, other = ([n for n in s if n > 1] for s in (data.shape[first:], wanted))
            # Either may be flat. Any other difference would put values at the wrong places.
            if own == other or (math.prod(own) == math.prod(other) and 1 in map(len, (own, other))):
                return first and data.ndim > 0
        raise InputError(
            f"{path}: '{data.name}' has the shape {list(data.shape)}, but '{self.name}' has "
            f"{list(wanted)}. Check the file, and fields.{self.name}.shape."
        )


def _labelled(data: Any) -> Any:
    if data is None:
        return None
    return Labelled(data.dtype, _attributes(data), data.name.split("/")[-1])


def _attributes(data: Any) -> dict[str, Any]:
    return {key: data.attrs[key] for key in data.attrs if not key.endswith("_LIST")}


def _packing(data: Any) -> Packing:
    return plain_packing(np.dtype("i1") if data.dtype == bool else data.dtype, _attributes(data))


def _values(data: Any) -> np.ndarray:
    return _packing(data).unpack(data[()])


def _scale(data: Any, number: int) -> Any:
    """The dimension scale of a dimension, or None."""
    return data.dims[number][0] if len(data.dims[number]) else None


def _name(data: Any, number: int) -> str:
    scale = _scale(data, number)
    return str(data.dims[number].label or ("" if scale is None else scale.name.split("/")[-1]))


def _axes(data: Any, first: int) -> list[Axis]:
    """The dimensions from `first` on, with their labels and scales where all have names."""
    numbers = {_name(data, number): number for number in range(first, data.ndim)}
    if "" in numbers or len(numbers) < data.ndim - first:
        return counting_axes(data.shape[first:])
    axes = counting_axes({name: data.shape[number] for name, number in numbers.items()})
    for position, axis in enumerate(axes):
        scale = _scale(data, numbers[axis.name])
        if scale is not None and scale.dtype.kind in "iuf" and scale.shape == axis.points.shape:
            own, values = _labelled(scale), _values(scale)
            if (np.diff(values) > 0).all() or (np.diff(values) < 0).all():
                kind: Any = (kind_of(own, axis.name) or "horizontal").replace("time", "other")
                way = direction(own) if kind == "vertical" else None
                axes[position] = Axis(
                    axis.name, values, attribute(own, "units"), kind, positive=way
                )
    return axes
