"""A model whose members span ranks, with its rows dealt out in any of several ways."""

import time
from dataclasses import replace
from datetime import datetime

import numpy as np
from mpi4py import MPI

from hpc_e4dvar import Axis, Parameter, Variable


def wait(request):
    """MPI's own wait spins, which is slow with more ranks than cores."""
    while not request.Test():
        time.sleep(1e-4)


def dealt(kind, size, ranks, rank):
    edges = size * np.arange(ranks + 1) ** 2 // ranks**2
    if kind == "shuffled":  # unevenly, in no order, and with none on rank 1 of three or more
        edges[2:-1][:1] = edges[1]
        own = np.arange(edges[rank], edges[rank + 1])
        return (own * 7919 + 5) % size
    if kind == "even":
        return np.arange(rank, size, ranks)[::-1]
    if kind == "idle root":
        edges[1:-1][:1] = 0
    if kind == "strided":
        return slice(rank, None, ranks)
    return slice(edges[rank], edges[rank + 1])


class Spread:
    """Each value relaxes to a forcing of its own, and feels the largest of all in its member."""

    advanced = 0

    def __init__(self, comm, size=1500, kind="shuffled", pull=0.1, rows=None):
        self.comm, self.size, self.pull = comm, size, pull
        self.rows = rows[comm.rank] if rows else dealt(kind, size, comm.size, comm.rank)
        own = self.rows
        self.numbers = np.arange(*own.indices(size)) if isinstance(own, slice) else np.array(own)

    def initial_state(self):
        return 1 + self.numbers % 17 / 10

    def largest(self, states):
        top = states.max(axis=1, initial=0.0)
        wait(self.comm.Iallreduce(MPI.IN_PLACE, top, MPI.MAX))
        return top[:, None]

    def advance(self, states, step, count, parameters=None):
        Spread.advanced += len(states)
        gain = parameters["gain"][:, None] if parameters else 1.0
        for _ in range(count):
            top = self.largest(states)
            states = 0.8 * states + gain * (1 + self.numbers % 5) / 20 + self.pull / (1 + top)
        return states


class Described(Spread):
    """With bounds, a transform, a mask, a diagnostic and a parameter."""

    def __init__(self, comm, side=20, kind="shuffled", pull=0.1):
        super().__init__(comm, 3 * side**2, kind, pull)
        axes = [Axis("y", np.arange(side)), Axis("x", np.arange(side))]
        cells = np.arange(side**2).reshape(side, side)
        self.variables = [
            Variable("depth", axes, lower=0.5, upper=2.0 + cells % 3, mask=cells % 11 > 0),
            Variable("salt", axes, transform="log"),
            Variable("top", axes, diagnostic=True),
        ]
        self.parameters = [Parameter("gain", 1.0, 0.1, log=True)]

    def advance(self, states, step, count, parameters=None):
        diagnostic = self.numbers >= 2 * self.size // 3
        for _ in range(count):
            states = super().advance(np.where(diagnostic, 0.0, states), step, 1, parameters)
            states[:, diagnostic] = self.largest(states)
        return states


class Line(Spread):
    """Its one variable has an axis as long as the state."""

    @property
    def variables(self):
        return [Variable("height", [Axis("x", range(10, 10 + 2 * self.size, 2))])]


class Aloof(Spread):
    """It forgets to ask the other ranks."""

    def largest(self, states):
        return states.sum(axis=1, keepdims=True) / 1000


class Uneven(Spread):
    def __init__(self, comm, pull=0.1):
        super().__init__(comm, 1500 + comm.rank, "slices")


class Shaped(Spread):
    def correlate(self, noise):
        return noise * (1 + self.numbers % 3) / 2 + self.largest(noise) / 10


class Given(Spread):
    member_count = 5

    def initial_members(self, numbers):
        return self.initial_state() + np.outer(numbers, self.numbers % 7 - 3) % 4 / 10


class Observing(Spread):
    def observe(self, states, step, index):
        return states[:, index] * (1 + self.numbers[index] % 2) + self.largest(states) / 10


class Blinded(Observing):
    """Of the members at step 1, those that are too high in row 0 cannot be observed there."""

    def observe(self, states, step, index):
        values = super().observe(states, step, index)
        values[(self.numbers[index] == 0) & (states[:, index] > 1) & (step == 1)] = np.nan
        return values


class Failing(Described):
    """Members with a large gain fail at once, in the `manner` given, at row 1."""

    def __init__(self, comm, manner, side=20, limit=1.04):
        super().__init__(comm, side)
        self.manner, self.limit = manner, limit

    def advance(self, states, step, count, parameters):
        doomed = (parameters["gain"] > self.limit) & (step == 0)
        here = self.numbers == 1
        if doomed.any() and self.manner == "all raise":
            raise ValueError("too much gain")
        states = super().advance(states, step, count, parameters)
        if doomed.any() and self.manner == "one raises" and here.any():
            raise ValueError("too much gain")
        states[np.ix_(doomed, here)] = 1e30 if self.manner == "huge" else np.nan
        return states


class Whole:
    """`Spread`, written with no thought of ranks."""

    def __init__(self, size=1500, pull=0.1):
        self.size, self.pull = size, pull

    def initial_state(self):
        return 1 + np.arange(self.size) % 17 / 10

    def advance(self, states, step, count):
        for _ in range(count):
            top = states.max(axis=1, initial=0.0)[:, None]
            states = 0.8 * states + (1 + np.arange(self.size) % 5) / 20 + self.pull / (1 + top)
        return states


class Discordant(Described):
    """The last rank says something else of `what`."""

    def __init__(self, comm, what="", pull=0.1):
        super().__init__(comm, pull=pull)
        self.start_time, self.step_seconds = datetime(2000, 1, 1), 60
        self.folder = f"work-{MPI.COMM_WORLD.rank}"
        if MPI.COMM_WORLD.rank < MPI.COMM_WORLD.size - 1:
            return
        depth, salt, top = self.variables
        y, x = depth.axes
        changes = {
            "mask": {"variables": [replace(depth, mask=~depth.mask), salt, top]},
            "lower": {"variables": [replace(depth, lower=0.4), salt, top]},
            "transform": {"variables": [depth, replace(salt, transform=None), top]},
            "order": {"variables": [salt, depth, top]},
            "axis": {
                "variables": [replace(v, axes=[y, Axis("x", x.points + 1)]) for v in self.variables]
            },
            "value": {"parameters": [Parameter("gain", 2.0, 0.1, log=True)]},
            "clock": {"step_seconds": 30},
            "end": {"last_step": 90},
            "observe": {"observe": lambda states, step, index: states[:, index]},
            "start": {"initial_state": lambda: np.ones(len(self.numbers))},
        }
        vars(self).update(changes.get(what, {}))


class Late(Spread):
    """In window 2, the last rank raises, after it has done its part unless it `leaves` early."""

    def __init__(self, comm, leaves=False, pull=0.1):
        super().__init__(comm, pull=pull)
        self.leaves = leaves

    def advance(self, states, step, count):
        fails = step >= 4 and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1
        if not (fails and self.leaves):
            states = super().advance(states, step, count)
        if fails:
            raise ValueError("too late")
        return states
