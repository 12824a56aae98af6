"""Checking what a model declares of its variables, parameters, places and clock."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.grid.variables import Axis, Clock, Parameter, Variable

#: Names that result files use for their own dimensions and coordinates.
RESERVED = ("time", "step", "window", "mode", "member", "leading_mode", "mode_window")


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


def as_variable(parameter: Parameter) -> Variable:
    """The rows in which `parameter` is estimated."""
    name, bounds = parameter.name, (parameter.lower, parameter.upper)
    transform: Any = "log" if parameter.log else None
    # A parameter shapes the modes through its effect on the state, so it has no weight itself.
    return Variable(name, parameter.axes, parameter.units, "", *bounds, 0.0, transform=transform)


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
        if variable.transform not in (None, "log", "logit"):
            raise InputError(f"model: the transform of '{variable.name}' must be 'log' or 'logit'.")
        if not (np.all(parts[0] <= parts[1]) and np.all(parts[2] >= 0)):
            raise InputError(f"model: '{variable.name}' needs lower <= upper, and weight >= 0.")


def _check_axis(axis: Axis, namesake: Axis) -> None:
    _check_name(axis.name)
    if axis.name in RESERVED:
        raise InputError(f"model: result files need the axis name '{axis.name}'. Choose another.")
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
