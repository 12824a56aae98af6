"""Holding values within their variables' bounds."""

import numpy as np

from hpc_e4dvar.grid.state import Grid, Rows
from hpc_e4dvar.grid.translation import analysed_bounds


class Bounds:
    """The lowest and highest value of each of `rows`, by default all, as they are analysed."""

    def __init__(self, grid: Grid, rows: Rows | None = None) -> None:
        self._first = rows.start if isinstance(rows, slice) else 0
        self._sides = []
        for side, beyond in enumerate((np.less, np.greater)):
            values = {
                name: analysed_bounds(variable)[side] for name, variable in grid.variables.items()
            }
            if any(np.isfinite(value).any() for value in values.values()):
                self._sides.append((grid.per_row(values, rows), beyond))
        #: Whether any variable has a bound, on these rows or on others.
        self.exist = bool(self._sides)

    def clip(self, values: np.ndarray, rows: slice | None = None) -> int:
        """Move (..., rows) `values` onto their bounds, in place. Returns how many were outside."""
        first, count = rows.start - self._first if rows else 0, 0
        for bound, beyond in self._sides:
            own = bound[first : first + values.shape[-1]]
            if (outside := beyond(values, own)).any():
                np.copyto(values, own, where=outside)
                count += int(np.count_nonzero(outside))
        return count

    def clipped(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A copy of `state` within its bounds, and which rows were there already."""
        result = state.copy()
        self.clip(result)
        return result, result == state
