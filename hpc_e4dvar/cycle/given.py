"""A window whose forecast is already given."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpc_e4dvar.cycle.solver import Share
from hpc_e4dvar.cycle.updates import Update
from hpc_e4dvar.grid.bounds import Bounds
from hpc_e4dvar.parallel.transpose import Transposer


@dataclass
class Given:
    """This rank's (members, levels, size) `values`, which never advance and are analysed in place.

    `forecast` passes over them. `clipped` counts those that are then moved onto `bounds`.
    """

    transposer: Transposer
    values: np.ndarray
    forecast: Callable[[], Share]
    bounds: Bounds | None = None
    clipped: int = 0

    def reconstruct(self, update: Update) -> None:
        """Apply `update` to every level. A rank with no rows takes part, for its members."""
        with self.transposer.world.timer.phase("reconstruction"):
            for rows, block in self.transposer.blocks(self.values, write=True, idle=update.idle):
                if update.count:
                    update.apply(block, rows)
                    self.clipped += self.bounds.clip(block, rows) if self.bounds else 0
