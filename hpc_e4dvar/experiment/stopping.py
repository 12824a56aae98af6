"""Reasons to stop at a window's end: a signal, a budget of time, or the end of a Slurm job."""

import math
import os
import re
import signal
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from numbers import Real
from typing import Any

from hpc_e4dvar.errors import InputError, StoppedEarly

#: Seconds kept free before a Slurm job's end, for the launcher and the batch script.
SLURM_MARGIN = 15.0
_UNITS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_CLOCK = re.compile(r"(?:(?:(\d+)-)?(\d+):)?(\d+):([0-5]\d)")


class Reason(IntEnum):
    """Why a run stops. Where ranks differ, the highest counts."""

    NONE = 0
    TIME_LIMIT = 1
    SLURM = 2
    SIGUSR1 = 3
    SIGTERM = 4

    def phrase(self) -> str:
        """The reason as the start of a sentence."""
        near = {Reason.TIME_LIMIT: "the time limit", Reason.SLURM: "the Slurm job's end"}
        return f"{near[self]} is near" if self in near else f"{self.name} arrived"


def parse_limit(limit: float | str | None) -> float:
    """Seconds from a number, from "90s", "30m", "12h" or "2d", or from [[D-]HH:]MM:SS."""
    if limit is None:
        return math.inf
    seconds = math.nan
    if isinstance(limit, Real) and not isinstance(limit, bool):
        seconds = float(limit)
    elif found := re.fullmatch(r"(\d+\.?\d*|\.\d+) *(s|m|min|h|d|)", str(limit).strip().lower()):
        seconds = float(found[1]) * _UNITS[found[2]]
    elif (clock := _clock_seconds(str(limit))) is not None:
        seconds = clock
    if not seconds > 0:
        raise InputError(
            f"--time-limit: '{limit}' is not a length of time. Give seconds above 0, or write "
            "90s, 30m, 12h or 11:30:00."
        )
    return seconds


def _clock_seconds(text: str) -> float | None:
    if not (found := _CLOCK.fullmatch(text.strip())):
        return None
    days, hours, minutes, seconds = (int(part or 0) for part in found.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def slurm_seconds_left() -> float:
    """The time until Slurm ends this job; infinite outside one, or if Slurm does not say."""
    end, job = os.environ.get("SLURM_JOB_END_TIME", ""), os.environ.get("SLURM_JOB_ID", "")
    if end.isdecimal() and int(end):
        return int(end) - time.time()
    if job.isdecimal():  # before version 23.02, only the controller knows
        words = ["squeue", "--noheader", "--jobs", job, "--format", "%A %L"]
        with suppress(OSError, subprocess.SubprocessError):
            answer = subprocess.run(
                words, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=20
            )
            for line in answer.stdout.splitlines():  # an array's number lists all its tasks
                number, _, left = line.strip().partition(" ")
                if number == job and (seconds := _clock_seconds(left)) is not None:
                    return seconds
    return math.inf


@contextmanager
def stopping_at_once() -> Iterator[None]:
    """Raise StoppedEarly on a signal that a `Watch` would only note. Nothing is saved."""
    arrived: list[Reason] = []

    def stop(number: int, _: Any) -> None:
        arrived.append(Reason[signal.Signals(number).name])
        raise KeyboardInterrupt  # which libraries let through

    main = threading.current_thread() is threading.main_thread()
    noted = [n for n in (signal.SIGTERM, signal.SIGUSR1) if main and callable(signal.getsignal(n))]
    earlier = {number: signal.signal(number, stop) for number in noted}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        if arrived:
            raise StoppedEarly(
                f"{arrived[0].phrase()} while the observations were being read. Nothing was "
                "changed, so start the run again, with --resume if it has a checkpoint."
            ) from None


class Watch:
    """One rank's view of whether the run should stop. Its clock starts when it is made."""

    def __init__(self) -> None:
        self._start = self._lap = time.monotonic()
        self._signal = Reason.NONE
        self._deadline, self._cause = math.inf, Reason.NONE
        self._windows: deque[float] = deque(maxlen=10)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Note SIGTERM and SIGUSR1 instead of dying. Only the main thread can."""

        def note(number: int, _: Any) -> None:
            self._signal = Reason[signal.Signals(number).name]

        main = threading.current_thread() is threading.main_thread()
        earlier = {n: signal.signal(n, note) for n in (signal.SIGTERM, signal.SIGUSR1) if main}
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def set_deadline(self, limit: float | str | None) -> float:
        """End within `limit` of the start, and within the Slurm job. Returns the seconds left.

        One rank calls this.
        """
        self._deadline, self._cause = min(
            (self._start + parse_limit(limit), Reason.TIME_LIMIT),
            (slurm_seconds_left() - SLURM_MARGIN + time.monotonic(), Reason.SLURM),
        )
        return self._deadline - time.monotonic()

    @property
    def seconds(self) -> float:
        """The time since the start."""
        return time.monotonic() - self._start

    def begin_window(self) -> None:
        """Start timing a window."""
        self._lap = time.monotonic()

    def end_window(self, closing: Callable[[], float]) -> Reason:
        """Why not to begin another window. `closing` gives the seconds that stopping takes."""
        if self._deadline == math.inf:
            return self._signal
        now = time.monotonic()
        self._windows.append(now - self._lap)
        late = now + 1.5 * max(self._windows) + closing() > self._deadline
        return self._signal or (self._cause if late else Reason.NONE)
