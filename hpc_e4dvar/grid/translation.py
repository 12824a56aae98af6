"""Between a model's values and those that are perturbed and analysed.

A variable with a `transform` is analysed as its logarithm or logit. Where it is masked or
`missing`, the analysed value is NaN: a hole, which no sum counts and which is never written back.
"""

from functools import cached_property

import numpy as np

from hpc_e4dvar.grid.state import Grid, Rows
from hpc_e4dvar.grid.variables import Variable

#: A logit beyond this would come back as the bound itself, which has none.
_LARGEST_LOGIT = 30.0


def _interval(variable: Variable) -> tuple[float, float]:
    """The ends of a logit's range: the variable's bounds, or else 0 and 1."""
    lower, upper = float(np.min(variable.lower)), float(np.max(variable.upper))
    return lower if np.isfinite(lower) else 0.0, upper if np.isfinite(upper) else 1.0


def transformed(variable: Variable, values: np.ndarray) -> np.ndarray:
    """`values` as they are analysed. Those that the transform does not cover are not finite."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if variable.transform == "logit":
            lower, upper = _interval(variable)
            return np.log((values - lower) / (upper - values))
        return np.log(values) if variable.transform else values


def untransformed(variable: Variable, values: np.ndarray) -> np.ndarray:
    """The reverse of `transformed`."""
    if variable.transform == "logit":
        lower, upper = _interval(variable)
        return lower + (upper - lower) / (1 + np.exp(-values.clip(-_LARGEST_LOGIT, _LARGEST_LOGIT)))
    return np.exp(values) if variable.transform else values


def analysed_bounds(variable: Variable) -> tuple[np.ndarray, np.ndarray]:
    """Its lower and upper bound as it is analysed."""
    lower, upper = (np.asarray(side, float) for side in (variable.lower, variable.upper))
    if variable.transform == "logit":
        return np.array(-_LARGEST_LOGIT), np.array(_LARGEST_LOGIT)
    if variable.transform:
        return transformed(variable, lower.clip(0)), transformed(variable, upper)
    return lower, upper


def needs(variable: Variable) -> str:
    """What a message must add about a value that is finite, but has no transform."""
    if not variable.transform:
        return ""
    span = (
        "between {:g} and {:g}".format(*_interval(variable))
        if variable.transform == "logit"
        else "above 0"
    )
    return f", and its transform needs values {span}"


def without_holes(values: np.ndarray) -> np.ndarray:
    """A copy of (runs, ...) values in which every run has 0 wherever any has a hole."""
    return np.where(np.isnan(values).any(axis=0), 0.0, values)


class Translation:
    """For the variables of `grid`. It is false if it has nothing to do.

    Arrays are (..., rows), and states have the grid's `rows`, by default all. Rows beyond the
    grid's, such as those of parameters, pass unchanged.
    """

    def __init__(self, grid: Grid, rows: Rows | None = None) -> None:
        self._grid, self._rows = grid, slice(0, grid.size) if rows is None else rows
        self._places = {name: inside for name, inside, _ in grid.overlaps(self._rows)}
        variables = grid.variables.values()
        self.transforms = any(variable.transform for variable in variables)
        #: Whether holes can come and go.
        self.codes = any(variable.missing is not None for variable in variables)
        self._active = self.transforms or self.codes or any(v.mask is not None for v in variables)

    def __bool__(self) -> bool:
        return self._active

    @cached_property
    def _land(self) -> np.ndarray | None:
        return self._grid.masked(self._rows)

    def forward(self, states: np.ndarray) -> np.ndarray:
        """The analysed values of `states`: NaN in holes, and infinite where unsound."""
        values = states.copy()
        for name, rows in self._places.items():
            variable, given = self._grid.variables[name], states[..., rows]
            own = transformed(variable, given)
            holes = np.zeros(given.shape, bool) if self._land is None else self._land[rows]
            if variable.missing is not None:  # it may have been rounded to single precision
                holes = holes | np.isclose(given, variable.missing, 1e-6, 0, equal_nan=True)
            values[..., rows] = np.where(holes, np.nan, np.where(np.isfinite(own), own, np.inf))
        return values

    def back(self, values: np.ndarray, rows: slice) -> np.ndarray:
        """The analysed `values` of `rows` in the model's units. Holes stay NaN."""
        if not self.transforms:
            return values
        return self._back(values, {name: inside for name, inside, _ in self._grid.overlaps(rows)})

    def _back(self, values: np.ndarray, places: dict[str, slice]) -> np.ndarray:
        result = values.copy() if self.transforms else values
        for name, inside in places.items() if self.transforms else ():
            result[..., inside] = untransformed(self._grid.variables[name], values[..., inside])
        return result

    def write(self, states: np.ndarray, values: np.ndarray) -> None:
        """Bring `states` up to date with their analysed `values`.

        What has not changed keeps its bits, and so does every hole in either.
        """
        before = self.forward(states)
        changed = (before != values) & ~np.isnan(values) & ~np.isnan(before)
        np.copyto(states, self._back(values, self._places), where=changed)
