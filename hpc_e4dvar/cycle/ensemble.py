"""The runs as the ranks share them: whole runs to integrate, and blocks of rows to analyse."""

from collections.abc import Iterator

import numpy as np

from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.coupling.roster import Role, Roster, Run
from hpc_e4dvar.grid.bounds import Bounds
from hpc_e4dvar.parallel.transpose import Transposer


class Ensemble:
    """This rank's `own` runs of the `roster`, with their (runs, rows) `values`.

    They are runs of `model`, but for the true run if there is another model for the `truth`.
    `groups` has the runs of each model. `bounds` are those of this rank's `rows`.
    """

    def __init__(
        self, roster: Roster, transposer: Transposer, model: Model, truth: Model | None
    ) -> None:
        self.roster, self.transposer, self.model = roster, transposer, model
        self.world, self.rows, self.own = transposer.world, transposer.rows, transposer.members.own
        self.grid, self.truth = model.augmented, truth or model
        self.bounds = Bounds(self.grid, self.rows.own)
        self.values = np.empty((len(self.own), self.grid.size))
        *others, last = Role
        shares = [(model, others), (truth, [last])] if truth else [(model, list(Role))]
        self.groups = [
            owner.start(self.runs(*roles), self.of(*roles))
            for owner, roles in shares
            if self.runs(*roles)
        ]

    def numbers(self, *roles: Role) -> range:
        """The numbers of this rank's runs with these `roles`."""
        return self.roster.among(self.own, *roles)

    def runs(self, *roles: Role) -> list[Run]:
        """This rank's runs with these `roles`, by default all."""
        numbers = self.numbers(*roles) if roles else self.own
        return self.roster.runs[numbers.start : numbers.stop]

    def of(self, *roles: Role) -> np.ndarray:
        """A view of the values of this rank's runs with these `roles`."""
        numbers = self.numbers(*roles)
        return self.values[numbers.start - self.own.start :][: len(numbers)]

    def blocks(self, *, read: bool = True) -> Iterator[tuple[slice, np.ndarray]]:
        """This rank's row blocks, each with (all runs, 1, rows) values that are written back."""
        return self.transposer.blocks(self.values[:, None], read=read, write=True)
