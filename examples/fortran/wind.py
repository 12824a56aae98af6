"""The model of wind.f90 again, in Python."""

from datetime import datetime

import numpy as np

from hpc_e4dvar import Axis, Variable

X = 20.0 * np.arange(48)  # km
LENGTH, DX, DT, NU, TAU, DAY = 960.0, 20e3, 600.0, 2e4, 172800.0, 86400.0
FIRST_GUESS = 8 + 2 * np.sin(2 * np.pi * X / LENGTH)


def tendency(u, time):
    east, west = np.roll(u, -1, axis=-1), np.roll(u, 1, axis=-1)
    f = 8 + 3 * np.sin(2 * np.pi * (X / LENGTH - time / DAY))
    return -u * (east - west) / (2 * DX) + NU * (east - 2 * u + west) / DX**2 + (f - u) / TAU


def integrate(u, first_step, steps):
    for step in range(first_step, first_step + steps):
        u = u + DT * tendency(u + DT / 2 * tendency(u, step * DT), (step + 0.5) * DT)
    return u


def pitot(u):
    return 0.6 * u**2


class Wind:
    """The state is `u`, followed by `pitot`, which is worked out from it."""

    size = 2 * len(X)
    start_time, step_seconds = datetime(2030, 1, 1), DT

    def __init__(self):
        ring = [Axis("x", X, "km", period=LENGTH)]
        self.variables = [Variable("u", ring, "m s-1"), Variable("pitot", ring, "Pa", weight=0.0)]

    def initial_state(self):
        # An external model's diagnostics start from those of a trial step.
        return np.concatenate([FIRST_GUESS, pitot(integrate(FIRST_GUESS, 0, 1))])

    def advance(self, states, step, count):
        u = integrate(states[:, : len(X)], step, count)
        return np.hstack([u, pitot(u)])
