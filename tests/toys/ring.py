"""A model for the restart tests. Variables of the environment make it misbehave."""

import os
import signal
import time
from pathlib import Path

import numpy as np


class Ring:
    """Chaotic maps coupled on a ring, so that one wrong bit grows. `forcing` holds a number.

    RING_SIGNAL: a signal that it sends itself at step 4, except on rank 0 of several.
    RING_GATE: a file that rank 0 of several makes at step 4, and whose removal it waits for.
    RING_PAUSE: seconds to sleep at step 0.
    """

    def __init__(self, size: int = 6, rate: float = 1.7, forcing: Path | None = None):
        self.size, self.rate = size, rate
        self.coordinates = np.arange(size, dtype=float)[:, None]
        self.push = float(forcing.read_text()) if forcing else 0.0

    def initial_state(self):
        return np.linspace(-1, 1, self.size)

    def advance(self, states, step, count):
        for now in range(step, step + count):
            _misbehave(now)
            mixed = 0.8 * states + 0.2 * np.roll(states, 1, 1)
            states = 2 * self.rate / (1 + mixed * mixed) - self.rate + self.push
        return states


def _misbehave(step):
    if step == 0:
        time.sleep(float(os.environ.pop("RING_PAUSE", 0)))
    rank = os.environ.get("PMI_RANK") or os.environ.get("PMIX_RANK")
    if step == 4 and rank != "0" and (name := os.environ.pop("RING_SIGNAL", "")):
        signal.raise_signal(signal.Signals[name])
    if step == 4 and rank == "0" and (gate := os.environ.pop("RING_GATE", "")):
        Path(gate).touch()
        while Path(gate).exists():
            time.sleep(0.01)
