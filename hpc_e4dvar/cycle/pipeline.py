"""One window, as every ensemble method analyses it: for a model's runs, files and arrays alike."""

from collections.abc import Callable
from typing import Protocol

from hpc_e4dvar.cycle.solver import Share, Solver
from hpc_e4dvar.cycle.updates import Update


class Source(Protocol):
    """Where a window's forecast comes from, and where its analysis goes."""

    @property
    def forecast(self) -> Callable[[], Share]:
        """Runs the members unless they are given, and turns their levels into sums over rows."""

    def reconstruct(self, update: Update) -> None:
        """Apply `update` to this rank's rows, and turn them back into members."""


def assimilate(source: Source, solver: Solver, window: int = 0) -> Update:
    """Analyse one window, as often as the method iterates. Every rank calls this."""
    update = None
    while update is None or not update.last:
        # 1. Forecast by member. 2. Transpose each level, and sum it as it comes.
        share = source.forecast()
        # 3. Allreduce the Gram matrices.
        moments = solver.reduce(share)
        # 4. Solve the N×N problem on rank 0, and broadcast the coefficients.
        update = solver.solve(moments, share, window, update)
        # 5. Reconstruct the modes and the analysis by rows.
        source.reconstruct(update)
    return update
