"""Opening a netCDF file, and looking at its variables and attributes."""

import fcntl
import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.disk.advice import NotStored
from hpc_e4dvar.errors import Error, InputError, RunError, suggest
from hpc_e4dvar.formats.netcdf.classic import is_whole
from hpc_e4dvar.grid.names import fold

_LOCKING = "HDF5_USE_FILE_LOCKING"
_OTHER_NAMES = {"units": ("unit",), "time_zone": ("tz", "utcoffset")}


@contextmanager
def open_dataset(path: Path, *, writable: bool = False) -> Iterator[Any]:
    """A classic or netCDF-4 file, whose variables give their numbers as stored: see `Packing`.

    A file that cannot be read raises InputError, and one that cannot be written OSError.
    """
    try:
        with _opened(path, writable) as dataset:
            dataset.set_auto_maskandscale(False)
            if dataset.data_model.startswith("NETCDF3") and not is_whole(path):
                raise OSError("it is shorter than its variables")
            yield dataset
    except (Error, NotStored):
        raise
    except MemoryError as error:
        raise RunError(
            f"{path}: out of memory while reading this file ({error}). Use fewer ranks on each "
            "node, or keep fewer variables or times in it."
        ) from None
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        if writable and isinstance(error, OSError):
            raise
        if writable:
            raise OSError(cause) from error
        raise InputError(
            f"{path}: this cannot be read as netCDF ({cause}). Check that it was written in full "
            "and copied in full, and convert any other format, such as GRIB."
        ) from None


def _opened(path: Path, writable: bool) -> Any:
    """The file, with no lock on it: many cluster file systems have none, and HDF5 then gives up."""
    chosen = _LOCKING in os.environ
    os.environ.setdefault(_LOCKING, "FALSE")
    try:
        import netCDF4  # slow to import on many ranks, and many runs do without

        return netCDF4.Dataset(path.absolute(), "r+" if writable else "r")
    except OSError:
        # HDF5 reads the setting once, perhaps before now. A file in memory needs no lock.
        with suppress(OSError, ValueError), open(path, "rb") as file:
            if not writable and not _has_locks(file.fileno()):
                image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
                return netCDF4.Dataset(path.name, memory=image)
        raise
    finally:
        if not chosen:
            del os.environ[_LOCKING]


def _has_locks(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return True


def all_variables(group: Any, prefix: str = "") -> dict[str, Any]:
    """The variables of a file and of its groups, by paths such as "group/name"."""
    found = {prefix + name: variable for name, variable in group.variables.items()}
    for name, child in group.groups.items():
        found.update(all_variables(child, f"{prefix}{name}/"))
    return found


class _Scope:
    """A group that shows the dimensions and variables of those around it too, as CF has it."""

    def __init__(self, outer: Any, group: Any) -> None:
        self._outer, self.groups = outer, group.groups
        self.dimensions = {**outer.dimensions, **group.dimensions}
        self.variables = {
            name: own
            for name, own in outer.variables.items()
            if group.dimensions.keys().isdisjoint(own.dimensions)
        } | group.variables

    def __getitem__(self, name: str) -> Any:
        return self.variables[name]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._outer, name)


def in_group(path: Path | str, dataset: Any, group: str) -> Any:
    """The `group` of `dataset`, such as "ocean/state", to be used as a file is."""
    for name in filter(None, group.split("/")):
        if name not in dataset.groups:
            hint = suggest(name, dataset.groups) if dataset.groups else "It has no groups."
            raise InputError(f"{path}: there is no group '{name}'. {hint}")
        dataset = _Scope(dataset, dataset.groups[name])
    return dataset


def raw_attribute(owner: Any, name: str, default: Any = ()) -> Any:
    """An attribute of a variable or file, under CF's `name` or else under another spelling of it.

    Producers write `Units`, `unit` and `ScaleFactor`, and mean the same.
    """
    names = owner.ncattrs() if hasattr(owner, "ncattrs") else ()
    if name in names:
        return owner.getncattr(name)
    wanted = fold(name), *_OTHER_NAMES.get(name, ())
    return next((owner.getncattr(own) for own in names if fold(own) in wanted), default)


def attribute(owner: Any, name: str) -> str:
    """An attribute of a variable or file as text, or "" if there is none."""
    return str(raw_attribute(owner, name, "")).strip()


def is_numeric(variable: Any) -> bool:
    """Whether `variable` holds plain numbers."""
    return isinstance(variable.datatype, np.dtype) and variable.datatype.kind in "iuf"
