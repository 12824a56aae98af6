"""The Fortran model in sea.f90, coupled in memory. It steps the driver's own arrays."""

import ctypes
from ctypes import c_bool, c_double, c_int
from pathlib import Path

import numpy as np
from numpy.ctypeslib import ndpointer

from hpc_e4dvar import Axis, InputError, Variable

NX, NY, CELL_KM, STEP_SECONDS = 48, 32, 20.0, 1800.0
GRAVITY, DEPTH, CORIOLIS = 0.02, 500.0, 1e-4  # as in sea.f90


def load() -> ctypes.CDLL:
    path = Path(__file__).with_name("libsea.so")
    if not path.exists():
        raise InputError(f"There is no {path}. Run `make` in its folder.")
    library = ctypes.CDLL(str(path))
    pair, states = ndpointer(c_int, shape=(2,)), ndpointer(c_double, flags="C,W")
    library.sea_has_mpi.restype = c_bool
    library.sea_open.argtypes = [c_int, pair, pair, pair]
    library.sea_advance.argtypes = [c_int, c_int, c_int, c_int, states, c_int, c_double, c_double]
    if not library.sea_has_mpi():
        raise InputError(f"{path} was built with another MPI than the one that mpi4py loads.")
    return library


class Sea:
    """Two eddies in a periodic sea. `east` and `north` move them, in km."""

    member_count = 24

    def __init__(self, comm, east: float = 0.0, north: float = 0.0, strength: float = 1.0) -> None:
        self.library, self.east, self.north, self.strength = load(), east, north, strength
        first, extent = np.zeros((2, 2), c_int)
        self.handle = self.library.sea_open(comm.py2f(), np.array([NX, NY], c_int), first, extent)
        if comm.allreduce(int(extent.prod() == 0)):
            raise InputError(f"{comm.size} ranks leave some tiles with no cells. Use fewer.")
        self.i, self.j = (start + np.arange(n) for start, n in zip(first, extent, strict=True))

        # The whole state is (field, y, x), and Fortran's tile is (x, y, field): the same order.
        self.size = 3 * NY * NX
        self.rows = np.ravel_multi_index(np.ix_(range(3), self.j, self.i), (3, NY, NX)).ravel()
        y, x = axis("y", NY), axis("x", NX)  # of the cells, which u and v share with h
        self.variables = [
            Variable("h", [y, x], units="m"),
            Variable("u", [y, x], units="m s-1", weight=DEPTH / GRAVITY),  # energy, beside h's 1
            Variable("v", [y, x], units="m s-1", weight=DEPTH / GRAVITY),
        ]

    def initial_state(self) -> np.ndarray:
        return self.balanced(self.east, self.north, self.strength)

    def initial_members(self, numbers: range) -> np.ndarray:
        """Eddies of other places and strengths. A member's draws are the same on every rank."""
        guess, spread = (self.east, self.north, self.strength), (40.0, 40.0, 0.2)
        drawn = (np.random.default_rng(number).normal(guess, spread) for number in numbers)
        return np.reshape([self.balanced(*own) for own in drawn], (len(numbers), len(self.rows)))

    def balanced(self, east: float, north: float, strength: float) -> np.ndarray:
        """This rank's tile of the eddies, with their geostrophic currents."""
        x, y = self.i * CELL_KM - east, self.j[:, None] * CELL_KM - north
        half, balance = CELL_KM / 2, GRAVITY / CORIOLIS / (1000 * CELL_KM)
        u = -balance * (eddies(x + half, y + half) - eddies(x + half, y - half))
        v = balance * (eddies(x + half, y + half) - eddies(x - half, y + half))
        return strength * np.ravel([eddies(x, y), u, v])

    def advance(self, states: np.ndarray, step: int, count: int) -> np.ndarray:
        states = np.ascontiguousarray(states)
        tile = self.handle, len(self.i), len(self.j)
        self.library.sea_advance(*tile, len(states), states, count, 1000 * CELL_KM, STEP_SECONDS)
        return states

    def close(self) -> None:
        self.library.sea_close(self.handle)


def axis(name: str, cells: int) -> Axis:
    return Axis(name, CELL_KM * np.arange(cells), "km", period=CELL_KM * cells)


def eddies(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The layer's thickness above its mean, in m, at x and y in km: one high and one low."""
    east, north = 2 * np.pi * x / (NX * CELL_KM), 2 * np.pi * y / (NY * CELL_KM)
    return -250 * np.sin(north) * np.exp(-4 * (1 + np.cos(east)) - (1 + np.cos(north)))
