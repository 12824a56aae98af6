"""Trying a configuration without running it."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.config.sections import ParallelSection
from hpc_e4dvar.cycle.windows import Schedule, Window
from hpc_e4dvar.errors import RunError
from hpc_e4dvar.experiment.advice import setting_warnings
from hpc_e4dvar.experiment.cost.geometry import extent_of
from hpc_e4dvar.experiment.cost.limits import Limit, amount
from hpc_e4dvar.experiment.cost.memory import local_limits, require_fit
from hpc_e4dvar.experiment.cost.shape import Shape, shape_of
from hpc_e4dvar.experiment.load import Source, load_config
from hpc_e4dvar.experiment.setup import Setup, distance_warnings, set_up
from hpc_e4dvar.experiment.wiring import Spreads, needs_of
from hpc_e4dvar.parallel.connect import connect
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.studies.check.account import account
from hpc_e4dvar.studies.check.conformance import check_model
from hpc_e4dvar.studies.check.derivatives import Observed
from hpc_e4dvar.studies.check.spanning import check_spanning
from hpc_e4dvar.studies.check.trials import WARNING, Course, Trials

#: About as many states as building and testing a model hold at once.
_TESTED_STATES = 48
_SAMPLED_WINDOWS = 200
#: The first windows are at least this many, and span at least this many steps, if the run does.
WINDOWS, STEPS = 3, 8
#: The most steps at which an operator is tested.
_OBSERVED_STEPS = 3


def check(
    source: Source,
    overrides: Mapping[str, Any],
    say: Callable[[str], None],
    ranks: int | None = None,
    memory: Limit | None = None,
) -> None:
    """Report each finding through `say`, and raise at the first fault.

    Memory is estimated for `ranks` ranks, by default those launched. It must fit in `memory`,
    or else on this machine.
    """
    with connect() as world, ExitStack() as held:
        config = world.on_root(lambda: load_config(source, overrides))
        shape, here = world.on_root(lambda: shape_of(config)), local_limits(world)
        limits = [memory] if memory else _for_each_rank(here) if ranks else here
        planned, ranks, elsewhere = bool(ranks), ranks or world.size, bool(ranks or memory)
        if config.parallel.insists:
            ranks = ranks if planned or ranks > 1 else config.parallel.span(ranks)
            for count in {ranks, world.size if world.size > 1 else ranks}:
                config.parallel.require_divides(count)
        estimate = _check_memory(shape, ranks, limits)
        if elsewhere and any(8 * _TESTED_STATES * shape.size > limit.size for limit in here):
            say(f"configuration  keys ok: {shape.size:,} values, {config.members} members")
            say(f"memory         {estimate}")
            say("model          not tested: it is too large for this machine")
            return
        whole = config.model_copy(update={"parallel": ParallelSection()})
        setup = held.enter_context(set_up(whole, world))
        with world.together():
            spreads = Spreads(config, setup.model)
            remarks = distance_warnings(setup.model.augmented, config)
        grid = setup.model.augmented
        shape = shape_of(config, grid.size, *_observations(setup), extent_of(grid))
        estimate = _check_memory(shape, ranks, limits)
        members = f"{config.members} members, " * bool(config.members)
        say(
            f"configuration  ok: {METHODS[config.method.name].title}, {setup.model.size:,} values, "
            f"{members}{setup.schedule.count:,} windows"
        )
        for warning in setting_warnings(config):
            say(f"configuration  {WARNING}{warning}")
        if (unused := setup.supply.unused()) is not None:
            say(f"observations   ok: {sum(world.allgather(len(unused))):,} cannot be used")
        for warning in setup.supply.warnings:
            if warning not in setup.model.warnings:
                say(f"observations   {WARNING}{warning}")
        for warning in remarks:
            say(f"distances      {WARNING}{warning}")
        say(f"MPI            {_check_ranks(world)}")
        say(f"memory         {estimate}")
        observed, needs = first_observed(setup), needs_of(setup)

        def test_model() -> list[str]:
            course = first_course(setup, spreads.each_step)
            return check_model(spreads.noise, spreads.first, course, observed, needs)

        try:
            findings = world.on_root(test_model)
        finally:  # a model learns some of these as it runs, and they may explain a fault
            for warning in setup.model.warnings:
                say(f"model          {WARNING}{warning}")
            for note in setup.model.notes:
                say(f"model          note: {note}")
        if config.parallel.span(world.size) > 1:
            trials, stop = Trials(spreads.noise, spreads.first, needs), setup.schedule[0].end
            findings.append(check_spanning(config, world, trials, stop))
        for finding in findings:
            say(f"model          {'' if finding.startswith(WARNING) else 'ok: '}{finding}")
        windows = [
            range(own.start, own.end + 1) if spreads.each_step else setup.stops(own).all
            for own in _sampled(setup.schedule)
        ]
        told = account(setup.model, setup.roster, needs, windows, config.parameters.time_scale)
        for heading, sentence in told:
            say(f"{heading:15}{sentence}")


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
    config = setup.config
    shift = config.shift if config.shift < config.window.steps else None
    return Course(sorted(stops), ends, shift, config.method.iterations > 1)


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


def _for_each_rank(limits: list[Limit]) -> list[Limit]:
    """Planned ranks may be spread over any number of nodes, but each must fit on one like this."""
    return [replace(limit, ranks=None) for limit in limits]


def _check_memory(shape: Shape, ranks: int, limits: list[Limit]) -> str:
    memory = require_fit(shape, ranks, limits)
    text = f"ok: about {amount(memory.peak)} per rank on {ranks:,} rank{'s' * (ranks > 1)}"
    if memory.peak > 1.1 * (others := sum(memory.other.values())) and ranks > 1:
        text += f", at rank 0; {amount(others)} at the others"
    if limits:
        tightest = max(limits, key=lambda limit: memory.against(limit, ranks) / limit.size)
        share = memory.against(tightest, ranks) / tightest.size
        text += f". That takes {share:.0%} of {tightest.origin}, {amount(tightest.size)}"
    return text


def _sampled(schedule: Schedule) -> list[Window]:
    every = -(-schedule.count // _SAMPLED_WINDOWS)
    return [schedule[number] for number in range(0, schedule.count, every)]


def _observations(setup: Setup) -> tuple[int, int]:
    """Those in the fullest of a sample of windows, and in all, where they come from files."""
    supply, schedule = setup.supply, setup.schedule
    if (unused := supply.unused()) is None:
        return 0, 0
    own = [len(supply.take(window.observed)) for window in _sampled(schedule)]
    own.append(supply.count(schedule[schedule.count - 1].end) + len(unused))
    *windows, total = setup.transposer.world.sum(np.array(own, np.int64)).tolist()
    return max(windows), total


def _check_ranks(world: World) -> str:
    if world.size == 1:
        return "not used by one process. Run `check` under mpirun or srun to test it"
    total = world.sum(np.array([world.rank], np.int64))[0]
    senders = world.exchange([world.rank] * world.size)
    if total != sum(range(world.size)) or senders != list(range(world.size)):
        raise RunError(f"MPI ({world.library}) gave rank {world.rank} a wrong sum or message.")
    crowded = ", more than there are cores" * world.oversubscribed
    return f"ok: {world.size} ranks{crowded}, {world.library}"
