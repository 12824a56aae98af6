"""The windows of a run, and the steps at which a forecast stops."""

from typing import NamedTuple

from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.config.sections import MethodSection, OutputSection, WindowSection
from hpc_e4dvar.errors import InputError

#: States of up to this many values are stored at every step, larger ones at each window's end.
SMALL_STATE = 10_000


class Window(NamedTuple):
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
    """`count` windows. The last may be cut short where the model's forcing ends.

    The state, of `size` values, is stored `every` so many steps, or by default as suits its size.
    """

    def __init__(
        self,
        keys: WindowSection,
        every: int | None,
        size: int,
        last_step: int | None,
        last_observed: int | None,
    ) -> None:
        self._steps, self._shift = keys.steps, keys.shift or keys.steps
        self._reuse, self._last_step = keys.reuse_observations, last_step
        self._every = (1 if size <= SMALL_STATE else self._shift) if every is None else every
        horizon = last_observed if last_step is None else last_step
        most = None if horizon is None else 1 + max(-((self._steps - horizon) // self._shift), 0)
        count = keys.count or most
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

    def stored(self, windows: int) -> range:
        """The steps at which the first so many `windows` store the state."""
        every = self._every
        return range(self._steps % every, self._end(windows - 1) + 1, every) if every else range(0)

    def __getitem__(self, number: int) -> Window:
        start, end = number * self._shift, self._end(number)
        fresh = range(self._end(number - 1) + 1 if number else 0, end + 1)
        stored = range(0)
        if self._every:  # counted from the first window's end, so that ends are stored
            stored = fresh[(self._steps - fresh.start) % self._every :: self._every]
        observed = range(start, end + 1) if self._reuse else fresh
        return Window(number, start, end, min(start + self._shift, end), observed, fresh, stored)


class Stops(NamedTuple):
    """The steps at which a forecast stops: `all` of them, and for what. Each list is ascending.

    Modes span the `snapshots`, which are `summed` if the method needs their Gram matrix. Levels are
    `kept` if their analysis is needed. Of the first `scored` of those, which are none or one, a
    score needs only the estimate. The start is `idle` if nothing at all is taken from it.
    """

    all: list[int]
    snapshots: list[int]
    summed: list[int]
    kept: list[int]
    scored: int
    idle: bool


class Planner:
    """Plans the stops for a method's `keys` and the `output`. A `twin` scores both ends."""

    def __init__(
        self, keys: MethodSection, output: OutputSection, overlaps: bool, twin: bool
    ) -> None:
        method = METHODS[keys.name]
        self._keys, self._sums, self._modes = keys, method.snapshots, output.modes
        self._analyses_start = overlaps or output.ensemble or method.adjoint or keys.iterations > 1
        self._twin = twin

    def stops(self, window: Window, observed: list[int], assimilated: list[int]) -> Stops:
        """For observations at the steps `observed`, of which some are `assimilated`."""
        start = window.start
        every = range(min(window.observed.start, start + 1), window.end + 1)
        snapshots = assimilated if self._keys.snapshots == "observed" else list(every)
        summed = snapshots if self._sums else []
        kept = {window.next_start, window.end, *window.stored, *(snapshots if self._modes else ())}
        scored = self._twin and not (self._analyses_start or start in kept)
        if scored or self._analyses_start:
            kept.add(start)
        used = {*kept, *summed, *observed}
        return Stops(
            sorted({start, *used}), snapshots, summed, sorted(kept), int(scored), start not in used
        )
