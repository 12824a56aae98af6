"""A netCDF file's variables, read with one entry for each observed value of a rank's share."""

import math

import netCDF4
import numpy as np
import pandas as pd

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import check_count
from hpc_e4dvar.formats.netcdf.dataset import attribute, raw_attribute
from hpc_e4dvar.formats.netcdf.packing import Packing
from hpc_e4dvar.formats.shares import Indivisible, is_shared, own_stretch

# JEDI's missing numbers lie beyond this, and files do not always declare them.
_LARGEST = 9e36
_MISSING_TEXTS = ("*** MISSING ***", "9996-02-29T23:58:57Z")


class Entries:
    """Reads what describes the values in the variable `value`.

    A share is a stretch of them. It lies in a slab of their first dimension that is longer than 1,
    and only that slab is read of any variable that has the dimension.
    """

    def __init__(self, source: str, dataset: netCDF4.Dataset, value: netCDF4.Variable) -> None:
        self._source, self._dataset, self._value = source, dataset, value
        self._shape, self._within, self._cut = list(value.shape), slice(None), None
        self._start, self._end = own_stretch(count := math.prod(value.shape))
        if is_shared():
            if count < 2 or self._start == self._end:
                raise Indivisible
            axis = next(axis for axis, length in enumerate(value.shape) if length > 1)
            self._cut, self._length = value.dimensions[axis], value.shape[axis]
            inner = count // self._length
            self._slab = slab = slice(self._start // inner, -(-self._end // inner))
            self._shape[axis] = slab.stop - slab.start
            self._within = slice(self._start - slab.start * inner, self._end - slab.start * inner)

    def lines(self) -> np.ndarray:
        """The numbers of the share's values, which count from 1 in the file."""
        return np.arange(self._start + 1, self._end + 1)

    def where(self, variable: netCDF4.Variable) -> str:
        """The start of a message about `variable`."""
        return f"{self._source}, variable '{variable.name}'"

    def stored(self, variable: netCDF4.Variable) -> np.ndarray:
        """The slab of `variable` as the file has it."""
        variable.set_auto_chartostring(False)
        sizes = zip(variable.dimensions, variable.shape, strict=True)
        if not (lengths := [length for name, length in sizes if name == self._cut]):
            return np.asarray(variable[...])
        if lengths != [self._length]:
            raise Indivisible
        before = (slice(None),) * variable.dimensions.index(self._cut)
        return np.asarray(variable[*before, self._slab])

    def numbers(self, variable: netCDF4.Variable) -> np.ndarray:
        """The slab as floats, with NaN for what is missing."""
        check_count(self.where(variable), math.prod(variable.shape))
        if np.dtype(variable.dtype).kind not in "iuf":
            raise InputError(
                f"{self.where(variable)}: this does not hold numbers. "
                "Name a variable that does in observations.columns."
            )
        numbers = Packing(variable).unpack(self.stored(variable))
        return np.where(np.abs(numbers) < _LARGEST, numbers, np.nan)

    def texts(self, variable: netCDF4.Variable) -> np.ndarray:
        """The slab's strings, arrays of characters, or numbers under their CF flag meanings."""
        # The last dimension of characters is the length of a string.
        count = variable.ndim - (variable.dtype == "S1")
        if self._cut in variable.dimensions[count:]:
            raise Indivisible
        check_count(self.where(variable), math.prod(variable.shape[:count]))
        stored = self.stored(variable)
        if stored.dtype.kind == "S" and stored.ndim:
            stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
        codes, distinct = pd.factorize(stored.astype(object).ravel(), use_na_sentinel=False)
        flags = np.ravel(raw_attribute(variable, "flag_values"))
        meanings = dict(zip(flags, attribute(variable, "flag_meanings").split(), strict=False))
        texts = [_text(meanings.get(one, one)) for one in distinct]
        return np.array(texts, dtype=object)[codes].reshape(stored.shape)

    def spread(self, array: np.ndarray, variable: netCDF4.Variable) -> np.ndarray:
        """`array`, read from `variable`, with one entry for each of the `lines`."""
        value = self._value
        wanted = list(value.dimensions)
        own = list(variable.dimensions[: array.ndim])
        for position in reversed(range(len(own))):
            if own[position] not in wanted and array.shape[position] == 1:
                array = array.squeeze(position)
                del own[position]
        if len(own) == 1 and own[0] not in wanted:
            array, own = self._unroll(array, own[0], wanted)
        if not set(own) <= set(wanted) or len(set(own)) < len(own):
            raise InputError(
                f"{self.where(variable)}: its dimensions ({', '.join(own)}) are not among those "
                f"of '{value.name}' ({', '.join(wanted)}). Name another in observations.columns."
            )
        ordered = array.transpose([own.index(name) for name in wanted if name in own])
        shape = [array.shape[own.index(name)] if name in own else 1 for name in wanted]
        try:
            return np.broadcast_to(ordered.reshape(shape), self._shape).flatten()[self._within]
        except ValueError:
            raise InputError(
                f"{self.where(variable)}: it gives {array.size:,} entries for the "
                f"{math.prod(value.shape):,} of '{value.name}'. Write the file again."
            ) from None

    def _unroll(
        self, array: np.ndarray, dimension: str, wanted: list[str]
    ) -> tuple[np.ndarray, list[str]]:
        """Follow CF's ragged arrays from stations or profiles down to their observations."""
        links = list(self._dataset.variables.values())
        for link in 2 * links:
            if dimension in wanted or len(link.dimensions) != 1:
                continue
            samples = attribute(link, "sample_dimension")
            if samples and link.dimensions == (dimension,):
                counts = np.nan_to_num(self.numbers(link)).clip(0)
                check_count(self.where(link), int(counts.sum()))
                if samples == self._cut:
                    counts = self._within_slab(counts.astype(int))
                array, dimension = np.repeat(array, counts.astype(int)), samples
            elif attribute(link, "instance_dimension") == dimension:
                owner = self.numbers(link)
                owner = np.where((owner >= 0) & (owner < len(array)), owner, -1).astype(int)
                blank = "" if array.dtype == object else None
                array = np.asarray(
                    pd.api.extensions.take(array, owner, allow_fill=True, fill_value=blank)
                )
                dimension = link.dimensions[0]
        return array, [dimension]

    def _within_slab(self, counts: np.ndarray) -> np.ndarray:
        """How many of each of these runs of the cut dimension lie in the slab."""
        if counts.sum() != self._length:
            raise Indivisible
        return np.diff(np.r_[0, np.cumsum(counts)].clip(self._slab.start, self._slab.stop))


def _text(entry: object) -> str:
    text = entry.decode(errors="replace") if isinstance(entry, bytes) else str(entry)
    return "" if text in _MISSING_TEXTS else " ".join(text.strip("\0").split())
