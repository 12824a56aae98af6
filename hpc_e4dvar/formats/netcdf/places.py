"""Where a netCDF variable's values lie in the horizontal, by the file's own account."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.coordinates import named_position, position_kind
from hpc_e4dvar.formats.netcdf.dataset import attribute, is_numeric
from hpc_e4dvar.formats.netcdf.meshes import corners, topology
from hpc_e4dvar.formats.netcdf.projections import mapping_of, unproject
from hpc_e4dvar.formats.netcdf.source import Source
from hpc_e4dvar.formats.stated import ANGLES, Misfit, Stated
from hpc_e4dvar.grid.units import Conversion, conversion
from hpc_e4dvar.grid.variables import Axis, Variable

PLANE = ("x", "y")
_USUAL = r"(lon|lat)(g?itude)?"
#: Two arrays by the names of a `Variable`'s fields: longitude and latitude, or x and y.
Pair = dict[str, Stated]


def placed(
    variable: Variable, pair: Pair, cells: np.ndarray | None = None, outline: Any = None
) -> Variable:
    """`variable` at the positions `pair`, in place of any others."""
    arrays: dict[str, Any] = dict.fromkeys(ANGLES + PLANE)
    arrays |= {key: stated.on(variable.axes) for key, stated in pair.items()}
    axes = [
        replace(axis, kind="horizontal")
        if axis.kind in ANGLES or any(arrays[key].shape[number] > 1 for key in pair)
        else axis
        for number, axis in enumerate(variable.axes)
    ]
    if "x" in pair and "" not in (units := [pair[key].units for key in PLANE]):
        if (convert := conversion(units[1], units[0])) is None:
            raise InputError(f"x is in '{units[0]}', but y in '{units[1]}'")
        arrays["y"] = arrays["y"] if convert == Conversion() else convert(arrays["y"])
    arrays["horizontal_units"] = pair["x"].units if "x" in pair else ""
    return replace(variable, axes=axes, cells=cells, outline=outline, **arrays)


def own_places(source: Source, variable: Variable) -> Variable:
    """`variable` with the positions that its own file gives, unless its axes are places."""
    stored = source.variable(variable.name)
    if mesh := attribute(stored, "mesh"):
        if mesh not in source.variables:
            raise InputError(f"its mesh '{mesh}' is in another file")
        return on_mesh(source, mesh, variable, attribute(stored, "location"))
    names = {axis.name for axis in variable.axes}
    fitting = [
        own
        for own in source.once("positions", lambda: _positions(source))
        if (used := set(source.dimensions(own))) and used <= names
    ]
    named = attribute(stored, "coordinates").split()
    listed = [own for own in fitting if own.name in named or own.name in names]
    mapping = mapping_of(source.variables, stored) if not _has_own(source, listed) else None
    if mapping is not None and (pair := _projected(source, mapping, listed)):
        return placed(variable, pair)
    if {axis.kind for axis in variable.axes} >= set(ANGLES):
        return _beside_axes(source, variable, named, fitting)
    if any(axis.kind in ANGLES for axis in variable.axes) and not _has_own(source, listed):
        return variable
    if _has_own(source, listed):
        listed = [own for own in listed if own.name not in names]
    if pair := _pair(source, listed, ANGLES) or _pair(source, fitting, ANGLES):
        return placed(variable, pair, _triangles(source, pair))
    if any(own.name not in names for own in listed) and (pair := _pair(source, listed, PLANE)):
        return placed(variable, pair)
    for name in named:
        if name not in source.variables and re.search("lon|lat", name.lower()):
            raise InputError(f"its coordinate '{name}' is not in the file")
    return variable


def _beside_axes(source: Source, variable: Variable, named: list[str], fitting: list) -> Variable:
    """Axes in degrees are only nominal, as on a tripolar grid, if 2-D positions depart from them.

    `named` are the variable's `coordinates`, and `fitting` the positions on its dimensions.
    """
    spread = [own for own in fitting if len(source.dimensions(own)) > 1]
    stated = _pair(source, [own for own in spread if own.name in named], ANGLES)
    usual = [own for own in spread if named_position(own.name)]
    pair = stated or _pair(source, usual, ANGLES) or _pair(source, spread, ANGLES)
    if not pair:
        for name in named:
            is_absent = name not in source.variables and not re.fullmatch(_USUAL, name.lower())
            if is_absent and named_position(name) in ANGLES:
                raise InputError(f"its coordinate '{name}' is not in the file")
        return variable
    if not any(_departs(pair[a.kind], a, variable) for a in variable.axes if a.kind in ANGLES):
        return variable
    if not stated:
        is_used = all(named_position(own.name) for own in pair.values())
        source.warn(
            f"'{pair['longitude'].name}' and '{pair['latitude'].name}' depart from the axes of "
            f"'{variable.name}', which does not name them as its coordinates. It goes by "
            f"{'them' if is_used else 'its axes'}. To choose, set longitude and latitude in "
            f"[fields.{variable.name}]."
        )
        if not is_used:
            return variable
    return placed(variable, pair)


def _departs(stated: Stated, axis: Axis, variable: Variable) -> bool:
    """Whether the angles `stated` are anywhere over a hundredth of a cell from those of `axis`."""
    nominal = axis.points.reshape([-1 if own is axis else 1 for own in variable.axes])
    gaps = np.abs((stated.on(variable.axes) - nominal + 180) % 360 - 180)
    return bool((gaps > max(np.abs(np.diff(axis.points)).min(initial=1) / 100, 1e-4)).any())


def on_mesh(source: Source, name: str | None, variable: Variable, location: str) -> Variable:
    """`variable` on the UGRID mesh `name`, or else on the one grid in `source` that fits it."""
    lengths = {axis.name: len(axis.points) for axis in variable.axes}
    if (found := topology(source, name, lengths, location)) is None:
        return _on_grid(source, variable)
    mesh, location = found

    def places(where: str) -> Pair:
        listed = source.listed(mesh, f"{where}_coordinates")
        pair = _pair(source, listed, ANGLES)
        mapping = mapping_of(source.variables, mesh, *listed[:1])
        if listed and not pair and mapping is not None:
            pair = _projected(source, mapping, listed)
        return pair or _pair(source, listed, PLANE)

    def make() -> tuple[Pair, np.ndarray | None, Any]:
        if not (nodes := places("node")):
            raise InputError(f"the mesh '{mesh.name}' has no node_coordinates that give places")
        arrays = [stated.values for stated in nodes.values()]
        cells = corners(source, mesh, "face", arrays[0].size)[0]
        if location == "node":
            return nodes, cells, None
        own = places(location)
        own = own if own.keys() == nodes.keys() else _centres(source, mesh, location, nodes)
        return own, None, None if cells is None else (*arrays, cells)

    return placed(variable, *source.once(("mesh", mesh.name, location), make))


def _on_grid(source: Source, variable: Variable) -> Variable:
    """A grid file with no topology, as ROMS and MPAS have."""

    def fits(own: Any) -> bool:
        try:
            return bool(source.dimensions(own)) and source.read(own.name).on(variable.axes).size > 1
        except Misfit:
            return False

    fitting = list(filter(fits, _positions(source)))
    names = {axis.name for axis in variable.axes}
    same = [own for own in fitting if set(source.dimensions(own)) <= names]
    if not (pair := _pair(source, same or fitting, ANGLES) or _pair(source, same, PLANE)):
        raise Misfit(f"{source.where} has no mesh, and no longitude and latitude, that fit it")
    return placed(variable, pair, _triangles(source, pair))


def _positions(source: Source) -> list[Any]:
    return [own for own in source.variables.values() if is_numeric(own) and position_kind(own)]


def _has_own(source: Source, listed: list[Any]) -> bool:
    """Whether both angles are among `listed`, and not as axes."""
    kinds = {position_kind(own) for own in listed if source.dimensions(own) != [own.name]}
    lone = all(len(source.dimensions(own)) == 1 for own in listed)
    return set(ANGLES) <= kinds and not (lone and len({o.dimensions for o in listed}) > 1)


def _pair(source: Source, candidates: Iterable[Any], kinds: tuple[str, str]) -> Pair:
    """The one variable of each of `kinds` among `candidates`, or nothing."""
    found = {kind: [own.name for own in candidates if position_kind(own) == kind] for kind in kinds}
    if not all(found.values()):
        return {}
    pair = {}
    for kind, names in found.items():
        plain = [n for n in names if re.fullmatch(f"(nav_)?{_USUAL}", n.lower())]
        first, *others = plain or names
        if not all(
            np.array_equal(source.read(first).values, source.read(n).values, True) for n in others
        ):
            raise InputError(f"its {kind} could be '{first}' or '{others[0]}'")
        pair[kind] = source.degrees(first, kind) if kind in ANGLES else source.read(first)
    return pair


def _projected(source: Source, mapping: Any, listed: list[Any]) -> Pair:
    name = getattr(mapping, "name", mapping)
    rotated = attribute(mapping, "grid_mapping_name").startswith("rotated")
    kinds = [position_kind(own) for own in listed]
    if set(ANGLES) <= set(kinds) and not rotated:
        return {}
    if isinstance(mapping, str):
        raise InputError(f"its grid_mapping '{name}' is not in the file")
    kinds = [{"longitude": "x", "latitude": "y"}.get(kind, kind) for kind in kinds]
    if not set(PLANE) <= set(kinds):
        raise InputError(f"its grid_mapping '{name}' has no coordinates x and y to go with it")
    x, y = (source.read(listed[kinds.index(kind)].name) for kind in PLANE)
    return source.once(("mapped", name, x.name, y.name), lambda: unproject(mapping, x, y))


def _centres(source: Source, mesh: Any, location: str, nodes: Pair) -> Pair:
    """The mean of the corners of each face or edge."""
    first, second = (stated.values for stated in nodes.values())
    joined, axis = corners(source, mesh, location, first.size)
    if joined is None or axis is None:
        raise InputError(f"the mesh '{mesh.name}' has no {location}_node_connectivity")

    def mean(values: np.ndarray) -> np.ndarray:
        return np.mean(values[joined], axis=1, where=joined >= 0)

    if "x" in nodes:
        centres = mean(first), mean(second)
    else:
        lon, lat = np.radians(first), np.radians(second)
        x, y, z = map(mean, (np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)))
        centres = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
    return {key: Stated(mesh.name, own, [axis]) for key, own in zip(nodes, centres, strict=True)}


def _triangles(source: Source, pair: Pair) -> np.ndarray | None:
    """MPAS joins three cells' centres at each vertex. It counts from 1, and 0 is beyond a coast."""
    stated = pair.get("longitude")
    if not stated or stated.name != "lonCell" or "cellsOnVertex" not in source.variables:
        return None

    def make() -> np.ndarray:
        joined = source.read("cellsOnVertex").values
        return joined[((joined > 0) & (joined <= stated.values.size)).all(axis=1)].astype(int) - 1

    return source.once("triangles", make)
