"""What a netCDF or HDF5 file offers as a model's state, read as a run would read it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpc_e4dvar.config.fields import FieldSection
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.arrays.choice import format_of, store_for
from hpc_e4dvar.formats.arrays.store import Labelled
from hpc_e4dvar.formats.fields import Fields
from hpc_e4dvar.formats.netcdf.coordinates import kind_of, position_kind
from hpc_e4dvar.formats.netcdf.dataset import all_variables, attribute, is_numeric, open_dataset
from hpc_e4dvar.formats.times import Times
from hpc_e4dvar.grid.variables import Variable

#: The attributes by which one variable names others that only describe it.
_NAMING = ("coordinates", "bounds", "climatology", "grid_mapping", "mesh", "node_coordinates")


@dataclass
class Restart:
    """The arrays of the file `path`, by their paths in it.

    `fields` may be analysed, `places` have the kind of position that each is, and `masks` are
    called so. All that is left is among the `others`.
    """

    path: Path
    fields: list[str] = field(default_factory=list)
    places: dict[str, str] = field(default_factory=dict)
    masks: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)

    def describe(self, inside: str, name: str, **references: Any) -> Variable:
        """The field `inside` as the variable `name`. Raises InputError if it cannot be one."""
        keys = FieldSection(path=inside, **references)
        variable = store_for(name, keys, self.path).describe(self.path)
        return Fields({name: keys}).describe([variable], self.path, -1)[0]

    def times(self, inside: str) -> Times | None:
        """The dates of the records of a field."""
        return store_for(inside, FieldSection(path=inside), self.path).dates(self.path)


def read_restart(path: Path) -> Restart | None:
    """None for a file of another format. One that is damaged raises InputError."""
    kind = format_of(path, FieldSection(dtype="f8"))
    if kind not in ("netcdf", "hdf5"):
        return None
    arrays = list(_netcdf(path) if kind == "netcdf" else _hdf5(path))
    named = {
        word for _, own, _ in arrays for key in _NAMING for word in attribute(own, key).split()
    }
    found = Restart(path)
    for inside, own, is_field in arrays:
        packed = attribute(own, "scale_factor") or attribute(own, "add_offset")
        is_clock = kind_of(own) == "time" or own.name.lower() in ("time", "times", "t0", "dt")
        if place := position_kind(own) if own.name not in ("x", "y") or not is_field else "":
            found.places[inside] = place
        elif "mask" in own.name.lower():
            found.masks.append(inside)
        elif is_field and (own.dtype.kind == "f" or packed) and not (is_clock or own.name in named):
            found.fields.append(inside)
        else:
            found.others.append(inside)
    return found


def _netcdf(path: Path) -> Iterator[tuple[str, Any, bool]]:
    """Each array of numbers, with its attributes, and whether it is more than a coordinate."""
    with open_dataset(path) as dataset:
        for inside, own in all_variables(dataset).items():
            if is_numeric(own):
                facts = {key: own.getncattr(key) for key in own.ncattrs()}
                is_field = own.ndim > 0 and own.dimensions != (own.name,)
                yield inside, Labelled(own.dtype, facts, own.name), is_field


def _hdf5(path: Path) -> Iterator[tuple[str, Any, bool]]:
    import h5py

    try:
        with h5py.File(path, locking=False) as file:
            names: list[str] = []
            file.visit(names.append)
            for inside in names:
                if isinstance(own := file[inside], h5py.Dataset) and own.dtype.kind in "iufb":
                    facts = {key: own.attrs[key] for key in own.attrs if not key.endswith("_LIST")}
                    is_field = math.prod(own.shape or ()) > 1 and not own.is_scale
                    yield inside, Labelled(own.dtype, facts, inside.rpartition("/")[2]), is_field
    except OSError as error:
        raise InputError(f"this cannot be read as HDF5 ({error}).") from None
