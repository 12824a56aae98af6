"""A field as bare binary numbers, perhaps with headers, or in Fortran's sequential records."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hpc_e4dvar.config.fields import FieldSection
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.arrays.store import ALL, Store, plain_packing
from hpc_e4dvar.formats.netcdf.packing import Packing
from hpc_e4dvar.formats.text.decoding import check_file
from hpc_e4dvar.grid.variables import Variable

#: The lengths of the markers with which Fortran compilers enclose a record.
_MARKERS = (4, 8)


@dataclass(frozen=True)
class _Framing:
    """A record as `pieces`, each of `header`, `data` and `trailer` bytes."""

    pieces: int
    header: int
    data: int
    trailer: int = 0

    @property
    def stride(self) -> int:
        return self.header + self.data + self.trailer

    @property
    def length(self) -> int:
        return self.pieces * self.stride


class RawStore(Store):
    """Records of `dtype` after `offset` bytes, with `header` bytes before each record or layer.

    They stop at the byte `end`, if another field begins there.
    """

    KEYS = ("dtype", "shape", "header", "offset", "record")

    def __init__(self, name: str, keys: FieldSection, end: int | None = None) -> None:
        super().__init__(name, keys)
        try:
            self._dtype = np.dtype(keys.dtype or "O")
        except (TypeError, ValueError, SyntaxError):
            self._dtype = np.dtype("O")
        if self._dtype.kind not in "iuf" or self._dtype.str[1:] in ("f2", "f16"):
            fault = f"'{keys.dtype}' is no type of number" if keys.dtype else "a raw file needs it"
            raise InputError(
                f'fields.{name}.dtype: {fault}. Write "<f8" for little-endian 8-byte floats, '
                '">f4" for big-endian 4-byte ones, or "<i4" for integers.'
            )
        self._offset, self._end = keys.offset or 0, end

    def describe(self, path: Path) -> Variable:
        variable = self._variable(self._shape(path) if self.shape is None else self.shape)
        self._starts(path, variable)
        return variable

    def read(self, path: Path, variable: Variable, records: slice = ALL) -> np.ndarray:
        starts = self._starts(path, variable)[records]
        stored = np.empty((starts.size, variable.size // starts.shape[1]), self._dtype)
        with open(path, "rb") as file:
            for start, piece in zip(starts.flat, stored, strict=True):
                file.seek(start)
                file.readinto(piece.view(np.uint8).data)
        return self.packing(path).unpack(stored, copy=False).reshape(-1, variable.size)

    def write(self, path: Path, variable: Variable, values: np.ndarray) -> None:
        starts, given = self._starts(path, variable)[-1], ~np.isnan(values)
        if given.all():
            stored = np.ascontiguousarray(
                self._packed(path, self.packing(path), values), self._dtype
            )
        else:
            stored = np.zeros(variable.size, self._dtype)
            stored[given] = self._packed(path, self.packing(path), values[given])
        pieces = (own.reshape(len(starts), -1) for own in (stored, given))
        with open(path, "r+b") as file:
            for start, piece, is_new in zip(starts, *pieces, strict=True):
                if not is_new.all():
                    file.seek(start)
                    old = np.frombuffer(file.read(piece.nbytes), self._dtype)
                    piece[~is_new] = old[~is_new]
                file.seek(start)
                file.write(piece.view(np.uint8).data)

    def packing(self, path: Path) -> Packing:
        return plain_packing(self._dtype)

    def extents(self, path: Path, variable: Variable) -> np.ndarray:
        starts = self._starts(path, variable)
        length = variable.size // starts.shape[1] * self._dtype.itemsize
        return starts.reshape(-1, 1) + np.array([-(self.keys.header or 0), length])

    def contents(self, path: Path) -> np.ndarray:
        return np.memmap(path, np.uint8, "r")

    def _length(self, path: Path) -> int:
        """The bytes from the offset to the next field, or to the end of its Fortran record."""
        end = min(size := check_file(path), self._end or size)
        for width in _MARKERS if self._offset else ():
            for start, stop in self._sequence(path, width, 0, size):
                if start <= self._offset < stop:
                    return min(end, stop) - self._offset
                if start > self._offset:
                    break
        return end - self._offset

    def _sequence(self, path: Path, width: int, at: int, end: int) -> Iterator[tuple[int, int]]:
        """The start and stop of what each Fortran record holds, for as long as there are any."""
        with open(path, "rb") as file:
            while 0 < (inside := self._marker(file, at, width)) <= end - at - 2 * width:
                if self._marker(file, stop := at + width + inside, width) != inside:
                    return
                yield at + width, stop
                at = stop + width

    def _shape(self, path: Path) -> list[int]:
        """With no `shape`, the file is one record, unless Fortran's markers enclose several."""
        length, item = self._length(path), self._dtype.itemsize
        with open(path, "rb") as file:
            for width in _MARKERS:
                header = self.keys.header or width
                data = self._marker(file, self._offset, width) + width - header
                framing = _Framing(1, header, data, width)
                if 0 < data < length and not data % item and self._is_fortran(file, framing, 1):
                    return [data // item]
        return [max(1, (length - (self.keys.header or 0)) // item)]

    def _framings(self, shape: Sequence[int], header: int, trailer: int) -> Iterator[_Framing]:
        """A record in one piece, and in layers: its last two axes, or the last of only two."""
        lengths = [length for length in shape if length > 1]
        layers = math.prod(lengths[: max(1, len(lengths) - 2)]) if len(lengths) > 1 else 1
        for pieces in sorted({1, layers if header else 1}):
            data = math.prod(shape) // pieces * self._dtype.itemsize
            yield _Framing(pieces, header, data, trailer)

    def _starts(self, path: Path, variable: Variable) -> np.ndarray:
        """Where the numbers of each piece begin in the file, (records, pieces)."""
        length, header, sequential = self._length(path), self.keys.header or 0, False
        for width in _MARKERS if self.keys.record else ():
            held = list(self._sequence(path, width, self._offset, self._offset + length))
            sequential |= bool(held)
            if (place := self._own(len(held))) is not None:
                first, stop = held[place]
                first += (header or width) - width
                if stop - first == variable.size * self._dtype.itemsize:
                    return np.array([[first]])
        plain = list(self._framings(variable.shape, header, 0))
        marked = [f for n in _MARKERS for f in self._framings(variable.shape, header or n, n)]

        def fits(framing: _Framing) -> bool:
            is_whole = length > 0 and not length % framing.length
            several = self.shape is not None or framing.trailer
            return is_whole and bool(several or length == framing.length)

        with open(path, "rb") as file:
            found = [f for f in marked if fits(f) and self._is_fortran(file, f, length // f.stride)]
        found = found[:1] or [own for own in plain if fits(own) and not sequential]
        if not (found or sequential) and (self.keys.record or 0) > 0 and self.shape is not None:
            found = [own for own in plain if own.length <= length]  # other things may follow
        if len(found) != 1:
            raise InputError(self._misfit(path, length, plain, bool(found)))
        count = length // found[0].length
        pieces = np.arange(count * found[0].pieces).reshape(count, -1)[self._chosen(path, count)]
        return self._offset + found[0].header + found[0].stride * pieces

    def _misfit(self, path: Path, length: int, plain: list[_Framing], both: bool) -> str:
        sizes = f"{plain[0].length:,}"
        if len(plain) > 1:
            sizes += f", or {plain[1].length:,} with a header before each layer"
        after = f" after the offset of {self._offset:,}" * bool(self._offset)
        after += " before the next field" * bool(self._end)
        fix = (
            f"Check the file, and dtype, shape, header, offset and record in [fields.{self.name}]."
        )
        if both:
            fix = "Both fit, so it is not known where the headers are. Write fewer records."
        return (
            f"{path}: the file has {length:,} bytes{after}, and a record of '{self.name}' takes "
            f"{sizes}. {fix}"
        )

    def _marker(self, file: BinaryIO, position: int, width: int) -> int:
        file.seek(position)
        return int.from_bytes(file.read(width), "big" if self._dtype.str[0] == ">" else "little")

    def _is_fortran(self, file: BinaryIO, framing: _Framing, count: int) -> bool:
        """Whether the first and last of `count` pieces lie between markers of their length."""
        width = framing.trailer
        for piece in {0, count - 1}:
            end = self._offset + (piece + 1) * framing.stride - width
            inside = self._marker(file, end, width)
            if not framing.data <= inside <= framing.data + framing.header - width:
                return False
            if self._marker(file, end - inside - width, width) != inside:
                return False
        return True
