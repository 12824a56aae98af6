"""How long a classic netCDF file must be. The library reads on past its end, and gives zeros.

The header's layout is that of the NetCDF Classic Format Specification, for CDF-1, 2 and 5.
"""

import math
from pathlib import Path
from typing import BinaryIO

#: The bytes of one value, by the number of its type.
_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def is_whole(path: Path) -> bool:
    """Whether the file, which the library has opened, holds the last byte of every variable."""
    with open(path, "rb") as file:
        try:
            return _end(file) <= path.stat().st_size
        except EOFError:
            return False


def _end(file: BinaryIO) -> int:
    def number(width: int) -> int:
        if len(found := file.read(width)) < width:
            raise EOFError
        return int.from_bytes(found, "big")

    version = number(4) & 0xFF
    wide = 8 if version == 5 else 4

    def skip(size: int = 1) -> None:
        length = size * number(wide)
        file.seek(length + -length % 4, 1)

    def entries() -> range:
        number(4)
        return range(number(wide))

    def skip_attributes() -> None:
        for _ in entries():
            skip()
            skip(_SIZES[number(4)])

    records, lengths = number(wide), []
    for _ in entries():
        skip()
        lengths.append(number(wide))
    skip_attributes()
    fixed, growing = [0], []
    for _ in entries():
        skip()
        shape = [lengths[number(wide)] for _ in range(number(wide))]
        skip_attributes()
        size = _SIZES[number(4)] * math.prod(filter(None, shape))
        number(wide)  # its stated size, which overflows for a large variable
        begin = number(4 if version == 1 else 8)
        if 0 in shape:
            growing.append((begin, size))
        else:
            fixed.append(begin + size)
    if records in (0, 256**wide - 1):  # the second is a stream, whose length counts its records
        return max(fixed)
    stride = sum(size + -size % 4 * (len(growing) > 1) for _, size in growing)
    return max(fixed + [begin + (records - 1) * stride + size for begin, size in growing])
