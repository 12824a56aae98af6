"""Correlating the perturbations of a whole state."""

import numpy as np

from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.grid.geometry import Factor
from hpc_e4dvar.grid.names import listing
from hpc_e4dvar.grid.state import Grid


class Correlation:
    """A square root of the correlation matrix, one variable and one factor at a time.

    `lengths` gives L in each axis's own units: one number for all axes, or a table by name. For a
    variable with horizontal positions the one number is a true distance, and applies to those
    alone. A variable's own `correlation` is one too, and goes before `lengths`.
    """

    def __init__(self, grid: Grid, lengths: float | dict[str, float]) -> None:
        self._grid = grid
        names = {axis.name: axis for own in grid.variables.values() for axis in own.axes}
        for name in lengths if isinstance(lengths, dict) else ():
            if name not in names:
                raise InputError(
                    f"ensemble.correlation.{name}: no such axis. {suggest(name, names)}"
                )
        self._factors = {name: _factors(grid, name, lengths) for name in grid.variables}
        chosen = [pair for own in self._factors.values() for pair in own]
        builders = {(factor.name, length): factor.build for factor, length in chosen}
        self._smoothers = {key: build(key[1]) for key, build in builders.items()}
        #: Why the lengths may not mean what the user expects.
        self.warnings = correlation_warnings(grid, lengths)

    def apply(self, noise: np.ndarray, *, transpose: bool = False) -> None:
        """Multiply each member of (members, augmented rows) by the root, in place."""
        for name, rows in self._grid.rows.items():
            self.apply_to(name, noise[:, rows], transpose=transpose)

    def joins(self, name: str) -> bool:
        """Whether the values of the variable `name` are correlated at all."""
        return bool(self._factors[name])

    def apply_to(self, name: str, noise: np.ndarray, *, transpose: bool = False) -> None:
        """`apply` for the (members, rows) of one variable."""
        if factors := self._factors[name]:
            field = noise.reshape(len(noise), *self._grid.variables[name].shape)
            for factor, length in factors:
                field = self._smoothers[factor.name, length](field, 1 + factor.dimension, transpose)
            noise[...] = field.reshape(len(noise), -1)


def correlation_warnings(grid: Grid, lengths: float | dict[str, float]) -> list[str]:
    """`Correlation.warnings`, without the cost of building the root."""
    # Beside a variable's own length, a table only adds other axes, which its user means to count.
    meant = isinstance(lengths, dict)
    used = {
        factor.name
        for name, own in grid.variables.items()
        for factor, _ in _factors(grid, name, {} if meant and own.correlation else lengths)
    }
    axes = (axis for own in grid.variables.values() for axis in own.axes)
    counted = sorted({a.name for a in axes if a.index and a.size > 1 and a.name in used})
    text = (
        f"The correlation length counts grid points along {listing(counted)}, which the files give "
        "no coordinates for. For a true distance, give positions and `correlation` in [fields]."
    )
    return [text] if counted else []


def _factors(
    grid: Grid, name: str, lengths: float | dict[str, float]
) -> list[tuple[Factor, float]]:
    """The factors of one variable, each with its length."""
    geometry, own = grid.geometries[name], grid.variables[name].correlation
    factors = geometry.factors()
    if isinstance(lengths, dict):
        found = [(factor, lengths.get(factor.name, 0.0)) for factor in factors]
    else:
        found = [(factor, lengths) for factor in factors if factor.by_default]
        own = lengths if own is None and len(found) < len(factors) else own
    if own is not None:
        horizontal = geometry.distance_factors()
        if own and geometry.horizontal and not horizontal:
            raise InputError(
                f"the correlation of '{name}' is in km, which needs both longitude and latitude. "
                "Give it the other, or use ensemble.correlation, which is in each axis's units."
            )
        spanned = {i for factor in horizontal for i in factor.spans or [factor.dimension]}
        found = [pair for pair in found if pair[0].dimension not in spanned]
        found += [(factor, own) for factor in horizontal]
    return [(factor, length) for factor, length in found if length]
