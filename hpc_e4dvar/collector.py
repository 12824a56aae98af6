"""Keeping Python's cycle collector out of a run's start-up.

Imports make some 140,000 objects that live to the end. Passes over them are a tenth of a rank's
start-up, which adds up where many ranks share a core.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

#: More than the imports make, but few enough that a compiler's garbage is still collected.
_OBJECTS = 200_000
_usual: list[int] = []


@contextmanager
def paused_until_started() -> Iterator[None]:
    """Put off collecting until `started` is called, or the block ends."""
    _usual.append(gc.get_threshold()[0])
    gc.set_threshold(_OBJECTS)
    try:
        yield
    finally:
        started()


def started() -> None:
    """End a pause, if there is one. What exists by now is left out of all later passes."""
    if _usual:
        gc.freeze()
        gc.set_threshold(_usual.pop())
