"""BMI's grids as a `Variable`'s axes or positions. Shapes and origins are in (z, y, x) order."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.bmi.access import ask
from hpc_e4dvar.errors import locate_cause
from hpc_e4dvar.grid.variables import Axis, Variable

_NO_UNITS = ("-", "none", "unitless", "dimensionless", "unknown", "n/a")


def counted(name: str, shape: tuple[int, ...], names: str = "kji") -> Variable:
    """A variable whose values have no places."""
    if math.prod(shape) == 1:
        return Variable(name)
    shape = shape if len(shape) <= len(names) else (math.prod(shape),)
    labels = ["node"] if len(shape) == 1 else names[-len(shape) :]
    axes = [Axis(n, np.arange(size), index=True) for n, size in zip(labels, shape, strict=True)]
    return Variable(name, axes)


def padded(nodes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(faces, corners), padded with -1, of a flat list with `counts` nodes for each face."""
    cells = np.full((len(counts), counts.max()), -1)
    cells[np.arange(counts.max()) < counts[:, None]] = nodes
    return cells


def describe(bmi: Any, name: str, path: str, shape: tuple[int, ...]) -> tuple[Variable, str]:
    """The variable at `path`, whose values have `shape`, and why its grid is unusable, if it is."""
    variable, why, size = counted(name, shape), "", math.prod(shape)
    number = ask(bmi, "get_var_grid", path)
    kind = ask(bmi, "get_grid_type", number) if number is not None else None
    if size > 1 and isinstance(kind, str) and kind not in ("scalar", "vector", "none"):
        grid = _Grid(bmi, number, name, size, ask(bmi, "get_var_location", path) or "node")
        try:
            placed = grid.variable(kind.lower())
            if placed.size != size:
                raise ValueError(f"it has {placed.size} places for {size} values")
            variable = placed
        except Exception as error:
            why = f"its {kind} grid cannot be used: {locate_cause(error)}"
    return replace(variable, units=units_of(bmi, path)), why


def units_of(bmi: Any, path: str) -> str:
    """The units of the variable at `path`, if it has any."""
    units = ask(bmi, "get_var_units", path)
    known = isinstance(units, str) and units.strip().lower() not in _NO_UNITS
    return units if known else ""


class _Grid:
    """The grid `number`, on whose nodes, edges or faces a variable has `size` values."""

    def __init__(self, bmi: Any, number: int, name: str, size: int, location: str) -> None:
        self._bmi, self._number, self._name = bmi, number, name
        self._size, self._location = size, location

    def _array(self, what: str, length: int, kind: Any = float) -> np.ndarray:
        values, method = np.zeros(length, kind), getattr(self._bmi, f"get_grid_{what}")
        try:
            answer = method(self._number, values)
        except TypeError:  # before BMI 2.0, Python's methods took no array
            answer = method(self._number)
        return np.ravel(answer).astype(kind) if np.ndim(answer) else values

    def _count(self, what: str) -> int:
        return int(getattr(self._bmi, f"get_grid_{what}")(self._number))

    def variable(self, kind: str) -> Variable:
        """The variable on this grid, which is of the BMI type `kind`."""
        if kind.startswith(("unstructured", "points")):
            return self._unstructured()
        rank = self._count("rank")
        shape, names = self._array("shape", rank, np.intc).tolist(), "zyx"[-rank:]
        if kind.startswith("structured"):
            nodes = {n: self._array(n, math.prod(shape)).reshape(shape) for n in names}
            for axis in range(rank) if self._size != math.prod(shape) else ():
                nodes = {n: _between(own, axis) for n, own in nodes.items()}
            variable = counted(self._name, nodes["x"].shape)
            axes = [replace(a, kind="vertical") if a.name == "k" else a for a in variable.axes]
            y = nodes.get("y", np.zeros_like(nodes["x"]))
            return replace(variable, axes=axes, x=nodes["x"], y=y, vertical=nodes.get("z"))
        if kind.startswith("uniform"):
            origin, spacing = self._array("origin", rank), self._array("spacing", rank)
            lines = [o + s * np.arange(n) for o, s, n in zip(origin, spacing, shape, strict=True)]
        else:
            lines = [self._array(n, length) for n, length in zip(names, shape, strict=True)]
        if self._size != math.prod(map(len, lines)):
            lines = [_between(line, 0) for line in lines]
        axes = [Axis(n, line) for n, line in zip(names, lines, strict=True)]
        axes = [replace(axis, kind="vertical") if axis.name == "z" else axis for axis in axes]
        return Variable(self._name, axes)

    def _unstructured(self) -> Variable:
        offered = (ask(self._bmi, f"get_grid_{n}", self._number) for n in ("node_count", "size"))
        count, rank = next(filter(None, offered), self._size), self._rank()
        x = self._array("x", count)
        y = self._array("y", count) if rank > 1 else np.zeros(count)
        z = self._array("z", count) if rank > 2 else None
        variable = Variable(self._name, [Axis(self._location, np.arange(self._size), index=True)])
        if self._location == "node":
            cells = ask(self, "faces") if z is None else None
            return replace(variable, x=x.reshape(self._size), y=y, vertical=z, cells=cells)
        if self._location == "edge":
            cells = self._array("edge_nodes", 2 * self._size, np.intc).reshape(-1, 2)
        else:
            cells = self.faces()
            variable = replace(variable, outline=(x, y, cells))

        def centres(nodes: np.ndarray) -> np.ndarray:
            return np.mean(nodes[cells], axis=1, where=cells >= 0).reshape(self._size)

        height = None if z is None else centres(z)
        return replace(variable, x=centres(x), y=centres(y), vertical=height)

    def _rank(self) -> int:
        return ask(self._bmi, "get_grid_rank", self._number) or 2

    def faces(self) -> np.ndarray:
        """(faces, corners): each face's nodes."""
        counts = self._array("nodes_per_face", self._count("face_count"), np.intc)
        return padded(self._array("face_nodes", counts.sum(), np.intc), counts)


def _between(nodes: np.ndarray, axis: int) -> np.ndarray:
    return (np.delete(nodes, 0, axis) + np.delete(nodes, -1, axis)) / 2


def apart(variable: Variable, known: dict[str, Axis]) -> Variable:
    """`variable` with new names for axes that differ from those `known`, which it adds to."""
    axes, places = [], {}
    for number, axis in enumerate(variable.axes):
        if axis.name in ("x", "y"):
            places[axis.name] = axis.points.reshape(-1, *[1] * (len(variable.axes) - number - 1))
        stem, tries = axis.name, 1
        while not np.array_equal(known.setdefault(axis.name, axis).points, axis.points):
            axis = replace(axis, name=f"{stem}{(tries := tries + 1)}")
        axes.append(axis)
    if len(places) == 2 and not places.keys() <= {axis.name for axis in axes}:
        variable = replace(variable, x=places["x"], y=places["y"])  # still found by x and y
    return replace(variable, axes=axes)
