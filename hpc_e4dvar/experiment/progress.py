"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

import sys
import time
import warnings
from typing import Any

#: Seconds between lines, at the least and at the most.
SHORTEST, LONGEST = 2.0, 300.0


class Progress:
    """Counts `done` of `total` items, each a `unit`. Silent unless `shown`."""

    def __init__(self, total: int, unit: str, shown: bool, done: int = 0) -> None:
        self._total, self._unit, self._shown = total, unit, shown
        self._done = self._first = self._reported = done
        self._start = self._last = time.monotonic()
        self._bar: Any = None
        if shown and sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(total=total, initial=done, unit=unit, leave=False)

    def say(self, text: str) -> None:
        """Print a line without breaking the bar."""
        if self._bar is not None:
            self._bar.write(text, file=sys.stderr)
        elif self._shown:
            print(text, file=sys.stderr, flush=True)

    def warn(self, text: str) -> None:
        """Print a warning, or if nothing is shown, issue it as a Python warning."""
        if self._shown:
            self.say(f"warning: {text}")
        else:
            warnings.warn(text, RuntimeWarning, stacklevel=4)

    def advance(self) -> None:
        """Count one more item."""
        self._done += 1
        if self._bar is not None:
            self._bar.update()
            return
        now = time.monotonic()
        tenth = 10 * (self._done - self._reported) >= self._total
        if now - self._last > (SHORTEST if tenth else LONGEST) or self._done == self._total:
            left = (now - self._start) / (self._done - self._first) * (self._total - self._done)
            tail = f", about {left:.0f} s left" if self._done < self._total else ""
            self.say(f"{self._unit} {self._done} of {self._total}{tail}")
            self._last, self._reported = now, self._done

    def close(self) -> None:
        """Take the bar off the screen."""
        if self._bar is not None:
            self._bar.close()
