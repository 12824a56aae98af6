"""The member files as a window whose forecast is given."""

from functools import partial
from typing import NoReturn

import numpy as np

from hpc_e4dvar.analysis.frames import moments
from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.coupling.observer import configured_observer
from hpc_e4dvar.coupling.roster import Roster, Run
from hpc_e4dvar.cycle.given import Given
from hpc_e4dvar.cycle.innovations import Innovations
from hpc_e4dvar.cycle.levels import Levels
from hpc_e4dvar.cycle.pipeline import assimilate
from hpc_e4dvar.cycle.solver import Share
from hpc_e4dvar.cycle.soundness import wild_predictions
from hpc_e4dvar.cycle.updates import Update
from hpc_e4dvar.errors import Error, InputError
from hpc_e4dvar.experiment.files.members import MemberFiles, describe_times
from hpc_e4dvar.experiment.files.placing import Placing
from hpc_e4dvar.experiment.files.settings import Settings
from hpc_e4dvar.experiment.setup import positions_of
from hpc_e4dvar.experiment.wiring import build_solver
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.bounds import Bounds
from hpc_e4dvar.observations.operator import choose_operator
from hpc_e4dvar.observations.table_supply import TableSupply
from hpc_e4dvar.parallel.exact import ExactSum, allreduce


class FileWindow:
    """The `members` with their observations. Every rank makes it, and calls each method."""

    def __init__(self, settings: Settings, members: MemberFiles) -> None:
        self._settings, self._members, self._world = settings, members, members.transposer.world
        world, keys, self._roster = self._world, settings.observations, Roster(len(members.files))
        with world.together():
            self._observer = configured_observer(keys.operator)
            try:
                self._positions = positions_of(members.grid, settings.localization)
            except InputError as error:
                message = str(error).removeprefix("model: ").replace("the model", "the file")
                raise InputError(f"{members.files[0]}: {message}") from None
            members.warnings += self._positions.warnings if self._positions else []
        self.placing = Placing(members)
        hint = f"The members have {describe_times(members.levels, members.times)}."
        read, last = partial(self.placing.read, keys), int(self.placing.ticks[-1])
        self.supply = TableSupply(
            world, members.transposer.rows, read, keys, members.grid, hint, self.placing.ticks
        )
        self.supply.close_at(last)
        self.innovations = Innovations(
            self.supply, range(last + 1), self._roster, keys, self._positions
        )
        self._terms = self.placing.terms(self.innovations.observations)

    def analyse(self) -> Update:
        """Analyse the members in place, and simulate the observations from them again."""
        settings, members, count = self._settings, self._members, self._roster.members
        prior = settings.ensemble.inflation, settings.seed
        solver = build_solver(members.transposer, count, settings.method, *prior, self._positions)
        bounds = Bounds(members.grid, members.transposer.rows.own)
        update = assimilate(
            given := Given(members.transposer, members.values, self._forecast, bounds), solver
        )
        #: How many values, on all ranks, were moved onto their bounds.
        self.clipped = int(self._world.sum(np.array([given.clipped], np.int64))[0])
        predicted = self._pass(None, [])[1]
        self.innovations.columns["analysis"] = self.innovations.statistics(predicted)[0]
        return update

    def _forecast(self) -> Share:
        keys, own = self._settings.method, self.innovations.observations
        summed = list(range(self._members.levels)) if METHODS[keys.name].snapshots else []
        if summed and keys.snapshots == "observed":
            levels = np.unique(self._terms.steps[own.fate == Fate.ASSIMILATED])
            summed = np.unique(np.concatenate(self._world.allgather(levels))).tolist()
        gram, predicted = self._pass(
            self._inverse_variances() if keys.metric == "spread" else None, summed
        )
        count = self._roster.members
        for wild in (
            wild_predictions(self._world, predicted, own.error, own, lambda: range(count), count)
            if self._observer
            else ()
        ):
            raise InputError(
                f"observations.operator gave {wild.value:g} for {self._members.files[wild.run]} in "
                f"{self._members.grid.place(wild.row)}{wild.remark}."
            )
        self.innovations.screen(predicted, *self.innovations.statistics(predicted))
        return Share(gram, self.innovations.compare(predicted))

    def _pass(self, metric: np.ndarray | None, summed: list[int]) -> tuple[ExactSum, np.ndarray]:
        """The Gram matrix of the levels `summed`, and (members, this rank's observations)."""
        transposer, values = self._members.transposer, self._members.values
        translation, own = self._members.translation, transposer.members.own
        runs, steps = self._roster.runs[own.start : own.stop], list(range(values.shape[1]))
        with self._world.timer.phase("observations"):
            observe = partial(self._observer.each, runs, _refuse) if self._observer else None
            operator = choose_operator(transposer, self._terms, self.supply.straddles, observe)
            for level in steps if observe else ():
                with operator.watching([level]), self._world.together():
                    states = np.nan_to_num(
                        translation.back(values[:, level], slice(0, values.shape[2]))
                    )
                    states.flags.writeable = False
                    operator.see_members(states, level)
            levels = Levels(
                transposer, self._roster.members, metric, summed, operator, translation=translation
            )
            levels.take(values, steps)
            return levels.gram, operator.predictions()

    def _inverse_variances(self) -> np.ndarray:
        """For this rank's rows, 1 over their variable's mean variance, or 0 if that is 0."""
        members, grid, weights = self._members, self._members.grid, {}
        sums = {name: ExactSum((1,)) for name in grid.variables}
        for rows, block in members.transposer.blocks(members.values):
            variance = np.square(moments(block)[1])
            for name, inside, _ in grid.overlaps(rows):
                sums[name].add(np.array([np.nansum(variance[:, inside])]))
        for name, (total,) in zip(sums, allreduce(self._world, list(sums.values())), strict=True):
            weights[name] = total and np.count_nonzero(~members.masked[:, grid.rows[name]]) / total
        return grid.per_row(weights, members.transposer.rows.own)


def _refuse(run: Run, error: Error) -> NoReturn:
    raise error
