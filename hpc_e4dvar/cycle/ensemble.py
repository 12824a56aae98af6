"""The runs as the ranks share them: whole runs to integrate, and blocks of rows to analyse."""

from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.coupling.roster import Role, Roster, Run
from hpc_e4dvar.coupling.runs import Needs, Runs
from hpc_e4dvar.coupling.translated import Translated
from hpc_e4dvar.disk.files import writing
from hpc_e4dvar.grid.bounds import Bounds
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.translation import Translation
from hpc_e4dvar.parallel.transpose import Transposer


class Ensemble:
    """This rank's `own` runs of the `roster`, with their (runs, rows) `values`.

    They are runs of `model`, but for the true run if there is another model for the `truth`.
    `groups` has the runs of each model. `bounds` are those of this rank's `rows`.
    `states` are the values as the model has them, which differ only if it `translates` them.
    Where runs span a `team` of ranks, both have only this rank's `holding` of each.
    """

    def __init__(
        self,
        roster: Roster,
        transposer: Transposer,
        model: Model,
        truth: Model | None,
        needs: Needs,
        translates: bool,
    ) -> None:
        self.roster, self.transposer, self.model = roster, transposer, model
        self.world, self.rows, self.own = transposer.world, transposer.rows, transposer.members.own
        self.grid, self.truth = model.augmented, truth or model
        self.bounds = Bounds(self.grid, self.rows.own)
        self.holding, self.team = model.holding, model.holding.team
        self.values = np.empty((len(self.own), self.holding.width))
        self._places: dict[tuple[Role, ...], slice] = {}
        self.translation = model.translation if translates else Translation(Grid([]))
        self._translates = bool(self.translation)
        self.states = np.empty_like(self.values) if self.translation else self.values
        *others, last = Role
        shares = [(model, others), (truth, [last])] if truth else [(model, list(Role))]
        self.groups = [
            self._start(owner, roles, needs) for owner, roles in shares if self.runs(*roles)
        ]

    def _start(self, model: Model, roles: list[Role], needs: Needs) -> Runs:
        runs = model.start(self.runs(*roles), self.states[self.places(*roles)], needs)
        if not self.translation:
            return runs
        return Translated(runs, self.of(*roles), self.translation, self.holding)

    def analysed(self, states: np.ndarray) -> np.ndarray:
        """`states`, in the model's units, as they are analysed."""
        return self.translation.forward(states) if self.translation else states

    def settled(self) -> np.ndarray:
        """The `states`, once they have been brought up to date with the `values`."""
        if self.translation:
            self.translation.write(self.states, self.values)
        return self.states

    def filled(self, values: np.ndarray) -> np.ndarray:
        """`values` with 0 in their holes."""
        return np.where(np.isnan(values), 0.0, values) if self._translates else values

    def numbers(self, *roles: Role) -> range:
        """The numbers of this rank's runs with these `roles`."""
        return self.roster.among(self.own, *roles)

    def runs(self, *roles: Role) -> list[Run]:
        """This rank's runs with these `roles`, by default all."""
        numbers = self.numbers(*roles) if roles else self.own
        return self.roster.runs[numbers.start : numbers.stop]

    def places(self, *roles: Role) -> slice:
        """Where the runs with these `roles` are among this rank's."""
        if roles not in self._places:
            first = (numbers := self.numbers(*roles)).start - self.own.start
            self._places[roles] = slice(first, first + len(numbers))
        return self._places[roles]

    def of(self, *roles: Role) -> np.ndarray:
        """A view of the values of this rank's runs with these `roles`."""
        return self.values[self.places(*roles)]

    def each(self) -> Iterator[tuple[Run, Runs, int]]:
        """Each of this rank's runs, with its group and its place there."""
        return (
            (run, group, place) for group in self.groups for place, run in enumerate(group.runs)
        )

    def replace(self, dropped: Collection[int], step: int) -> None:
        """Give `dropped` members the hidden state of the first survivor. Every rank calls this."""
        donor, files = min(set(range(self.roster.members)).difference(dropped)), {}
        if self.holding.spans:  # such runs hide nothing but their states
            for _, block in (
                self.transposer.blocks(self.states[:, None], write=True) if self.translation else ()
            ):
                block[list(dropped)] = block[donor]
            return
        with TemporaryDirectory(prefix="hpc-e4dvar-") as name:
            sent, received = Path(name, "sent"), Path(name, "received")
            with self.world.together():
                for run, group, place in self.each():
                    if run.number == donor:
                        group.save(place, sent)
                        paths = filter(Path.is_file, sent.rglob("*"))
                        files = {path.relative_to(sent): path.read_bytes() for path in paths}
            edges = self.transposer.members.edges
            wanted = set(np.searchsorted(edges, list(dropped), side="right") - 1)
            outgoing = [
                files if files and rank in wanted else None for rank in range(self.world.size)
            ]
            arrived = self.world.exchange(outgoing)
            with self.world.together(), writing(received):
                for part, data in arrived[0].items() if arrived else ():
                    (received / part).parent.mkdir(parents=True, exist_ok=True)
                    (received / part).write_bytes(data)
                for run, group, place in self.each():
                    if run.number in dropped:
                        group.restore(place, received, step)

    def blocks(
        self, *, read: bool = True, idle: Callable[[range], None] | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """This rank's row blocks, each with (all runs, 1, rows) values that are written back."""
        return self.transposer.blocks(self.values[:, None], read=read, write=True, idle=idle)
