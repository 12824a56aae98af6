"""Testing that a member which spans ranks advances as the whole member does."""

import numpy as np

from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.coupling.rehearsal import Rehearsal, RunFailed
from hpc_e4dvar.experiment.setup import set_up
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.studies.check.trials import WARNING, Trials, largest_gap, verdict


def check_spanning(config: Config, world: World, trials: Trials, stop: int) -> str:
    """The finding up to step `stop`. Every rank calls this, with `trials` of whole members."""
    if world.size == 1:
        return (
            f"{WARNING}it was tested with whole members only. Run `check` on "
            f"{config.parallel.span(2)} ranks to test how they share a member."
        )
    with set_up(config, world) as setup, world.together():
        model, whole = setup.model, trials.model
        holding, size = model.holding, model.size
        first = holding.assembled(model.initial_state()[None, : holding.count])
        runs = Rehearsal(model, trials.start[:, holding.numbers], trials.needs)
        try:
            *_, (_, values) = runs.forecast([stop])
        except RunFailed as failed:
            raise failed.error from failed.error.__cause__
        last = np.nan_to_num(holding.assembled(values[:, : holding.count]))
        expected = np.nan_to_num(trials.unbroken(trials.start, stop))
        start = np.nan_to_num(whole.initial_state()[None, :size])
        gaps = [
            trials.gap(np.nan_to_num(first), start, np.nan_to_num(trials.start), 0),
            trials.gap(last, expected, expected, stop),
        ]
        return verdict(
            largest_gap(gaps),
            f"on {holding.team.size} ranks, a member starts and advances as a whole one does",
            f"a member on {holding.team.size} ranks differs from a whole one",
            "Look at the model's `rows`, and at what its ranks exchange",
        )
