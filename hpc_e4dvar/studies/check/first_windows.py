"""Where a run stops its model, and what it observes, in its first windows."""

import numpy as np

from hpc_e4dvar.cycle.windows import Window
from hpc_e4dvar.experiment.parts import Problem
from hpc_e4dvar.studies.check.derivatives import Observed
from hpc_e4dvar.studies.check.trials import Course

#: The first windows are at least this many, and span at least this many steps, if the run does.
WINDOWS, STEPS = 3, 8
#: The most steps at which an operator is tested.
_OBSERVED_STEPS = 3


def first_course(problem: Problem) -> Course:
    """The stops of the first windows. A run of one advance gets a second, to have a restart."""
    stops: set[int] = set()
    ends: list[int] = []
    for number in range(problem.schedule.count):
        window = problem.schedule[number]
        stops |= _stops(problem, window)
        ends.append(window.end)
        if len(ends) >= WINDOWS and window.end >= STEPS:
            break
    stops.discard(0)
    if len(stops) < 2:
        ends = [max(ends[-1], min(2, problem.system.last_step or 2))]
        stops = {max(ends[0] // 2, 1), ends[0]}
    return Course(sorted(stops), ends)


def _stops(problem: Problem, window: Window) -> set[int]:
    config = problem.config
    stops = {window.start, window.next_start, window.end, *window.stored}
    stops.update(problem.supply.steps(window.observed, withheld=True))
    snapshots = problem.method.snapshots or config.output.modes
    noisy = any(problem.step_noise.values()) or any(problem.true_noise.values())
    if noisy or (snapshots and config.method.snapshots != "observed"):
        stops.update(range(window.start, window.end))
    return stops


def first_observed(problem: Problem) -> Observed:
    """The rows that the operator is first asked for, if there is one. Every rank calls this."""
    rows: dict[int, np.ndarray] = {}
    schedule = problem.schedule
    for number in range(schedule.count if problem.observe else 0):
        for step in problem.supply.steps(schedule[number].observed, withheld=True):
            if len(rows) < _OBSERVED_STEPS:
                own = np.unique(problem.supply.take(range(step, step + 1)).rows)
                rows[step] = np.unique(np.concatenate(problem.world.allgather(own)))
        if len(rows) == _OBSERVED_STEPS:
            break
    return Observed(rows, problem.config.observations.operator, problem.method.adjoint)
