"""Opening a netCDF file, and looking at its variables and attributes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.disk.advice import NotStored
from hpc_e4dvar.errors import Error, InputError


@contextmanager
def open_dataset(path: Path, *, writable: bool = False) -> Iterator[Any]:
    """A classic or netCDF-4 file, whose variables give their numbers as stored: see `Packing`.

    A file that cannot be read raises InputError, and one that cannot be written OSError.
    """
    import netCDF4  # slow to import on many ranks, and many runs do without

    try:
        with netCDF4.Dataset(path.absolute(), "r+" if writable else "r") as dataset:
            dataset.set_auto_maskandscale(False)
            # The library reads on past the end of a classic file, and gives zeros.
            is_classic = dataset.data_model.startswith("NETCDF3")
            if is_classic and path.stat().st_size < _least_length(dataset):
                raise OSError("it is shorter than its header says")
            yield dataset
    except (Error, NotStored):
        raise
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


def _least_length(dataset: Any) -> int:
    """The fewest bytes that a classic file with this header and these variables can have."""

    def counted(content: Any) -> int:
        size = len(content) if isinstance(content, str | bytes) else np.asarray(content).nbytes
        return 4 + size + -size % 4

    def attributes(owner: Any) -> int:
        return 8 + sum(counted(name) + 4 + counted(value) for name, value in vars(owner).items())

    length = 24 + sum(counted(name) + 4 for name in dataset.dimensions) + attributes(dataset)
    for name, own in dataset.variables.items():
        length += counted(name) + 4 * own.ndim + 16 + attributes(own)
        length += int(own.size) * own.dtype.itemsize
    return length


def all_variables(group: Any, prefix: str = "") -> dict[str, Any]:
    """The variables of a file and of its groups, by paths such as "group/name"."""
    found = {prefix + name: variable for name, variable in group.variables.items()}
    for name, child in group.groups.items():
        found.update(all_variables(child, f"{prefix}{name}/"))
    return found


def attribute(owner: Any, name: str) -> str:
    """An attribute of a variable or file as text, or "" if there is none."""
    return str(getattr(owner, name, "")).strip()


def is_numeric(variable: Any) -> bool:
    """Whether `variable` holds plain numbers."""
    return isinstance(variable.datatype, np.dtype) and variable.datatype.kind in "iuf"
