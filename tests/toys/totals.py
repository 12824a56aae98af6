"""Models for observations that are means or sums."""

import numpy as np

from hpc_e4dvar import Axis, Variable
from toys.linear import Given

START = np.datetime64("2020-01-01")


class Hourly(Given):
    """With a clock, and with the second half of its rows as a diagnostic."""

    start_time, step_seconds = START, 3600

    def __init__(self, matrix, members, copies):
        super().__init__(matrix, members, copies)
        axes = [Axis("x", np.arange(self.size // 2))]
        self.variables = [Variable("a", axes), Variable("d", axes, diagnostic=True)]
        del self.coordinates


class Ramp:
    """`rain` falls at as many mm/h as there have been hours."""

    start_time, step_seconds = START, 3600
    size, variables = 1, (Variable("rain", units="mm/h"),)

    def initial_state(self):
        return np.zeros(1)

    def advance(self, states, step, count):
        return states + count


class Tally:
    """A nonlinear ring `a`, which keeps its own `total` of each `period` steps.

    `before` is that total without the latest step. A run beyond `limit` raises at step `fails`.
    """

    def __init__(self, points=40, period=5, fails=-1, limit=0.0):
        axes = [Axis("x", np.arange(points), period=points)]
        self.variables = [Variable("a", axes)]
        self.variables += [Variable(name, axes, weight=1e-9) for name in ("before", "total")]
        self.size, self.period, self.fails, self.limit = 3 * points, period, fails, limit

    def initial_state(self):
        return np.r_[np.sin(np.arange(self.size // 3)), np.zeros(2 * self.size // 3)]

    def advance(self, states, step, count):
        a, before, _ = np.split(states, 3, axis=1)
        for now in range(step, step + count):
            if now == self.fails and (a[:, 20] > self.limit).any():
                raise ArithmeticError("too steep")
            before = (before + a) * bool(now % self.period)
            a = 0.6 * a + 0.5 * np.sin(np.roll(a, 1, axis=1))
        return np.hstack([a, before, before + a])


def fresh_totals(states, step, index):
    """Of `Tally`, with any noise that came after its step."""
    a, before, _ = np.split(states, 3, axis=1)
    return np.hstack([a, before, before + a])[:, index]


def squared(states, step, index):
    return states[:, index] ** 2
