"""The runs of an external program, each with a folder and the files that it carries."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np

from hpc_e4dvar.boundary.calls import Inside
from hpc_e4dvar.coupling.external.carry import Memory
from hpc_e4dvar.coupling.external.program import Program
from hpc_e4dvar.coupling.roster import Run
from hpc_e4dvar.coupling.runs import Failures, Runs, failure
from hpc_e4dvar.errors import ModelFailure

#: Takes a run's (rows,) values from a step through some stops, with its memory, which it keeps if
#: told to. Returns the (stops, the model's rows) levels, and the memory at the last.
Go = Callable[
    [Run, np.ndarray, int, list[int], Memory | None, bool], tuple[np.ndarray, Memory | None]
]


def launch_stops(step: int, stop: int, stops: Sequence[int], breaks: Collection[int]) -> list[int]:
    """What a launch with a history passes from `step`: `stop`, and on to the first of `breaks`."""
    end = min((own for own in breaks if own >= stop), default=max(stop, *stops))
    return sorted({stop, end, *(own for own in stops if stop < own < end)})


class Launches(Runs):
    """The `runs` of `program`, which `go` launches.

    With a history, one launch runs ahead of the cycle, which is then shown its steps in turn.
    If it has a fixed `length`, it takes just so many steps.
    """

    def __init__(
        self, runs: Sequence[Run], values: np.ndarray, program: Program, go: Go, length: int
    ) -> None:
        super().__init__(runs, values)
        self._program, self._go, self._length = program, go, length
        self._memories: list[Memory | None] = [None] * len(runs)
        self._remembered: dict[int, list[Memory | None]] = {}
        self.expect([0], ())

    def expect(self, stops: Sequence[int], returns: Collection[int]) -> None:
        self._stops, self._breaks = stops, returns if self._program.carry.pairs else ()
        self._ahead: list[dict[int, np.ndarray]] = [{} for _ in self.runs]
        self._remembered = {step: own for step, own in self._remembered.items() if step in returns}

    def advance(self, part: slice, step: int, stop: int, may_drop: bool) -> Failures:
        while 0 < self._length < stop - step:
            yield from self.advance(part, step, step := step + self._length, may_drop)
        breaks = [step + self._length] if self._length else self._breaks
        for place in range(len(self.runs))[part]:
            run, state, ahead = self.runs[place], self.values[place], self._ahead[place]
            if stop not in ahead:
                stops, memory = [stop], self._memories[place]
                if self._program.history:
                    stops = launch_stops(step, stop, self._stops, breaks)
                keep = any(own[place] is memory for own in self._remembered.values())
                try:
                    with Inside("the model's advance()", step, stops[-1] - step):
                        levels, memory = self._go(run, state, step, stops, memory, keep)
                except ModelFailure as cause:
                    self._memories[place] = None  # it is spent, and the run gets another's
                    yield run, failure(run.label, step, stops[-1], cause)
                    continue
                self._memories[place] = memory
                self._ahead[place] = ahead = dict(zip(stops, levels, strict=True))
            level = ahead.pop(stop)
            state[: len(level)] = level

    def remember(self, step: int) -> None:
        self._remembered.pop(step, None)
        self._remembered = dict(list(self._remembered.items())[-1:]) | {step: self._memories[:]}

    def recall(self, step: int) -> None:
        self._memories, self._ahead = self._remembered[step][:], [{} for _ in self.runs]

    def hidden_bytes(self) -> int:
        return sum(memory.bytes + memory.seen.nbytes for memory in self._memories if memory)

    def save(self, place: int, folder: Path) -> None:
        if memory := self._memories[place]:
            memory.save(folder)

    def restore(self, place: int, folder: Path, step: int) -> None:
        self._ahead[place] = {}
        if self._program.carry.pairs:
            self._memories[place] = Memory.load(folder, self._program.root) if step else None
