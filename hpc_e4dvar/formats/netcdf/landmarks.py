"""Telling apart the grids of member files whose axes have the same numbers."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hpc_e4dvar.formats.netcdf.coordinates import direction, is_time, kind_of, position_kind
from hpc_e4dvar.formats.netcdf.dataset import attribute, is_numeric
from hpc_e4dvar.formats.netcdf.packing import read_values
from hpc_e4dvar.formats.netcdf.projections import mapping_of
from hpc_e4dvar.formats.stated import ANGLES
from hpc_e4dvar.grid.units import Conversion, conversion

#: By the name of a variable and a fact about it: "degrees", "numbers", "units", or an attribute.
Landmarks = dict[tuple[str, str], Any]
_PROJECTION_TEXTS = ("crs_wkt", "spatial_ref")


def landmarks(dataset: Any, fields: Sequence[Any]) -> Landmarks:
    """Samples of the positions of `fields`, their axes' units, single levels and projections."""
    variables, found = dataset.variables, Landmarks()
    used = {name for field in fields for name in field.dimensions}
    axes = {name for name in used if not is_time(dataset, name)}
    listed = {name for field in fields for name in attribute(field, "coordinates").split()}
    for name, own in variables.items():
        if not (is_numeric(own) and own.size):
            continue
        if name in axes:
            found[name, "units"] = "" if position_kind(own) in ANGLES else attribute(own, "units")
        elif name in listed and own.size == 1 and (direction(own) or kind_of(own) == "vertical"):
            found[name, "numbers"] = read_values(own)
        elif axes.intersection(own.dimensions) and (kind := position_kind(own)):
            pairs = list(zip(own.dimensions, own.shape, strict=True))
            index = tuple(slice(0, n, 1 + n // 64) if d in axes else 0 for d, n in pairs)
            if kind in ANGLES or name in listed:
                found[name, "degrees" if kind in ANGLES else "numbers"] = read_values(own, index)
    for field in fields:
        if hasattr(mapping := mapping_of(variables, field), "ncattrs"):
            found |= {("grid_mapping", f"{field.name} {k}"): v for k, v in _projection(mapping)}
    return found


def _projection(mapping: Any) -> Iterator[tuple[str, Any]]:
    """Its parameters. Its description in words counts only if it has none."""
    kind = attribute(mapping, "grid_mapping_name")
    yield "kind", kind or "".join(attribute(mapping, key) for key in _PROJECTION_TEXTS)
    for key in mapping.ncattrs():
        numbers = np.ravel(mapping.getncattr(key))
        if numbers.dtype.kind in "iuf" and not key.startswith("_"):
            yield key, numbers.astype(float)


def differing(first: Landmarks, own: Landmarks) -> Iterator[str]:
    """The names of what both files state, and state differently."""
    for (name, fact), expected in first.items():
        if (name, fact) in own and _differ(fact, expected, own[name, fact]):
            yield name


def _differ(fact: str, first: Any, second: Any) -> bool:
    if fact == "units":
        return bool(first and second) and conversion(first, second) not in (None, Conversion())
    if isinstance(first, str):
        return bool(first != second)
    if first.shape != second.shape:
        return fact not in ("degrees", "numbers")
    if fact == "degrees":
        return bool((np.abs((second - first + 180) % 360 - 180) > 1e-3).any())
    return bool((np.abs(second - first) > 1e-6 * np.abs(np.nan_to_num(first)).max()).any())
