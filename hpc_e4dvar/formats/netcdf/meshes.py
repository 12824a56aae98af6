"""The topology of a mesh, by the UGRID conventions 1.0."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.dataset import attribute
from hpc_e4dvar.formats.netcdf.source import Source
from hpc_e4dvar.formats.stated import Misfit
from hpc_e4dvar.grid.variables import Axis

_LOCATIONS = ("node", "face", "edge")


def topology(
    source: Source, name: str | None, lengths: Mapping[str, int], location: str
) -> tuple[Any, str] | None:
    """The mesh, and the location on it, of a variable whose dimensions have these `lengths`.

    `name` and `location` narrow the choice. It is None if the file has no mesh.
    """
    meshes = [source.variable(name)] if name else list(source.variables.values())
    meshes = [own for own in meshes if attribute(own, "node_coordinates")]
    if name and not meshes:
        raise InputError(f"'{name}' is not a UGRID mesh, since it has no node_coordinates")
    if not meshes:
        return None
    if location and location not in _LOCATIONS:
        raise InputError(f"its location is '{location}', and not node, edge or face")
    axes = [
        (mesh, where, axis)
        for mesh in meshes
        for where in ([location] if location else _LOCATIONS)
        if (axis := _counter(source, mesh, where))
    ]
    sized = [found for found in axes if len(found[2].points) in lengths.values()]
    fitting = [found for found in sized if found[2].name in lengths] or sized
    if len(fitting) > 1:
        raise InputError(f'several meshes in {source.where} fit it. Name one, as "file:name"')
    if not fitting:
        what = f"{location}s" if location else "nodes, edges or faces"
        raise Misfit(f"no mesh in {source.where} has as many {what} as it has points")
    return fitting[0][:2]


def _counter(source: Source, mesh: Any, location: str) -> Axis | None:
    """The dimension that counts the mesh's nodes, edges or faces."""
    listed = source.listed(mesh, f"{location}_coordinates")
    listed = listed or source.listed(mesh, f"{location}_node_connectivity")
    if not listed or not listed[0].ndim:
        return None
    lengths = dict(zip(listed[0].dimensions, listed[0].shape, strict=True))
    name = attribute(mesh, f"{location}_dimension")
    name = name if name in lengths else listed[0].dimensions[0]
    return Axis(name, np.arange(lengths[name]), index=True)


def corners(
    source: Source, mesh: Any, location: str, nodes: int
) -> tuple[np.ndarray | None, Axis | None]:
    """The (faces or edges, corners) nodes from 0, padded with -1, and the axis that counts them."""
    listed = source.listed(mesh, f"{location}_node_connectivity")
    if not listed or listed[0].ndim != 2 or not (axis := _counter(source, mesh, location)):
        return None, None
    own = listed[0]
    given = source.read(own.name).values.reshape(own.shape)
    given = given.T if own.dimensions[1] == axis.name else given
    start = int(float(attribute(own, "start_index") or 0))
    joined = np.where(given >= start, given - start, -1).astype(np.int64)
    if joined.max() >= nodes:
        raise InputError(
            f"'{own.name}' names node {joined.max() + start}, but the mesh has {nodes:,} that "
            f"count from {start}. Correct its start_index or _FillValue"
        )
    return joined, axis
