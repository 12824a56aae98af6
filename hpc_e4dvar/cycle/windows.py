"""The windows of a run."""

from dataclasses import dataclass

from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.errors import InputError

#: States of up to this many values are stored at every step, larger ones at each window's end.
SMALL_STATE = 10_000


@dataclass(frozen=True)
class Window:
    """Steps `start` to `end`. The next window starts from the analysis at `next_start`.

    Observations of the steps in `observed` are assimilated. No earlier window has reached the
    steps in `fresh`, and the state is stored at those in `stored`.
    """

    number: int
    start: int
    end: int
    next_start: int
    observed: range
    fresh: range
    stored: range


class Schedule:
    """`count` windows. The last may be cut short where the model's forcing ends."""

    def __init__(
        self, config: Config, size: int, last_step: int | None, last_observed: int | None
    ) -> None:
        self._steps, self._shift = config.window.steps, config.shift
        self._reuse, self._last_step = config.window.reuse_observations, last_step
        every = config.output.every
        self._every = (1 if size <= SMALL_STATE else self._shift) if every is None else every
        horizon = last_observed if last_step is None else last_step
        most = None if horizon is None else 1 + max(-((self._steps - horizon) // self._shift), 0)
        count = config.window.count or most
        if count is None:
            raise InputError("window.count: nothing else says when this run ends. Add the key.")
        if last_step is not None and most is not None and count > most:
            raise InputError(
                f"window.count: the model ends at step {last_step}, which allows {most} windows, "
                f"not {count}. Lower the count, or remove it."
            )
        self.count = count

    def _end(self, number: int) -> int:
        end = number * self._shift + self._steps
        return end if self._last_step is None else min(end, self._last_step)

    def __getitem__(self, number: int) -> Window:
        start, end = number * self._shift, self._end(number)
        fresh = range(self._end(number - 1) + 1 if number else 0, end + 1)
        stored = range(0)
        if self._every:  # counted from the first window's end, so that ends are stored
            stored = fresh[(self._steps - fresh.start) % self._every :: self._every]
        observed = range(start, end + 1) if self._reuse else fresh
        return Window(number, start, end, min(start + self._shift, end), observed, fresh, stored)
