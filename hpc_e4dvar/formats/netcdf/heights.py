"""Where a netCDF variable's values lie in the vertical, where no axis says so.

The formulas are those of the CF conventions 1.11, appendix D.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.coordinates import direction, kind_of
from hpc_e4dvar.formats.netcdf.dataset import attribute
from hpc_e4dvar.formats.netcdf.source import Source
from hpc_e4dvar.formats.stated import Misfit, Stated
from hpc_e4dvar.grid.units import conversion
from hpc_e4dvar.grid.variables import Axis, Variable

Terms = Mapping[str, Any]
_HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"


def _s(t: Terms) -> np.ndarray:
    a, b, s = t["a"], t["b"], t["s"]
    bottom = np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5
    stretch = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * bottom
    return t["eta"] * (1 + s) + t["depth_c"] * s + (t["depth"] - t["depth_c"]) * stretch


def _g1(t: Terms) -> np.ndarray:
    still = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
    return still + t["eta"] * (1 + still / t["depth"])


def _g2(t: Terms) -> np.ndarray:
    share = (t["depth_c"] * t["s"] + t["depth"] * t["c"]) / (t["depth_c"] + t["depth"])
    return t["eta"] + (t["eta"] + t["depth"]) * share


#: By standard name: the formula, its units, and the terms that are in such units.
_FORMULAS: dict[str, tuple[Callable[[Terms], np.ndarray], str, str]] = {
    "ocean_sigma_coordinate": (
        lambda t: t["eta"] + t["sigma"] * (t["depth"] + t["eta"]),
        "m",
        "eta depth",
    ),
    "ocean_s_coordinate": (_s, "m", "eta depth depth_c"),
    "ocean_s_coordinate_g1": (_g1, "m", "eta depth depth_c"),
    "ocean_s_coordinate_g2": (_g2, "m", "eta depth depth_c"),
    "atmosphere_hybrid_height_coordinate": (lambda t: t["a"] + t["b"] * t["orog"], "m", "a orog"),
    "atmosphere_sigma_coordinate": (
        lambda t: t["ptop"] + t["sigma"] * (t["ps"] - t["ptop"]),
        "Pa",
        "ps ptop",
    ),
    _HYBRID: (
        lambda t: t["ap"] + t["a"] * t["p0"] + t["b"] * t["ps"],
        "Pa",
        "ap p0 ps",
    ),
    "atmosphere_ln_pressure_coordinate": (lambda t: t["p0"] * np.exp(-t["lev"]), "Pa", "p0"),
}
#: ROMS's stretching curves, by the dimension that they go with.
_ROMS = {"s_rho": "Cs_r", "s_w": "Cs_w"}


def raised(variable: Variable, stated: Stated) -> Variable:
    """`variable` at the vertical positions `stated`."""
    arrays = (variable.longitude, variable.latitude, variable.x, variable.y)
    shapes = [np.shape(array)[::-1] for array in arrays if array is not None]
    count = len(variable.axes)
    level = {count - 1 - n for shape in shapes for n, length in enumerate(shape) if length > 1}
    positive: Any = stated.positive
    values = stated.on(variable.axes, level)
    return replace(variable, vertical=values, vertical_units=stated.units, positive=positive)


def own_heights(source: Source, variable: Variable) -> Variable:
    """`variable` with the vertical positions that its own file gives apart from its axes."""
    stored, axes = source.variable(variable.name), {axis.name: axis for axis in variable.axes}
    listed = source.listed(stored)
    for own in (*filter(None, map(source.variables.get, axes)), *listed):
        if formula := _formula(source, own):
            key = ("height", own.name, *axes)
            stated = source.once(key, lambda: _evaluated(source, own, *formula, variable))  # noqa: B023
            return raised(variable, stated)
    for own in listed:
        used = source.dimensions(own)
        is_vertical = kind_of(own, own.name) == "vertical" or direction(own)
        adds = len(used) > 1 or (used and used[0] in axes and axes[used[0]].index)
        if is_vertical and adds and own.name not in axes:
            return raised(variable, source.read(own.name))
    return variable


def scalar_level(source: Source, name: str) -> Axis | None:
    """The scalar vertical coordinate of the variable `name`, as an axis of one point."""
    for own in source.listed(source.variable(name)):
        units = attribute(own, "units")
        if own.size == 1 and units and (direction(own) or kind_of(own) == "vertical"):
            stated: Any = source.read(own.name)
            if np.isfinite(stated.values):
                return Axis(own.name, [stated.values], units, "vertical", positive=stated.positive)
    return None


def at_level(variable: Variable, level: Axis, others: list[Variable]) -> Variable:
    """A surface field at its scalar `level`, if the `others` have such levels."""
    units = {own.vertical_units for own in others if isinstance(own.vertical, np.ndarray)}
    units |= {axis.units for own in others for axis in own.axes if axis.kind == "vertical"}
    if not (units and all(unit and conversion(level.units, unit) for unit in units)):
        return variable
    place = float(level.points[0])
    return replace(variable, vertical=place, vertical_units=level.units, positive=level.positive)


def _formula(source: Source, own: Any) -> tuple[str, dict[str, str]] | None:
    """The standard name of a parametric coordinate, and the variable for each term."""
    if text := attribute(own, "formula_terms"):
        terms = {term.lower(): name for term, name in re.findall(r"(\w+)\s*:\s*(\S+)", text)}
        standard = attribute(own, "standard_name")
        return (_HYBRID if standard == "hybrid_sigma_pressure" else standard), terms  # CDO's name
    if _ROMS.get(own.name) in source.variables:  # older ROMS files have no attributes
        terms = {"s": own.name, "c": _ROMS[own.name], "depth": "h", "depth_c": "hc"}
        form = source.read("Vtransform").values if "Vtransform" in source.variables else 1
        surface = {"eta": "zeta"} if "zeta" in source.variables else {}
        return f"ocean_s_coordinate_g{form:.0f}", terms | surface
    return None


def _evaluated(
    source: Source, own: Any, standard: str, names: dict[str, str], variable: Variable
) -> Stated:
    if standard not in _FORMULAS:
        raise InputError(f"the formula_terms of '{own.name}' are of an unknown kind, '{standard}'")
    formula, units, sized = _FORMULAS[standard]
    # Positions stay in the axis's units, if it has any, since radii are given in those.
    stated = attribute(own, "units")
    target = stated if stated and conversion(stated, units) else units
    terms: dict[str, Any] = defaultdict(float)  # a term that is left out is 0
    for term, name in names.items():
        if name not in source.variables:
            raise InputError(f"'{name}', a term of '{own.name}', is not in the file")
        given = source.read(name)
        if standard == _HYBRID and term in ("a", "ap", "b"):
            given = _at_levels(given, own, variable)
        terms[term] = _staggered(given, variable).on(variable.axes)
        if term in sized.split():
            if (convert := conversion(given.units or units, target)) is None:
                raise InputError(f"'{name}', a term of '{own.name}', is not in units of {units}")
            terms[term] = convert(terms[term])
    if units == "Pa" and "a" in names and "p0" not in names:
        raise InputError(f"the formula_terms of '{own.name}' have a, but no p0")
    with np.errstate(all="ignore"):
        values = np.asarray(formula(terms))
    axes = [axis for axis, length in zip(variable.axes, values.shape, strict=False) if length > 1]
    values = np.where(np.isfinite(values), values, np.nan).squeeze()
    return Stated(own.name, values, axes, target, "down" if units == "Pa" else "up")


def _at_levels(given: Stated, own: Any, variable: Variable) -> Stated:
    """Coefficients on the levels `own`. CDO gives them a dimension of their own.

    There it keeps those of all the model's levels, which any that were selected count from 1.
    """
    axes = {axis.name: axis for axis in variable.axes}
    if len(given.axes) != 1 or given.axes[0].name in axes or own.name not in axes:
        return given
    values, numbers = given.values, axes[own.name].points
    if len(values) != len(numbers):
        if not np.isin(numbers, np.arange(len(values)) + 1).all():
            raise Misfit(f"'{given.name}' has {len(values)} levels, and '{own.name}' other ones")
        values = values[numbers.astype(int) - 1]
    return replace(given, values=values, axes=[axes[own.name]])


def _staggered(given: Stated, variable: Variable) -> Stated:
    """`given` midway between its points, along those last axes where `variable` has one fewer."""
    names = [axis.name for axis in variable.axes]
    if all(axis.name in names for axis in given.axes):
        return given
    values, axes = given.values, variable.axes[-len(given.axes) :]
    for number, axis in enumerate(axes):
        length = len(axis.points)
        if len(axes) != values.ndim or values.shape[number] - length not in (0, 1):
            raise Misfit(f"'{given.name}' does not lie on its grid")
        if values.shape[number] > length:
            sides = (values.take(np.arange(length) + shift, number) for shift in (0, 1))
            values = sum(sides, np.zeros(())) / 2
    return replace(given, values=values, axes=axes)
