"""What a BMI model says of its time."""

import math
import re
from dataclasses import dataclass
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.bmi.access import ask
from hpc_e4dvar.errors import InputError, ModelFailure

#: An end beyond this many steps is a model's way to say that it has none.
_ENDLESS = 1e9


@dataclass(frozen=True)
class Timing:
    """The date of step 0, a step's `seconds` and the `last_step`, where they are known.

    `origin` and `step` are the model's own time at step 0 and its growth, in its `units`.
    It `ticks` if its current time was seen to grow.
    """

    start: datetime | None = None
    seconds: float | None = None
    last_step: int | None = None
    uneven: bool = False
    origin: float = 0.0
    step: float | None = None
    units: str = ""
    ticks: bool = False


def time_of(bmi: Any, method: str = "get_current_time") -> float | None:
    """A time that `bmi` offers as a finite number."""
    found = ask(bmi, method)
    found = found.item() if isinstance(found, np.ndarray) and found.size == 1 else found
    return float(found) if isinstance(found, Real) and math.isfinite(found) else None


def timing_of(bmi: Any, before: float | None) -> Timing:
    """The times of a model that was at `before`, and has since taken its first step."""
    now, end = time_of(bmi), time_of(bmi, "get_end_time")
    origin = before if before is not None else time_of(bmi, "get_start_time") or 0.0
    step = time_of(bmi, "get_time_step")
    taken = now - origin if now is not None and before is not None else 0.0
    if taken > 0 and not (step and math.isclose(taken, step, rel_tol=1e-4)):
        step = taken  # one update() may be several of the model's own steps
    if not step or step < 0:
        return Timing()
    steps = (end - origin) / step if end is not None else 0.0
    last = math.floor(steps + 1e-6) if 1 - 1e-6 <= steps < _ENDLESS else None
    units = units if isinstance(units := ask(bmi, "get_time_units"), str) else ""
    return Timing(None, None, last, False, origin, step, units, taken > 0)


def require_time(bmi: Any, timing: Timing, step: int) -> None:
    """Fail unless the model's own time is that of `step`."""
    assert timing.step is not None
    due = timing.origin + step * timing.step
    if (time := time_of(bmi)) is not None and abs(time - due) > timing.step / 2:
        raise ModelFailure(
            f"its time is {time:.10g}, not {due:.10g}, so its steps differ in length and their "
            "dates would be wrong. Make each update() cover the same time."
        )


def chosen_clock(
    timing: Timing, start: datetime | None, seconds: float | None, notes: list[str]
) -> tuple[datetime | None, float | None]:
    """The `start` and a step's `seconds` as the keys give them, or else as the model does."""
    if timing.uneven and (start or seconds):
        raise InputError(
            "model.start_time: the model's time steps differ in length, so they cannot be "
            "dated. Make them equal, or remove the clock's keys and give observations by step."
        )
    try:
        own_start, own_seconds = dated(timing)
    except InputError:
        if not (start and seconds):
            raise
        own_start = own_seconds = None
    if seconds and own_seconds and not np.isclose(seconds, own_seconds):
        notes.append(
            f"model.step_seconds is {seconds:g} and is used, but by the model's own clock a "
            f"step takes {own_seconds:g} s."
        )
    if start and not (seconds or own_seconds):
        raise InputError(
            "model.step_seconds: model.start_time needs it, since the model does not give its "
            "step in known units. Add the key."
        )
    return start or own_start, seconds or own_seconds


def dated(timing: Timing) -> tuple[datetime | None, float | None]:
    """The date of step 0 and a step's seconds, as far as the model's units of time give them."""
    from hpc_e4dvar.formats.times import TimeScale
    from hpc_e4dvar.grid.units import conversion

    if not timing.step:
        return timing.start, timing.seconds
    unit, *since = re.split(r"\s+since\s+", timing.units.strip(), flags=re.IGNORECASE)
    if not unit or (convert := conversion(unit, "s")) is None:
        return None, None
    seconds = float(convert.difference(np.array(timing.step)))
    if not since:
        return None, seconds
    scale = TimeScale("model", timing.units, fix="Set model.start_time and model.step_seconds.")
    return scale.real_times(np.array([timing.origin]))[0].item(), seconds
