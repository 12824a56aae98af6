"""Where each step lies in time."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Clock:
    """Step 0 is at `start` (UTC), and steps are `step_seconds` apart."""

    start: np.datetime64
    step_seconds: float
