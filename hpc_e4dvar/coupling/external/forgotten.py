"""Finding what a program updates in its files, and would forget between launches."""

import filecmp
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.external.carry import Carry
from hpc_e4dvar.coupling.external.folders import Folder
from hpc_e4dvar.coupling.external.holders import Holder, Stored
from hpc_e4dvar.coupling.external.names import captures
from hpc_e4dvar.coupling.external.state import Exchange
from hpc_e4dvar.coupling.external.template import Template
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.dataset import all_variables, open_dataset

_SHOWN = 6
_LOGS = (".log", ".lst")


def forgotten(before: Path, after: Path, listed: Collection[str]) -> list[str]:
    """The arrays that differ between two netCDF or HDF5 files, but for those that are `listed`."""
    known, found = {name.strip("/").lower() for name in listed}, []
    with suppress(OSError, InputError), _arrays(before) as old, _arrays(after) as new:
        bare = known.difference(map(str.lower, old))  # in HDF5, these may lie in any one group
        known.update(own for own in map(str.lower, old) if own.rpartition("/")[2] in bare)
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


def changed_between(exchange: Exchange, after: Path, holders: Sequence[Holder]) -> bool:
    """Whether a raw or text output differs from its input beside the fields of the `holders`.

    Only files of one length are compared. One number may differ, since that is likely a clock.
    """
    holder, reader, before = exchange.holder, exchange.reader, exchange.example
    if not (isinstance(holder, Stored) and isinstance(reader, Stored)):
        return False
    if type(holder.store) is not type(reader.store) or holder.extents(before) is None:
        return False
    with suppress(InputError):
        old, new = holder.store.contents(before), holder.store.contents(after)
        if len(old) == len(new):
            differs = (old != new) & ~(np.isnan(old) & np.isnan(new))
            for own in holders:
                extents = own.extents(after) if isinstance(own, Stored) else None
                for start, stop in () if extents is None else extents:
                    differs[start:stop] = False
            return bool(differs.sum() * old.itemsize > 8)
    return False


def rewritten(
    template: Template, folder: Folder, known: Collection[str], carry: Carry
) -> Iterator[str]:
    """A warning if a launch changed files of the template that are neither `known` nor carried."""
    names = [
        name
        for name, source in template.files.items()
        if (folder.path / name).is_file()
        and folder.is_fresh(name)
        and source.suffix not in _LOGS
        and not carry.covers(name, folder.values)
        and all(captures(pattern, name) is None for pattern in known)
        and not filecmp.cmp(source, folder.path / name, shallow=False)
    ]
    if names:
        yield (
            f"The model rewrites {_some(names)}, but every launch finds the template's again. If "
            "the model reads what it wrote there, results are wrong: set model.carry = "
            f'{{ "{names[0]}" = "{names[0]}" }}. If it does not, take that out of the template.'
        )


def _some(names: list[str]) -> str:
    return ", ".join(names[:_SHOWN]) + f" and {len(names) - _SHOWN} more" * (len(names) > _SHOWN)


def warning(names: list[str], input: str, output: str) -> str:
    """What to tell the user about the `forgotten` arrays `names`."""
    return (
        f"The model changes {_some(names)} in its restart file, but what is "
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
