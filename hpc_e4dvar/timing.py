"""Time per phase, and peak memory."""

import resource
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import Self, TypeVar

T = TypeVar("T")

PHASES = (
    "setup",
    "perturbation",
    "forecast",
    "transpose",
    "observations",
    "gram",
    "allreduce",
    "eigenproblem",
    "minimisation",
    "broadcast",
    "local",
    "reconstruction",
    "output",
    "checkpoint",
    "waiting",
    "other",
)


class Timer:
    """Books every second to one phase: the innermost that is open."""

    def __init__(self) -> None:
        self._seconds = dict.fromkeys(PHASES, 0.0)
        self._open, self._next = ["other"], "other"
        self._since = perf_counter()
        #: The part of each phase in which the other ranks could only wait for this one.
        self.seconds_alone: dict[str, float] = {}

    def phase(self, name: str) -> Self:
        """For a `with` statement, which books the time inside it to `name`."""
        self._next = name
        return self

    def __enter__(self) -> None:
        now = perf_counter()
        self._seconds[self._open[-1]] += now - self._since
        self._since = now
        self._open.append(self._next)

    def __exit__(self, *_: object) -> None:
        now = perf_counter()
        self._seconds[self._open.pop()] += now - self._since
        self._since = now

    def alone(self, action: Callable[[], T]) -> T:
        """Run `action`, which no other rank shares, and add its time to `seconds_alone`."""
        name, start = self._open[-1], perf_counter()
        result = action()
        self.seconds_alone[name] = self.seconds_alone.get(name, 0.0) + perf_counter() - start
        return result

    def seconds(self) -> dict[str, float]:
        """The time so far in each phase."""
        with self.phase("other"):
            return dict(self._seconds)


def peak_memory() -> int:
    """The most bytes that this process has held in memory."""
    # On Linux, getrusage also counts what the parent held when it started this process.
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
