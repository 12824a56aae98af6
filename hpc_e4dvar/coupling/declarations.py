"""Checking what a model declares of its variables, parameters, places, clock and observations."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, NoReturn

import numpy as np

from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.formats.table import Fate, Table
from hpc_e4dvar.grid.translation import needs, transformed
from hpc_e4dvar.grid.variables import Axis, Clock, Parameter, Variable

#: Names that result files use for their own dimensions and coordinates.
RESERVED = ("time", "step", "window", "mode", "member", "leading_mode", "mode_window")

_PLACES = ("longitude", "latitude", "x", "y", "vertical")


def checked_coordinates(given: Any, size: int) -> np.ndarray | None:
    """A model's `coordinates` as (size, dimensions), if it has any."""
    if given is None:
        return None
    coords = np.asarray(given, dtype=float)
    coords = coords[:, None] if coords.ndim == 1 else coords
    if coords.ndim != 2 or len(coords) != size or not np.isfinite(coords).all():
        raise InputError(f"model: coordinates must be ({size}, dimensions) finite numbers.")
    return coords


def chosen_parameters(
    declared: Any, estimate: Sequence[str], spreads: Mapping[str, float]
) -> dict[str, Parameter]:
    """Those of the `declared` parameters that are to be estimated, with any other `spreads`."""
    listed = declared if isinstance(declared, list | tuple) else ()
    known = {item.name: item for item in listed if isinstance(item, Parameter)}
    for key, names in (("estimate", estimate), ("spread", spreads)):
        for name in names:
            if name not in known:
                raise InputError(
                    f"parameters.{key}: the model declares no '{name}'. {suggest(name, known)}"
                )
    chosen = {n: replace(known[n], spread=spreads.get(n, known[n].spread)) for n in estimate}
    for name, parameter in chosen.items():
        if parameter.log and not np.all(np.asarray(parameter.value) > 0):
            raise InputError(f"model: parameter '{name}' has a log transform, so must be positive.")
    return chosen


def coupled_parameters(
    described: Sequence[tuple[Variable, np.ndarray]], spreads: Mapping[str, float]
) -> list[Parameter]:
    """A coupling's parameters, each with its first guess. Their spreads must be given."""
    for variable, value in described:
        if variable.name not in spreads:
            raise InputError(f"parameters.spread: add a value for '{variable.name}'.")
        if not np.isfinite(transformed(variable, np.asarray(value, float))).all():
            raise InputError(
                f"fields.{variable.name}: it needs a value everywhere{needs(variable)}."
            )
    return [Parameter(v.name, value, spreads[v.name], v.axes, v.units) for v, value in described]


def as_variable(parameter: Parameter, variables: Sequence[Variable] = ()) -> Variable:
    """The rows in which `parameter` is estimated, at the places of `variables` on its axes."""
    name, bounds = parameter.name, (parameter.lower, parameter.upper)
    transform: Any = "log" if parameter.log else None
    # A parameter shapes the modes through its effect on the state, so it has no weight itself.
    own = Variable(name, parameter.axes, parameter.units, "", *bounds, 0.0, transform=transform)
    listed = [variable for variable in variables if isinstance(variable, Variable)]
    for variable in sorted(listed, key=lambda variable: len(variable.axes)):
        if shared := _shared_places(variable, [axis.name for axis in own.axes]):
            return replace(own, **shared)
    return own


def _shared_places(variable: Variable, names: list[str]) -> dict[str, Any]:
    """The positions and mask of `variable` on the axes `names`, if they have all its columns."""
    axes = [axis.name for axis in variable.axes]
    if not (names and set(names) <= set(axes)):
        return {}
    check_variables([variable])
    order = [axes.index(name) for name in names]
    order += [i for i in range(len(axes)) if i not in order]

    def moved(given: Any) -> np.ndarray:
        """`given` on `names`, and then along one dimension for all other axes."""
        array = np.array(given, float, ndmin=len(axes)).transpose(order)
        return array.reshape(*array.shape[: len(names)], -1)

    arrays = {key: moved(own) for key in _PLACES if (own := getattr(variable, key)) is not None}
    kept = {key: array[..., 0] for key, array in arrays.items() if array.shape[-1] == 1}
    if not kept or set(arrays) - set(kept) - {"vertical"}:
        return {}
    if variable.mask is not None:
        kept["mask"] = np.asarray(moved(variable.mask).any(axis=-1))
    others = ("cells", "outline", "horizontal_units", "vertical_units", "positive")
    return kept | {key: getattr(variable, key) for key in others}


def check_variables(variables: list[Variable]) -> None:
    """Refuse variables that cannot be analysed or stored."""
    names: set[str] = set()
    axes: dict[str, Axis] = {}
    for variable in variables:
        if not isinstance(variable, Variable):
            raise InputError(f"model: variables must be hpc_e4dvar.Variable, not {variable!r}.")
        _check_name(variable.name)
        if variable.name in names:
            raise InputError(f"model: two variables or parameters are called '{variable.name}'.")
        names.add(variable.name)
        for axis in variable.axes:
            _check_axis(axis, axes.setdefault(axis.name, axis))
        try:
            parts = [
                np.asarray(v, float) for v in (variable.lower, variable.upper, variable.weight)
            ]
            for part in (*parts, np.asarray(variable.mask, float)):
                np.broadcast_to(part, variable.shape)
        except ValueError:
            raise InputError(
                f"model: the bounds, weight and mask of '{variable.name}' must fit its shape, "
                f"{variable.shape}."
            ) from None
        _check_places(variable)
        if variable.transform not in (None, "log", "logit"):
            raise InputError(f"model: the transform of '{variable.name}' must be 'log' or 'logit'.")
        if not (np.all(parts[0] <= parts[1]) and np.all(parts[2] >= 0)):
            raise InputError(f"model: '{variable.name}' needs lower <= upper, and weight >= 0.")


def _check_places(variable: Variable) -> None:
    def refuse(problem: str) -> NoReturn:
        raise InputError(f"model: '{variable.name}' {problem}.")

    given = {key: own for key in _PLACES if (own := getattr(variable, key)) is not None}
    for key, own in given.items():
        try:
            np.broadcast_to(np.asarray(own, float), variable.shape)
        except (TypeError, ValueError):
            refuse(f"needs numbers for `{key}` that fit its shape, {variable.shape}")
    flat = [key for key in given if key != "vertical"]
    if flat not in ([], ["longitude", "latitude"], ["x", "y"], ["x"]):
        refuse(f"has {' and '.join(flat)}. Give it longitude and latitude, or else x and y")
    latitude = np.abs(np.asarray(given.get("latitude", 0), float))
    if ((latitude > 90.0001) & (latitude <= 360)).any():
        refuse("has latitudes beyond ±90. See that they are not its longitudes")
    if variable.positive not in (None, "up", "down"):
        refuse("needs 'up' or 'down' for `positive`")
    if variable.correlation is not None and not 0 <= variable.correlation < np.inf:
        refuse("needs a finite `correlation` of at least 0")
    meshes = [(variable.outline[2], np.size(variable.outline[0]))] if variable.outline else []
    if variable.cells is not None:
        meshes.append((variable.cells, np.broadcast(0, *(given[key] for key in flat)).size))
    for own, count in meshes:
        cells = np.asarray(own)
        if not flat or cells.ndim != 2 or cells.shape[1] < 3 or cells.dtype.kind not in "iu":
            refuse("needs positions, and whole numbers of shape (cells, corners), for its mesh")
        if not cells.size or cells[:, :3].min() < 0 or cells.max() >= count:
            refuse(f"has cells that do not join three or more of its points, 0 to {count - 1}")


def _check_axis(axis: Axis, namesake: Axis) -> None:
    _check_name(axis.name)
    if axis.name in RESERVED:
        raise InputError(f"model: result files need the axis name '{axis.name}'. Choose another.")
    if namesake is axis and isinstance(axis.values, range) and axis.values:
        return
    points = axis.points
    gaps = np.diff(points) if points.ndim == 1 and len(points) else np.zeros(1)
    if not ((gaps > 0).all() or (gaps < 0).all()):
        raise InputError(f"model: axis '{axis.name}' must strictly increase or decrease.")
    if namesake is not axis and not np.array_equal(points, namesake.points):
        raise InputError(f"model: two different axes are called '{axis.name}'. Rename one.")


def _check_name(name: object) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"\w[^/\x00-\x1f\x7f]{0,199}(?<! )", name)):
        raise InputError(
            f"model: netCDF does not allow the name {name!r}. Start with a letter, and use no '/'."
        )


def checked_clock(start: Any, seconds: Any) -> Clock | None:
    """The clock of a model's `start_time` and `step_seconds`, if it has them."""
    if start is None:
        return None
    if isinstance(start, datetime) and start.tzinfo:
        start = start.astimezone(UTC).replace(tzinfo=None)
    try:
        if seconds is not None and seconds > 0:
            return Clock(np.datetime64(start, "us"), float(seconds))
    except (TypeError, ValueError):
        pass
    raise InputError("model: a clock needs a datetime start_time and a positive step_seconds.")


def as_table(source: str, value: Any, coords: Any = None, **columns: Any) -> Table:
    """Columns with the names of a `Table`'s fields. One number may stand for a whole column."""
    count = len(value)
    kinds = {"line": np.int64, "fate": np.int8, "time": "M8[us]", "variable": object, "group": int}
    given = {"value": value, "line": np.arange(count) + 1, "fate": Fate.ASSIMILATED} | columns

    def column(values: Any, kind: Any = float) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, kind), count).copy()

    arrays: dict[str, Any] = {
        name: column(v, kinds.get(name, float)) for name, v in given.items() if v is not None
    }
    return Table(source, coords={n: column(v) for n, v in (coords or {}).items()}, **arrays)
