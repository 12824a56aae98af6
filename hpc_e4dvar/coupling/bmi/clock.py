"""What a BMI model says of its time."""

import math
import re
from dataclasses import dataclass
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.bmi.access import ask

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
