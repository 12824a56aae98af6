"""What every format offers for one field, and what formats with few words of their own share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from hpc_e4dvar.config.fields import FieldSection
from hpc_e4dvar.disk.advice import NotStored
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.coordinates import kind_of
from hpc_e4dvar.formats.netcdf.packing import Packing
from hpc_e4dvar.formats.times import Times
from hpc_e4dvar.grid.variables import Axis, Variable

ALL = slice(None)


class Store(ABC):
    """The field `name` in files of one format. A record is the whole field at one time.

    A file that cannot be read raises InputError, and one that cannot be written OSError.
    """

    #: Those of the keys that say how a field lies in its file that the format has a use for.
    KEYS: ClassVar[tuple[str, ...]]

    def __init__(self, name: str, keys: FieldSection) -> None:
        self.name, self.keys = name, keys
        #: What the file calls the field.
        self.inside = keys.path or name
        given = keys.shape
        self.shape = None if given is None else tuple(_lengths(given))

    @abstractmethod
    def describe(self, path: Path) -> Variable:
        """The field, with the axes and units that `shape` or the file gives it."""

    @abstractmethod
    def read(self, path: Path, variable: Variable, records: slice = ALL) -> np.ndarray:
        """(records, size), with NaN for what is missing or infinite."""

    @abstractmethod
    def write(self, path: Path, variable: Variable, values: np.ndarray) -> None:
        """Change the last record to (size,) `values`, except where they are NaN, and no more.

        With the key `record`, here as in `read`, the field has only that one.
        """

    def extents(self, path: Path, variable: Variable) -> np.ndarray | None:
        """The (pieces, 2) starts and stops of the field in `contents`, unless it goes by name."""
        return None

    def contents(self, path: Path) -> np.ndarray:
        """All the bytes or all the numbers of a file whose fields have `extents`."""
        raise NotImplementedError

    def dates(self, path: Path) -> Times | None:
        """The date of each record, if the file gives them."""
        return None

    def packing(self, path: Path) -> Packing:
        """The range and the precision of the values that `path` can hold."""
        return plain_packing(np.dtype(float))

    def _variable(self, shape: Sequence[int], **facts: Any) -> Variable:
        """The field on the axes that the key `shape` gives, or else on `shape`."""
        return Variable(self.name, counting_axes(self.keys.shape or shape), **facts)

    def _count(self, path: Path, found: int, size: int, what: str) -> int:
        """How many records of `size` there are in `found` values, which are called `what`."""
        if not found or found % size or (self.shape is None and found != size):
            raise InputError(
                f"{path}: there are {found:,} {what}, but '{self.name}' has {size:,} in each "
                f"record. Check the file, and fields.{self.name}.shape."
            )
        return found // size

    def _chosen(self, path: Path, count: int) -> slice:
        """Of `count` records, the one that the key `record` names, or else all."""
        if (number := self.keys.record) is None:
            return ALL
        if abs(number) > count:
            raise InputError(
                f"{path}: fields.{self.name}.record is {number}, and there are only {count:,}."
            )
        return slice(first := (number - (number > 0)) % count, first + 1)

    def _own(self, count: int) -> int | None:
        """Where the key `record` points among `count` parts of a file, if it does."""
        number = self.keys.record or 0
        return number - (number > 0) if 0 < abs(number) <= count else None

    def _packed(self, path: Path, packing: Packing, values: np.ndarray) -> np.ndarray:
        """`values`, none of which is NaN, as they are stored."""
        stored, beyond = packing.pack(values)
        self._refuse_beyond(path, beyond, values)
        return stored

    def _refuse_beyond(self, path: Path, count: int, values: np.ndarray) -> None:
        if count:
            raise NotStored(
                f"'{self.name}' runs from {np.nanmin(values):.6g} to {np.nanmax(values):.6g}, and "
                f"its type, packing or valid range in {path.name} cannot hold {count:,} of those "
                f"values. Store it as floats, or set lower and upper in [fields.{self.name}]."
            )


def _lengths(shape: Sequence[int] | Mapping[str, int]) -> list[int]:
    return list(shape.values() if isinstance(shape, Mapping) else shape)


def counting_axes(shape: Sequence[int] | Mapping[str, int]) -> list[Axis]:
    """Axes with no coordinates. Unnamed ones are i, j, k from the last, with their length.

    So fields of one shape share their axes. As in netCDF, an axis of one point is passed over.
    """
    if not isinstance(shape, Mapping):
        shape = {f"{chr(ord('h') + len(shape) - n)}{size}": size for n, size in enumerate(shape)}
    axes = []
    for name, length in shape.items():
        kind: Any = kind_of(None, name) or "horizontal"
        if length > 1 or kind == "vertical":
            axes.append(
                Axis(name, np.arange(length), "", kind.replace("time", "other"), index=True)
            )
    return axes


class Labelled:
    """A `dtype` and `attributes`, presented as netCDF4 presents a variable's."""

    def __init__(self, dtype: np.dtype, attributes: Mapping[str, Any], name: str = "") -> None:
        self._attributes = {
            key: value.decode(errors="replace") if isinstance(value, bytes) else value
            for key, value in attributes.items()
        }
        vars(self).update(self._attributes, dtype=dtype, name=name)

    def ncattrs(self) -> list[str]:
        """The names of the attributes."""
        return list(self._attributes)

    def getncattr(self, name: str) -> Any:
        """One attribute."""
        return self._attributes[name]

    def quantization(self) -> None:
        """No library rounds what is written."""


def plain_packing(dtype: np.dtype, attributes: Mapping[str, Any] | None = None) -> Packing:
    """The packing of a format in which no number is a fill value unless `attributes` say so."""
    return Packing(Labelled(dtype, {"_FillValue": math.nan, **(attributes or {})}))
