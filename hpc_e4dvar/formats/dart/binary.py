"""Observation sequences as unformatted Fortran records, in either byte order and precision.

The layout is that of write_obs_seq in DART's obs_sequence_mod. A record is its length in four
bytes, its contents, and its length again.
"""

import struct
from array import array
from pathlib import Path

import numpy as np

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import Contents, axes_of
from hpc_e4dvar.formats.dart.sequence import LOCATIONS, Header, chosen, contents_of
from hpc_e4dvar.grid.state import Grid


def read_binary(path: Path, reading: Reading, grid: Grid) -> Contents:
    """The observations in `path`. Each `line` counts them from 1."""
    try:
        records = _Records(path.read_bytes())
        header, start = _header(records)
        value, flag = chosen(path, header, reading)
        is_sphere = any(axis.kind in ("longitude", "latitude") for axis in axes_of(grid))
        axes, numbers = _numbers(records, start, header, value, flag, is_sphere)
    except _Broken as error:
        raise InputError(
            f"{path}: this binary observation sequence cannot be read ({error}). Copy it again, "
            "or turn it into ASCII with DART's obs_sequence_tool."
        ) from None
    return contents_of(path, header, axes, numbers, flag)


class _Broken(Exception):
    """The records are not as DART writes them."""


class _Records:
    """Where the contents of each record start, and their `sizes` in bytes, capped at 255."""

    def __init__(self, data: bytes) -> None:
        self._data, self._order = data, "<" if data[:1] == b"\x0c" else ">"
        length = struct.Struct(f"{self._order}I").unpack_from
        starts, sizes, at, total = array("q"), bytearray(), 0, len(data)
        while at < total:
            size = length(data, at)[0] if at + 4 <= total else total
            if at + size + 8 > total or length(data, at + size + 4)[0] != size:
                raise _Broken(f"the record at byte {at:,} is cut short or damaged")
            starts.append(at + 4)
            sizes.append(min(size, 255))
            at += size + 8
        self._starts, self.sizes = np.array(starts), bytes(sizes)

    def fields(self, record: int, count: int, named: bool = False) -> tuple[list[int], str]:
        """The `count` integers of a record of the header and, if it is `named`, the text after."""
        size = self.sizes[record] if record < len(self.sizes) else -1
        if size < 4 * count or (size > 4 * count) != named:
            raise _Broken(f"its header is incomplete at record {record + 1}")
        start = self._starts[record]
        numbers = struct.unpack_from(f"{self._order}{count}i", self._data, start)
        return list(numbers), self._data[start + 4 * count : start + size].decode("latin-1").strip()

    def column(self, records: np.ndarray, kind: str, offset: int = 0) -> np.ndarray:
        """The number of the type `kind`, such as "f8", at byte `offset` of each of `records`."""
        dtype = np.dtype(self._order + kind)
        everywhere = np.ndarray(len(self._data) - dtype.itemsize + 1, dtype, self._data, 0, (1,))
        with np.errstate(invalid="ignore"):
            return everywhere[self._starts[records] + offset].astype(float) + 0.0


def _header(records: _Records) -> tuple[Header, int]:
    """The header, and the number of its records."""
    (count,), _ = records.fields(2, 1)
    at = 3 + max(count, 0)
    (copies, flags, total, _), _ = records.fields(at, 4)
    if min(count, copies, flags, total) < 0:
        raise _Broken("its header has a negative count")
    types = {code[0]: name for code, name in (records.fields(i, 1, True) for i in range(3, at))}
    end = at + 1 + copies + flags
    (first, last), _ = records.fields(end, 2)
    names = [records.fields(i, 0, True)[1] for i in range(at + 1, end)]
    return Header(types, names[:copies], names[copies:], total, first, last), end + 1


def _numbers(
    records: _Records, start: int, header: Header, value: int, flag: int | None, is_sphere: bool
) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of the location's numbers, and (8 + that many, observations) numbers.

    Some types put records of their own after the type. So an observation ends where the sizes
    show a time, a variance and the opening of the next one.
    """
    sizes, reals = records.sizes, len(header.copies) + len(header.flags)
    if not header.count and start == len(sizes):
        return LOCATIONS["loc3d"], np.empty((12, 0))
    if len(sizes) < start + reals + 5 or sizes[start] not in (4, 8):
        raise _Broken("its first observation is incomplete")
    real, place = sizes[start], sizes[start + reals + 1]
    axes = _location(real, place, is_sphere)
    opening, closing = bytes([real] * reals + [12, place, 4]), bytes([8, real])
    firsts, seam = [start], closing + opening
    while (found := sizes.find(seam, firsts[-1] + len(opening))) >= 0:
        firsts.append(found + 2)
    is_whole = sizes.startswith(opening, start) and sizes.endswith(closing, firsts[-1] + reals + 3)
    if not is_whole or len(firsts) != header.count:
        raise _Broken(f"it does not hold the {header.count:,} whole observations that it promises")
    first, end, kind = np.array(firsts), np.array([*firsts[1:], len(sizes)]), f"f{real}"
    seconds, days = records.column(end - 2, "i4"), records.column(end - 2, "i4", 4)
    if (wrong := (seconds < 0) | (days < 0) | (days >= 1e7)).any():
        raise _Broken(f"observation {wrong.argmax() + 1:,} has no valid time")
    columns = [
        np.arange(1.0, header.count + 1),
        records.column(first + value, kind),
        records.column(first + (0 if flag is None else len(header.copies) + flag), kind),
        records.column(first + reals, "i4", 4),
        records.column(first + reals + 2, "i4"),
        seconds,
        days,
        records.column(end - 1, kind),
    ]
    for number, name in enumerate(axes):
        own = "i4" if name == "code" else kind
        columns.append(records.column(first + reals + 1, own, number * real))
    return axes, np.array(columns)


def _location(real: int, size: int, is_sphere: bool) -> tuple[str, ...]:
    """The file does not name its kind of location, so the size tells, and the model if need be."""
    for name in ("loc3d", "loc1d", "loc2s" if is_sphere else "loc2D", "loc3D", "loc1c"):
        if size == sum(4 if part == "code" else real for part in LOCATIONS[name]):
            return LOCATIONS[name]
    raise _Broken(f"its locations, of {size} bytes, are of no known kind")
