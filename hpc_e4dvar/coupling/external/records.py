"""Which records of an output hold which steps of a launch."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import pairwise
from typing import Any

from hpc_e4dvar.errors import ModelFailure
from hpc_e4dvar.formats.times import seconds_between

_GUESS = (
    "{} has one record more than the run has steps, so its first is taken for step 0. If it is "
    "step 1, results are wrong. Say which with model.initial_record = true or false."
)


@dataclass(frozen=True)
class Wanted:
    """The steps `after` the start of a launch, which is dated `start` if there is a clock.

    Outputs hold all `length` steps of the launch, after the `initial` record if that is true.
    If it is None, their number tells. That is only a guess for a program that is not `told` its
    length, which is then said in `warnings`. If the program `ends` there, no record is later.
    """

    after: Sequence[int]
    length: int
    initial: bool | None
    start: Any
    step_seconds: float | None
    told: bool
    ends: bool
    warnings: list[str]

    def records(self, name: str, sure: bool, count: int, dates: Sequence[Any] | None) -> list[int]:
        """For each step, its place among the `count` records of the file `name`.

        Its `dates` decide if they reach the launch's end. They must if they are `sure` to be on the
        model's clock. Otherwise the program may count from a date of its own.
        """
        places = self._places(name, sure, count, dates)
        if self.ends and places[-1] < count - 1:
            raise ModelFailure(
                f"{name} goes on beyond the window's {self.length} steps, so the carried files "
                "are of a later step. Give the program {steps}, or make its length window.steps."
            )
        return places

    def _places(self, name: str, sure: bool, count: int, dates: Sequence[Any] | None) -> list[int]:
        if dates and len(dates) == count and self.step_seconds:
            if self.start is not None:
                steps = [seconds_between(self.start, date) / self.step_seconds for date in dates]
                places = [_place(steps, step) for step in self.after]
                if sure or places[-1] is not None:
                    return self._dated(name, dates, places)
            gaps = [seconds_between(*pair) / self.step_seconds for pair in pairwise(dates)]
            if uneven := [gap for gap in gaps if abs(gap - 1) >= 0.25]:
                raise ModelFailure(
                    f"the records of {name}, from {dates[0]} on, are {uneven[0]:g} steps apart. "
                    "Have it write every step, or check model.start_time and model.step_seconds."
                )
        if self.initial is not None and count >= self.after[-1] + self.initial:
            return [step - 1 + self.initial for step in self.after]
        if self.initial is None and count - self.length in (0, 1):
            if (
                count > self.length
                and not self.told
                and (text := _GUESS.format(name)) not in self.warnings
            ):
                self.warnings.append(text)
            return [step - 1 + count - self.length for step in self.after]
        if count == 1 and list(self.after) == [self.length]:
            return [0]
        fix = "Have it write one at every step"
        if not self.told and count < self.length:
            fix += ", and take that many steps, or give it {steps}"
        if count > self.length:
            fix = "If the rest are later steps, say with model.initial_record whether it has step 0"
        raise ModelFailure(
            f"with model.history, {name} must hold a record for each of the {self.length} steps "
            f"of the launch, perhaps after the initial one, and it has {count}. {fix}."
        )

    def _dated(self, name: str, dates: Sequence[Any], places: list[int | None]) -> list[int]:
        if None in places:
            seconds = self.after[places.index(None)] * (self.step_seconds or 0)
            raise ModelFailure(
                f"{name} has no record for {self.start + timedelta(seconds=seconds)}, which is "
                f"needed. Its {len(dates)} run from {dates[0]} to {dates[-1]}. With "
                "model.history, have it write every step."
            )
        return [place for place in places if place is not None]


def _place(steps: list[float], step: int) -> int | None:
    nearest = min(range(len(steps)), key=lambda own: abs(steps[own] - step))
    return nearest if abs(steps[nearest] - step) < 0.25 else None
