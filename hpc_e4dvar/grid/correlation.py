"""Correlating the perturbations of a whole state."""

import numpy as np

from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.grid.state import Grid


class Correlation:
    """A square root of the correlation matrix, one variable and one factor at a time.

    `lengths` gives L in each axis's own units: one number for all axes, or a table by name.
    """

    def __init__(self, grid: Grid, lengths: float | dict[str, float]) -> None:
        self._grid = grid
        self._factors = {name: geometry.factors() for name, geometry in grid.geometries.items()}
        build = {factor.name: factor.build for own in self._factors.values() for factor in own}
        if not isinstance(lengths, dict):
            lengths = dict.fromkeys(build, lengths)
        for name in lengths:
            if name not in build:
                raise InputError(
                    f"ensemble.correlation.{name}: no such axis. {suggest(name, build)}"
                )
        self._smoothers = {name: build[name](length) for name, length in lengths.items() if length}

    def apply(self, noise: np.ndarray, *, transpose: bool = False) -> None:
        """Multiply each member of (members, augmented rows) by the root, in place."""
        for name, rows in self._grid.rows.items():
            field = white = noise[:, rows].reshape(len(noise), *self._grid.variables[name].shape)
            for factor in self._factors[name]:
                if factor.name in self._smoothers:
                    field = self._smoothers[factor.name](field, 1 + factor.dimension, transpose)
            if field is not white:
                noise[:, rows] = field.reshape(len(noise), -1)
