"""A model as the driver sees it: checked, with its estimated parameters appended to the state."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from numbers import Integral
from typing import Any

import numpy as np

from hpc_e4dvar.boundary.calls import Inside
from hpc_e4dvar.errors import Error, InputError, locate_cause, suggest
from hpc_e4dvar.grid.clock import Clock
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis, Parameter, Variable

#: Names that result files use for their own dimensions and coordinates.
RESERVED = ("time", "step", "window", "mode", "member", "leading_mode", "mode_window")


class System:
    """`model`, with the parameters to `estimate`. `spreads` replaces their prior spreads.

    `grid` is the model's own state of `size` rows. `augmented` adds rows for the parameters,
    as logarithms where they ask for that.
    """

    def __init__(
        self, model: Any, estimate: Sequence[str] = (), spreads: Mapping[str, float] | None = None
    ) -> None:
        for name in ("size", "initial_state", "advance"):
            if not hasattr(model, name):
                raise InputError(
                    f"model: {type(model).__name__} has no '{name}'. A model needs size, "
                    "initial_state() and advance(states, step, count)."
                )
        if not isinstance(model.size, Integral) or int(model.size) < 1:
            raise InputError(f"model: size is {model.size!r}, not a positive whole number.")
        self.model = model
        self.size = int(model.size)
        #: Whether the model names its variables. If not, its one axis only counts rows.
        self.named = getattr(model, "variables", None) is not None
        variables = (
            list(model.variables)
            if self.named
            else [Variable("state", [Axis("index", np.arange(self.size))])]
        )
        self.parameters = _chosen(getattr(model, "parameters", ()), estimate, spreads or {})
        everything = variables + [_as_variable(p) for p in self.parameters.values()]
        _check_variables(everything)
        coordinates = _coordinates(getattr(model, "coordinates", None), self.size)
        self.grid = Grid(variables, coordinates, self.named)
        self.augmented = Grid(everything, coordinates, self.named)
        if self.grid.size != self.size:
            raise InputError(
                f"model: size is {self.size}, but its variables hold {self.grid.size} values."
            )
        self.clock = _clock(model)
        self.last_step: int | None = getattr(model, "last_step", None)

    def initial_state(self) -> np.ndarray:
        """The first guess, with the parameters' rows."""
        try:
            with Inside("the model's initial_state()"):
                state = np.asarray(self.model.initial_state(), dtype=float)
        except (Error, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"model: initial_state() failed: {locate_cause(error)}") from error
        if state.shape != (self.size,):
            raise InputError(f"model: initial_state() has shape {state.shape}, not ({self.size},).")
        if not (good := np.isfinite(state)).all():
            raise InputError(f"model: initial_state() is not finite in row {good.argmin()}.")
        parts = [state]
        for name, parameter in self.parameters.items():
            values = np.broadcast_to(parameter.value, self.augmented.variables[name].shape).ravel()
            parts.append(np.log(values) if parameter.log else values)
        return np.concatenate(parts)

    def advance(
        self, states: np.ndarray, step: int, count: int, names: Iterable[str] | None = None
    ) -> None:
        """Take (members, augmented rows) forward in place. A model may ask for their `names`."""
        own = states[:, : self.size]
        keywords: dict[str, Any] = {}
        if names is not None and getattr(self.model, "names_runs", False):
            keywords["runs"] = list(names)
        if self.parameters:
            keywords["parameters"] = {name: self._values(name, states) for name in self.parameters}
        with Inside("the model's advance()", step, count):
            try:
                result = self.model.advance(own, step, count, **keywords)
            except SystemExit as error:  # one member's failure, like any other exception
                failure = RuntimeError(f"it called sys.exit({error.code!r})")
                raise failure.with_traceback(error.__traceback__) from None
        if result is not own:
            if np.shape(result) != own.shape:
                got = "None" if result is None else f"shape {np.shape(result)}"
                raise InputError(f"model: advance() returned {got}. Return the {own.shape} states.")
            own[...] = result

    def _values(self, name: str, states: np.ndarray) -> np.ndarray:
        values = states[:, self.augmented.rows[name]].copy()
        values = np.exp(values) if self.parameters[name].log else values
        return values.reshape(len(states), *self.augmented.variables[name].shape)


def _coordinates(given: Any, size: int) -> np.ndarray | None:
    if given is None:
        return None
    coords = np.asarray(given, dtype=float)
    coords = coords[:, None] if coords.ndim == 1 else coords
    if coords.ndim != 2 or len(coords) != size or not np.isfinite(coords).all():
        raise InputError(f"model: coordinates must be ({size}, dimensions) finite numbers.")
    return coords


def _chosen(
    declared: Any, estimate: Sequence[str], spreads: Mapping[str, float]
) -> dict[str, Parameter]:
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


def _as_variable(parameter: Parameter) -> Variable:
    lower, upper = parameter.lower, parameter.upper
    if parameter.log:
        lower, upper = np.log(lower) if lower > 0 else -np.inf, np.log(upper)
    # A parameter shapes the modes through its effect on the state, so it has no weight itself.
    return Variable(parameter.name, parameter.axes, parameter.units, "", lower, upper, weight=0.0)


def _check_variables(variables: list[Variable]) -> None:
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
            for part in parts:
                np.broadcast_to(part, variable.shape)
        except ValueError:
            raise InputError(
                f"model: the bounds and weight of '{variable.name}' must fit its {variable.shape}."
            ) from None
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


def _clock(model: Any) -> Clock | None:
    start, seconds = getattr(model, "start_time", None), getattr(model, "step_seconds", None)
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
