"""Strided arrays as MPI messages, which then need no packing."""

from typing import Any

import numpy as np
from mpi4py import MPI


def is_plain(array: np.ndarray) -> bool:
    """Whether MPI can read or fill `array` where it lies, and do that fast."""
    return array.dtype == float and array.strides[-1] == 8 and min(array.strides) >= 0


class Strided:
    """Keeps a datatype for each shape of array that it has met."""

    def __init__(self) -> None:
        self._kinds: dict[tuple[tuple[int, ...], ...], tuple[MPI.Datatype, int]] = {}

    def message(self, array: np.ndarray) -> list[Any]:
        """A plain `array`, which the caller must keep until the message has gone or come."""
        if array.flags.c_contiguous:
            return [array, MPI.DOUBLE]
        if (key := (array.shape, array.strides)) not in self._kinds:
            kind = MPI.DOUBLE.Create_contiguous(array.shape[-1])
            for count, stride in zip(array.shape[-2::-1], array.strides[-2::-1], strict=True):
                kind, inner = kind.Create_hvector(count, 1, stride), kind
                inner.Free()
            self._kinds[key] = kind.Commit(), kind.Get_true_extent()[1]
        kind, extent = self._kinds[key]
        return [MPI.buffer.fromaddress(array.ctypes.data, extent), 1, kind]

    def close(self) -> None:
        """Give the datatypes back."""
        while self._kinds:
            self._kinds.popitem()[1][0].Free()


class Requests:
    """Several requests that are tested as one."""

    def __init__(self, requests: list[MPI.Request]) -> None:
        self._requests = requests

    def Test(self) -> bool:
        """Whether all are done."""
        return MPI.Request.Testall(self._requests)
