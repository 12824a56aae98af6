"""Where a run stops its model, and what it observes, in its first windows."""

import numpy as np

from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.experiment.setup import Setup
from hpc_e4dvar.studies.check.derivatives import Observed
from hpc_e4dvar.studies.check.trials import Course

#: The first windows are at least this many, and span at least this many steps, if the run does.
WINDOWS, STEPS = 3, 8
#: The most steps at which an operator is tested.
_OBSERVED_STEPS = 3


def first_course(setup: Setup, each_step: bool) -> Course:
    """The stops of the first windows. A run of one advance gets a second, to have a restart."""
    stops: set[int] = set()
    ends: list[int] = []
    for number in range(setup.schedule.count):
        window = setup.schedule[number]
        stops.update(range(window.start, window.end + 1) if each_step else setup.stops(window).all)
        ends.append(window.end)
        if len(ends) >= WINDOWS and window.end >= STEPS:
            break
    stops.discard(0)
    if len(stops) < 2:
        ends = [max(ends[-1], min(2, setup.model.last_step or 2))]
        stops = {max(ends[0] // 2, 1), ends[0]}
    return Course(sorted(stops), ends)


def first_observed(setup: Setup) -> Observed:
    """The rows that the operator is first asked for, if there is one. Every rank calls this."""
    rows: dict[int, np.ndarray] = {}
    schedule = setup.schedule
    for number in range(schedule.count if setup.observer else 0):
        for step in setup.supply.steps(schedule[number].observed, withheld=True):
            if len(rows) < _OBSERVED_STEPS:
                own = np.unique(setup.supply.take(range(step, step + 1)).rows)
                rows[step] = np.unique(np.concatenate(setup.transposer.world.allgather(own)))
        if len(rows) == _OBSERVED_STEPS:
            break
    return Observed(rows, setup.observer, METHODS[setup.config.method.name].adjoint)
