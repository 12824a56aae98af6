"""Where a grid's values lie, as CF coordinates."""

from typing import Any, NamedTuple

import numpy as np

from hpc_e4dvar.grid.names import direction
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.units import conversion
from hpc_e4dvar.grid.variables import Axis, Variable
from hpc_e4dvar.storage.netcdf import Outline, add, coordinate, describe, dimension
from hpc_e4dvar.storage.units import unit_attributes

_DEGREES = {"longitude": "degrees_east", "latitude": "degrees_north"}
_DIRECTIONS = {"depth": "down", "height": "up", "altitude": "up"}


class Position(NamedTuple):
    """One coordinate of a variable. `values` has its dimensions, of length 1 where constant."""

    values: Any
    units: str = ""
    positive: str | None = None

    def at(self, shape: tuple[int, ...], rows: np.ndarray) -> np.ndarray:
        """Its value in `rows` of a variable of that `shape`. `values` may be the only `Axis`."""
        if isinstance(self.values, Axis):
            return self.values.at(rows)
        return np.broadcast_to(self.values, shape).flat[rows]


def auxiliary(grid: Grid, variable: Variable) -> dict[str, Position]:
    """Those of longitude, latitude, x, y, z and vertical that `variable` has beside its axes."""
    names = ("longitude", "latitude", "x", "y", "vertical")
    given = {name: v for name in names if (v := getattr(variable, name)) is not None}
    rows, points = grid.rows[variable.name], grid.coordinates
    if points is not None and not given and rows.stop <= len(points):
        given = {n: c.reshape(variable.shape) for n, c in zip("xyz", points[rows].T, strict=False)}
    found = {}
    for name, array in given.items():
        values: np.ndarray = np.array(
            np.ma.asarray(array, float).filled(np.nan), ndmin=len(variable.shape)
        )
        for along in range(values.ndim):
            first = values.take([0], along)
            if np.array_equal(values, np.broadcast_to(first, values.shape), equal_nan=True):
                values = first
        units = variable.horizontal_units * (name in ("x", "y"))
        found[name] = Position(values, units)
        if name == "vertical":
            found[name] = Position(values, variable.vertical_units, variable.positive)
    return found


def positions(grid: Grid, variable: Variable) -> dict[str, Position]:
    """Every coordinate of `variable`. An axis of no special kind goes by its own name."""
    found, own = {}, auxiliary(grid, variable)
    placed = bool(own.keys() & {"longitude", "x"})
    for along, axis in enumerate(variable.axes):
        if not (axis.index or axis.name == "index" or (placed and axis.kind == "horizontal")):
            shape = [-1 if i == along else 1 for i in range(len(variable.axes))]
            # A variable's only axis is as long as itself, so a range is left unbuilt.
            values = (
                axis if shape == [-1] and axis.kind != "longitude" else axis.points.reshape(shape)
            )
            name = axis.name if axis.kind in ("horizontal", "other") else axis.kind
            found[name] = Position(values, axis.units * (name not in _DEGREES), direction(axis))
    return found | own


def position_attributes(kind: str, units: str, positive: str | None) -> dict[str, str]:
    """What CF asks of a coordinate of that `kind`."""
    if kind in _DEGREES:
        return {"units": _DEGREES[kind], "standard_name": kind}
    return unit_attributes(units) | {"positive": positive or "" if kind == "vertical" else ""}


def _axis_attributes(axis: Axis) -> dict[str, str]:
    positive = direction(axis)
    found = position_attributes(axis.kind, axis.units, positive) | {"kind": axis.kind}
    if axis.name in _DIRECTIONS and axis.units and conversion(axis.units, "m"):
        if positive == _DIRECTIONS[axis.name]:
            found |= {"standard_name": axis.name, "positive": positive}
    elif axis.name == "pressure" and axis.units and conversion(axis.units, "Pa"):
        in_water = axis.units in ("dbar", "decibar")
        found["standard_name"] = "sea_water_pressure" if in_water else "air_pressure"
    return found


class Coordinates:
    """Adds the axes, positions and meshes of `grid` to `file`, each only once."""

    def __init__(self, file: Outline, grid: Grid) -> None:
        self._file = file
        self._arrays: list[tuple[str, object, np.ndarray]] = []
        self._attributes: dict[str, dict[str, str]] = {}
        axes = {axis.name: axis for v in grid.variables.values() for axis in v.axes}
        #: The dimension of each axis.
        self.dimensions: dict[str, str] = {}
        for name, axis in axes.items():
            length, counts = axis.size, name == "index" and not grid.named
            own_name = self.dimensions[name] = free_name(file, name)
            dtype = np.int64 if counts else float
            entry = coordinate(file, own_name, length, dtype, name, **_axis_attributes(axis))
            stated = axis.values if isinstance(axis.values, range) else axis.points
            entry.values = range(length) if counts else stated
        for name, variable in grid.variables.items():
            own = auxiliary(grid, variable)
            names = {kind: self._position(variable, kind, own[kind]) for kind in own}
            self._attributes[name] = {"coordinates": " ".join(names.values())}
            pair = ["longitude", "latitude"] if "longitude" in own else ["x", "y"]
            if variable.cells is not None and all(kind in own for kind in pair):
                mesh = self._mesh(np.asarray(variable.cells), " ".join(names[k] for k in pair))
                self._attributes[name] |= {"mesh": mesh, "location": "node"}

    def attributes(self, name: str, *others: str) -> dict[str, str]:
        """What ties the variable `name` to its positions, and to `others` of its coordinates."""
        own = self._attributes[name]
        return own | {"coordinates": " ".join([*others, *own["coordinates"].split()])}

    def _known(self, key: object, values: np.ndarray) -> str | None:
        for name, other, array in self._arrays:
            if other == key and np.array_equal(array, values, equal_nan=True):
                return name
        return None

    def _position(self, variable: Variable, kind: str, position: Position) -> str:
        lengths = zip(variable.axes, position.values.shape, strict=True)
        along = tuple(self.dimensions[axis.name] for axis, length in lengths if length > 1)
        values, key = position.values.squeeze(), (kind, along, *position[1:])
        if (name := self._known(key, values)) is None:
            name = free_name(self._file, kind)
            stated = position_attributes(kind, *position[1:])
            add(self._file, name, along, float, kind, kind=kind, **stated).values = values
            self._arrays.append((name, key, values))
        return name

    def _mesh(self, cells: np.ndarray, nodes: str) -> str:
        """A mesh with UGRID's attributes, but for `cf_role`, which the IOOS checker refuses."""
        if (name := self._known(nodes, cells)) is None:
            file, name = self._file, free_name(self._file, "mesh")
            faces, corners, table = (
                free_name(file, f"{name}_{s}") for s in ("face", "corner", "nodes")
            )
            dimension(file, faces, len(cells))
            dimension(file, corners, cells.shape[1])
            joined = add(file, table, (faces, corners), np.int32, "nodes of each face", fill=-1)
            joined.values, joined.attrs["start_index"] = cells, np.int32(0)
            mesh = add(file, name, (), np.int32, "topology of the mesh")
            mesh.values, mesh.attrs["topology_dimension"] = 0, np.int32(2)
            describe(
                mesh, node_coordinates=nodes, face_node_connectivity=table, face_dimension=faces
            )
            self._arrays.append((name, nodes, cells))
        return name


def free_name(file: Outline, stem: str) -> str:
    """The first of stem, stem_2, ... that `file` does not have."""
    name, number = stem, 1
    while name in file:
        number += 1
        name = f"{stem}_{number}"
    return name
