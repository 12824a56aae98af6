"""Trying a configuration without running it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpc_e4dvar.config.load import Source, load_config
from hpc_e4dvar.cycle.perturb import Perturber
from hpc_e4dvar.cycle.problem import Problem
from hpc_e4dvar.errors import RunError
from hpc_e4dvar.models.conformance import check_model
from hpc_e4dvar.parallel.world import World, connect


def check(source: Source, overrides: Mapping[str, Any], say: Callable[[str], None]) -> None:
    """Report each finding through `say`, and raise at the first fault."""
    with connect() as world:
        config = world.on_root(lambda: load_config(source, overrides))
        problem = Problem(config, world)
        world.root_first(lambda: Perturber(problem))
        say(
            f"configuration  ok: {problem.method.title}, {problem.system.size:,} values, "
            f"{problem.members} members, {problem.schedule.count:,} windows"
        )
        if (unused := problem.supply.unused()) is not None:
            say(f"observations   ok: {len(unused):,} cannot be used")
        say(f"MPI            {_check_ranks(world)}")
        say(f"memory         about {_memory(problem) / 2**20:,.0f} MiB per rank")
        for finding in world.on_root(lambda: check_model(problem.system, problem.spread)):
            say(f"model          ok: {finding}")


def _check_ranks(world: World) -> str:
    if world.size == 1:
        return "not used by one process. Run `check` under mpirun or srun to test it"
    total = world.sum(np.array([world.rank], np.int64))[0]
    senders = world.exchange([world.rank] * world.size)
    if total != sum(range(world.size)) or senders != list(range(world.size)):
        raise RunError(f"MPI ({world.library}) gave rank {world.rank} a wrong sum or message.")
    crowded = ", more than there are cores" * world.oversubscribed
    return f"ok: {world.size} ranks{crowded}, {world.library}"


def _memory(problem: Problem) -> int:
    window = problem.schedule[0]
    kept = len({window.start, window.next_start, window.end, *window.stored})
    working = int(problem.layout.counts.max()) * problem.grid.size
    return 8 * (working + (kept - 1) * problem.total * problem.rows.count) + 250 * 2**20
