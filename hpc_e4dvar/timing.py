"""Time per phase, and peak memory."""

import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import perf_counter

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
        self._current = "other"
        self._since = perf_counter()

    def _switch(self, name: str) -> str:
        now, previous = perf_counter(), self._current
        self._seconds[previous] += now - self._since
        self._current, self._since = name, now
        return previous

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Book the time inside to `name`."""
        outer = self._switch(name)
        try:
            yield
        finally:
            self._switch(outer)

    def seconds(self) -> dict[str, float]:
        """The time so far in each phase."""
        self._switch(self._current)
        return dict(self._seconds)


def peak_memory() -> int:
    """The most bytes that this process has held in memory."""
    # On Linux, getrusage also counts what the parent held when it started this process.
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
