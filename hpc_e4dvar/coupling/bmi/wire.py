"""Messages between a rank and a worker. Each is a length and a pickle.

There may be one for every step of a fast model, and multiprocessing's take several times as long.
A process that has just woken finds the caches cold, so it pays for all the code that it touches.
"""

import os
import pickle
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.bmi.instance import Leg

_HEAD = 8


def plain(leg: Leg) -> tuple[Any, ...]:
    """`leg` in built-in types, for which pickle need not look up any module."""
    parts = [{path: own.astype(float).tobytes() for path, own in part.items()} for part in leg[2:]]
    return leg.step, leg.steps, *parts


def as_leg(sent: tuple[Any, ...]) -> Leg:
    """The leg that was made `plain`. Its arrays are read-only."""
    for part in sent[2:]:
        for path, data in part.items():
            part[path] = np.frombuffer(data)
    return Leg(*sent)


def send(descriptor: int, content: Any) -> None:
    """Write `content` to a socket."""
    data = pickle.dumps(content, 5)
    data, done = len(data).to_bytes(_HEAD, "little") + data, 0
    while done < len(data):
        done += os.write(descriptor, memoryview(data)[done:] if done else data)


def receive(descriptor: int) -> Any:
    """What the other end has sent. Raises EOFError if that has closed."""
    length = int.from_bytes(_read(descriptor, _HEAD), "little")
    return pickle.loads(_read(descriptor, length))


def _read(descriptor: int, length: int) -> bytes:
    parts = []
    while length:
        parts.append(os.read(descriptor, min(length, 1 << 20)))
        if not parts[-1]:
            raise EOFError
        length -= len(parts[-1])
    return b"".join(parts)
