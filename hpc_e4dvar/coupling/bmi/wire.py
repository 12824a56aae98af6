"""Messages between a rank and a worker. Each is a length and a pickle.

There may be one for every step of a fast model, and multiprocessing's take several times as long.
"""

import io
import os
import pickle
from typing import Any

import numpy as np

_HEAD = 8


class _Packer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.ndim == 1 and value.dtype == float:
            return _unpacked, (bytearray(value.tobytes()),)
        return NotImplemented


def _unpacked(data: bytearray) -> np.ndarray:
    return np.frombuffer(data)


def send(descriptor: int, content: Any) -> None:
    """Write `content` to a socket."""
    file = io.BytesIO()
    file.seek(_HEAD)
    _Packer(file, protocol=5).dump(content)
    rest = file.getbuffer()
    rest[:_HEAD] = len(rest).to_bytes(_HEAD, "little")
    while rest:
        rest = rest[os.write(descriptor, rest) :]


def receive(descriptor: int) -> Any:
    """What the other end has sent. Raises EOFError if that has closed."""
    length = int.from_bytes(_read(descriptor, _HEAD), "little")
    return pickle.loads(_read(descriptor, length - _HEAD))


def _read(descriptor: int, length: int) -> bytes:
    parts = []
    while length:
        parts.append(os.read(descriptor, min(length, 1 << 20)))
        if not parts[-1]:
            raise EOFError
        length -= len(parts[-1])
    return b"".join(parts)
