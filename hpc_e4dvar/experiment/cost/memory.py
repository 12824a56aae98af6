"""The memory that a run needs, and refusing one that cannot have it.

The estimate counts the driver's arrays at the fullest moment of a run. What a user's own model
allocates is not known, and comes on top.
"""

import socket
from collections.abc import Iterable
from dataclasses import dataclass

from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.coupling.registry import MODELS
from hpc_e4dvar.cycle.forecast import BATCH_VALUES
from hpc_e4dvar.cycle.reconstruct import LEADING_MODES
from hpc_e4dvar.cycle.record import BATCH_BYTES
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.cost.limits import Limit, amount, machine_limits
from hpc_e4dvar.experiment.cost.shape import Shape, shape_of
from hpc_e4dvar.parallel.layout import RowLayout
from hpc_e4dvar.parallel.world import World

MIB = 2**20
#: What a process holds before it has any state.
_PYTHON, _MPI, _NUMBA, _JAX = 85 * MIB, 15 * MIB, 110 * MIB, 330 * MIB
#: MPI's shared buffers for each other rank, of which a node has up to about so many.
_PEER, _NODE_RANKS = MIB // 2, 128
#: The part of that which is library code and buffers, held once for all the ranks of a node.
_SHARED = 0.5
#: Bytes for each observation: its place and value, and what the runs make of it.
_OBSERVATION = 59 + 34
#: The libraries that read tables.
_PANDAS = 65 * MIB
#: Bytes for each row of a table: while it is read and placed, and from then on. Places need more
#: than row numbers, since they are interpolated.
_ROW_BY_INDEX, _ROW_BY_PLACE = (190, 60), (330, 140)
#: Bytes for each point of a grid that is searched for observations: to build that, and to keep it.
_SEARCH = 350, 250
#: States that an adjoint method holds beside its trajectory, most of them in L-BFGS-B.
_MINIMISER = 45
_ADVICE = {
    "minimiser": "Use a shorter window, a smaller state, or an ensemble method",
    "runs": "Use more nodes, fewer members, or members that span ranks (parallel.ranks_per_member)",
    "levels": "Use more nodes or fewer members, or keep fewer levels (output.every, output.modes)",
    "observations": "Use more nodes, fewer members, fewer observations or a shorter window",
    "output": "Use more nodes, or store fewer states (output.every)",
    "table": "Use more nodes, or fewer observations",
    "history": "Use more nodes, a shorter window, or fewer stops in it",
    "geometry": "Every rank holds it whole, so put fewer ranks on a node",
    "noise": "Every rank correlates whole variables, so put fewer ranks on a node",
    "matrices": "Use fewer members",
    "libraries": "Give each rank more memory, or put fewer ranks on a node",
}


@dataclass(frozen=True)
class Memory:
    """Peak bytes by purpose: on rank 0, and on the fullest other."""

    root: dict[str, float]
    other: dict[str, float]

    @property
    def peak(self) -> int:
        """The most that any rank holds."""
        return int(max(sum(self.root.values()), sum(self.other.values())))

    def against(self, limit: Limit, ranks: int) -> int:
        """What counts towards `limit` on rank 0's node, in a run on `ranks` ranks."""
        each = sum(self.other.values()) - _SHARED * self.other["libraries"]
        return int(self.peak + (min(limit.ranks or 1, ranks) - 1) * each)


def estimate_memory(shape: Shape, ranks: int) -> Memory:
    """The peak of a run on `ranks` ranks. Only an adjoint method gives rank 0 more to hold."""
    windows = [shape.at(number) for number in range(1 if shape.config.window.count == 1 else 2)]

    def peak(root: bool) -> dict[str, float]:
        moments = [_table(shape, ranks)[0], *(_window(own, ranks, root) for own in windows)]
        return _plus(_always(shape, ranks), _fullest(moments))

    return Memory(peak(True), peak(False))


def _fullest(moments: Iterable[dict[str, float]]) -> dict[str, float]:
    return max(moments, key=lambda parts: sum(parts.values()))


def _plus(first: dict[str, float], second: dict[str, float]) -> dict[str, float]:
    return {name: first.get(name, 0.0) + second.get(name, 0.0) for name in first | second}


def _always(shape: Shape, ranks: int) -> dict[str, float]:
    """What does not shrink with more ranks. The driver keeps a copy of a grid's arrays."""
    mpi = (_MPI + _PEER * min(ranks, _NODE_RANKS)) * (ranks > 1)
    return {
        "libraries": _libraries(shape.config) + mpi,
        "geometry": 2 * shape.extent.arrays if shape.extent else 0,
    }


def _table(shape: Shape, ranks: int) -> list[dict[str, float]]:
    """A rank's share of the tables and its means to place them: as they are read, and later."""
    extent = shape.extent
    points = extent.points * bool(shape.table) if extent else 0
    by_index = shape.config.model.name == "lorenz96" or (extent and not extent.arrays)
    return [
        {"table": row * shape.table / ranks, "geometry": search * points}
        for row, search in zip(_ROW_BY_INDEX if by_index else _ROW_BY_PLACE, _SEARCH, strict=True)
    ]


def _window(shape: Shape, ranks: int, root: bool) -> dict[str, float]:
    config, share, runs, size = shape.config, shape.share(ranks), shape.runs, shape.size
    several, iterates, seen = ranks > 1, config.method.iterations > 1, share.observations
    localised = config.localization.localised
    block = min(RowLayout(min(size, 1 << 40), 1, 0).block, size)
    coefficients = min(config.method.modes or runs, config.ensemble.size)
    responses = 8 * (coefficients + 4) * seen * localised
    held = _table(shape, ranks)[1] | {
        "runs": 8 * (share.runs + 2) * share.held,
        "history": 8 * share.runs * _levels_outside(shape) * size,
        "levels": 8 * (runs * (shape.kept - shape.streamed) + 6 * shape.kept + 3) * share.rows,
        "observations": (8 * runs + _OBSERVATION) * seen + responses * (1 + iterates),
        "matrices": 8 * (14 + 14 * several) * runs**2,
        "output": BATCH_BYTES + 8 * LEADING_MODES * share.rows,
    }
    buffers = 8 * share.buffer if shape.streamed else 8 * min(BATCH_VALUES, runs * size * 8)
    passing: list[dict[str, float]] = [
        {"runs": buffers + 8 * 2 * share.held, "observations": 8 * runs * seen * iterates},
        {"levels": buffers + 8 * runs * block * shape.kept * (1 + 4 * localised)},
        {"observations": responses * several},
        {"output": (120 + 120 * several) * seen},
    ]
    if config.ensemble.correlation:
        passing.append({"noise": 8 * 3 * (shape.extent.largest if shape.extent else size)})
    if root and METHODS[config.method.name].adjoint:
        states = config.window.steps + _MINIMISER
        passing.append({"minimiser": 8 * states * size + 2 * _OBSERVATION * shape.observations})
    return _plus(held, _fullest(passing))


def _levels_outside(shape: Shape) -> int:
    """The levels that each run of an external program keeps beside its values.

    A launch with a history leaves all the window's stops at once, and a restart file is compared
    with the state that it last showed.
    """
    if shape.config.model.name != "external":
        return 0
    keys = shape.config.model.arguments
    restarts = bool(keys.get("restart", True))
    return restarts + shape.ahead * bool(keys.get("history") or not restarts)


def _libraries(config: Config) -> float:
    name = config.model.name
    jax = name == "shallow-water"
    numba = config.localization.localised or (
        name in MODELS and not jax and name not in ("external", "bmi")
    )
    return _PYTHON + _JAX * jax + _NUMBA * numba + _PANDAS * (not config.twin)


def require_fit(shape: Shape, ranks: int, limits: list[Limit]) -> Memory:
    """The estimate, or InputError if it passes one of the `limits`."""
    memory = estimate_memory(shape, ranks)
    for limit in sorted(limits, key=lambda limit: limit.size):
        sharing = min(limit.ranks or 1, ranks)
        if (needed := memory.against(limit, ranks)) > limit.size:
            largest = max(memory.root, key=memory.root.__getitem__)
            who = "a rank" if sharing == 1 else f"{sharing:,} ranks on a node"
            raise InputError(
                f"this run cannot fit in memory: with {shape.size:,} values and {shape.runs:,} "
                f"runs, {who} would need about {amount(needed)}, but {limit.origin} is "
                f"{amount(limit.size)}. The largest part is {largest}, "
                f"{amount(memory.root[largest])} on rank 0. {_ADVICE[largest]}."
            )
    return memory


def local_limits(world: World) -> list[Limit]:
    """The limits of rank 0's node, with the number of ranks that are on it. Collective."""
    hosts = world.gather(socket.gethostname())
    return world.on_root(lambda: machine_limits(hosts.count(hosts[0])))


def refuse_hopeless(config: Config, ranks: int, size: int | None = None) -> None:
    """InputError if one rank alone would need twice what its node has.

    The estimate is rough and a run has no way to overrule it, so nearer cases are left to `check`.
    """
    shape, limits = shape_of(config, size), machine_limits(1)
    peak = estimate_memory(shape, ranks).peak
    require_fit(shape, ranks, [limit for limit in limits if peak > 2 * limit.size])
