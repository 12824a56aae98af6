"""Models whose members fail in chosen ways. The last row is a tag that tells the runs apart."""

import numpy as np

from hpc_e4dvar import Axis, Parameter, Variable


class Tagged:
    """`a` and `b` stand still. At step `at`, the runs tagged `bad` get a `fault` in one row.

    Members are tagged 1, 2, ..., so the runs that start from their mean have (count + 1) / 2.
    """

    def __init__(
        self,
        fault: str = "",
        bad: tuple[float, ...] = (),
        count: int = 8,
        row: int = 1,
        at: int = 2,
        unit: float = 1.0,
        width: int = 3,
    ):
        self.fault, self.bad, self.row, self.at, self.unit = fault, bad, row, at, unit
        self.size, self.member_count = 2 * width + 1, count
        x = Axis("x", 10.0 * np.arange(width))
        self.variables = [Variable("a", [x]), Variable("b", [x]), Variable("tag", weight=0.0)]
        self.members = np.random.default_rng(0).normal(3, 1, (count, self.size))
        self.members[:, :width] *= unit
        self.members[:, -1] = 1 + np.arange(count)

    def initial_state(self):
        return self.members.mean(axis=0)

    def initial_members(self, numbers):
        return self.members[list(numbers)]

    def chosen(self, states):
        return np.isin(states[:, -1].round(3), self.bad)

    def advance(self, states, step, count):
        bad = self.chosen(states)
        if self.fault and step < self.at <= step + count and bad.any():
            if self.fault == "raise":
                states[:, :-1] += 100
                raise ArithmeticError("no convergence")
            states[bad, self.row] = float(self.fault) * self.unit
        elif self.fault == "1e30":
            states[states[:, self.row] == 1e30] = np.nan
        return states


class Observed(Tagged):
    def advance(self, states, step, count):
        return states

    def observe(self, states, step, index):
        values, bad = states[:, index], self.chosen(states)
        if bad.any() and self.fault == "raise":
            raise ArithmeticError("no convergence")
        if bad.any():
            values[bad] = float(self.fault)
        return values


class Reversible(Tagged):
    def adjoint(self, state, step, gradient):
        return gradient


class Spoilt(Tagged):
    def initial_members(self, numbers):
        members = self.members.copy()
        members[2, self.row] = float(self.fault)
        return members[list(numbers)]


class Dry:
    size = 2

    def initial_state(self):
        return np.array([0.0, 5.0])

    def advance(self, states, step, count):
        states[states[:, 0] < 0, 0] = -1e30
        return states


class Growing:
    """Row 0 is multiplied at each step. Row 1 is land."""

    size = 2

    def __init__(self, factor: float, start: float = 0.0):
        self.factor, self.start = factor, start

    def initial_state(self):
        return np.array([self.start, -1e30])

    def advance(self, states, step, count):
        states[:, 0] *= self.factor**count
        return states


class Decay:
    def __init__(self, size: int = 1, lower: float | None = None):
        self.size = size
        bound = -np.inf if lower is None else lower
        self.variables = [Variable("q", [Axis("x", np.arange(size))], lower=bound)]

    def initial_state(self):
        return np.ones(self.size)

    def advance(self, states, step, count):
        return states * 0.9**count


class Heat:
    """Explicit diffusion about 280 K, which is unstable above k = 0.5."""

    size = 16
    variables = (Variable("t", [Axis("x", np.arange(16.0), period=16)]),)

    def __init__(self, k: float = 0.4, spread: float = 0.15):
        self.parameters = [Parameter("k", k, spread, lower=0.0)]

    def initial_state(self):
        return np.full(16, 280.0)

    def advance(self, states, step, count, parameters):
        for _ in range(count):
            curve = np.roll(states, 1, 1) + np.roll(states, -1, 1) - 2 * states
            states = states + parameters["k"].reshape(-1, 1) * curve
        return states


class Rain:
    """Dry members hold a floor of 1e-12, which differs among them if it is `rough`."""

    size = 2

    def __init__(self, rough: bool = False, upper: float | None = None):
        self.rough = rough
        self.variables = [Variable("q"), Variable("rain", lower=0, upper=upper or np.inf)]

    def initial_state(self):
        return np.zeros(2)

    def advance(self, states, step, count):
        q = states[:, 0]
        states[:, 1] = 5 * np.maximum(q - 1, 0) + 1e-12 * (abs(q) if self.rough else 1)
        return states
