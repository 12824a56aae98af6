"""Small models that the tests run as a user's own."""

import time

import numpy as np

from hpc_e4dvar import Axis, Parameter, Variable


class Linear:
    """Advection and diffusion on a ring, in the least that a model needs."""

    def __init__(self, size: int = 6, offset: float = 0.0):
        self.size, self.offset = size, offset

    def initial_state(self):
        return self.offset + np.sin(np.arange(self.size))

    def advance(self, states, step, count):
        for _ in range(count):
            states = 0.7 * states + 0.4 * np.roll(states, 1, 1) - 0.1 * np.roll(states, -1, 1)
        return states


class Sheet(Linear):
    """The same on a grid, with two variables, bounds, weights and a parameter."""

    def __init__(self, ny: int = 20, nx: int = 30, source: float = 0.1):
        super().__init__(2 * ny * nx)
        axes = Axis("y", np.arange(ny)), Axis("x", np.arange(nx), period=nx)
        self.variables = [Variable("a", axes, "K", lower=-1.2), Variable("b", axes, weight=3.0)]
        self.parameters = [Parameter("source", source, 0.5, log=True)]
        self.source = source

    def advance(self, states, step, count, parameters=None):
        source = parameters["source"][:, None] if parameters else self.source
        for _ in range(count):
            states = super().advance(states, step, 1) + source
        return states


class Deaf(Sheet):
    """Declares its parameter, but takes no notice of it."""

    def advance(self, states, step, count, parameters=None):
        return super().advance(states, step, count)


class Cubed(Linear):
    @property
    def coordinates(self):
        return np.arange(self.size)

    def observe(self, states, step, index):
        return states[:, index] ** 3


class Faulty(Linear):
    """Fails on step 3 for the member with the largest first value, and is slow for the rest."""

    def __init__(self, fault: str = "raise", limit: float = 0.0, delay: float = 0.0):
        super().__init__()
        self.fault, self.limit, self.delay = fault, limit, delay

    def advance(self, states, step, count):
        bad = (states[:, 0] >= self.limit) & (step == 3)
        if bad.any() and self.fault == "raise":
            raise ZeroDivisionError("no viscosity")
        if step == 3 and not bad.any():
            time.sleep(self.delay)
        return np.where(bad[:, None], np.nan, states)


class Given:
    """x ← Mx on each of many copies of a small state, from members that are given."""

    def __init__(self, matrix, members, copies):
        self.matrix, self.members = np.array(matrix), np.tile(members, copies)
        self.member_count, self.size = self.members.shape
        self.coordinates = np.arange(self.size)

    def initial_state(self):
        return self.members.mean(axis=0)

    def initial_members(self, numbers):
        return self.members[list(numbers)]

    def advance(self, states, step, count):
        copies = states.reshape(len(states), -1, len(self.matrix))
        for _ in range(count):
            copies = sum(copies[..., [k]] * column for k, column in enumerate(self.matrix.T))
        return copies.reshape(states.shape)
