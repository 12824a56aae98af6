"""Finding what a program updates in its restart file, and would forget between launches."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.dataset import all_variables, open_dataset

_SHOWN = 6


def forgotten(before: Path, after: Path, listed: Collection[str]) -> list[str]:
    """The arrays that differ between two netCDF or HDF5 files, but for those that are `listed`."""
    known, found = {name.strip("/").lower() for name in listed}, []
    with suppress(OSError, InputError), _arrays(before) as old, _arrays(after) as new:
        for name, array in old.items():
            if name.lower() in known or name not in new or np.dtype(array.dtype).kind not in "iuf":
                continue
            # Clocks are kept up, and so are their bounds.
            if np.prod(array.shape) <= 1 or "time" in name.rpartition("/")[2].lower():
                continue
            last = slice(None) if array.shape == new[name].shape else slice(-1, None)
            if array.shape and not np.array_equal(array[last], new[name][last], equal_nan=True):
                found.append(name)
    return found


def warning(names: list[str], input: str, output: str) -> str:
    """What to tell the user about the `forgotten` arrays `names`."""
    more = f" and {len(names) - _SHOWN} more" * (len(names) > _SHOWN)
    return (
        f"The model changes {', '.join(names[:_SHOWN])}{more} in its restart file, but what is "
        "neither analysed nor carried goes back to the template's values at every launch. If the "
        f'model reads any of it, results are wrong: set model.carry = {{ "{output}" = "{input}" }}.'
    )


@contextmanager
def _arrays(path: Path) -> Iterator[dict[str, Any]]:
    import h5py

    if not h5py.is_hdf5(path):
        with open_dataset(path) as dataset:
            yield all_variables(dataset)
        return
    with h5py.File(path, locking=False) as file:
        names: list[str] = []
        file.visit(names.append)
        datasets = {name: own for name in names if isinstance(own := file[name], h5py.Dataset)}
        yield {name: own for name, own in datasets.items() if own.shape and not own.is_scale}
