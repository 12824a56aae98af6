"""Finding blown-up members across the ranks, for runs, files and arrays alike."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hpc_e4dvar.analysis.outliers import OVER_TAIL, Peaks, blown_up, find_peaks, merge, suspicious
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.translation import analysed_bounds
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.parallel.transpose import Transposer
from hpc_e4dvar.parallel.world import World

BLOWN_UP = "far beyond the rest of the ensemble: it has blown up, or holds a missing-value code"
#: Weights of no pattern, 1 to 2 in size, in which neither a wave nor a spike cancels.
_PROBE = np.random.default_rng(0).uniform(-1, 1, 4096)
_PROBE += np.sign(_PROBE)


class Part(NamedTuple):
    """The `rows` and `levels` that are judged together. The rest is as for `blown_up`."""

    rows: slice
    levels: slice = slice(0, None)
    spread: float = 0.0
    mixed: bool = False
    bounds: tuple[float, float] = (-np.inf, np.inf)


def variable_parts(grid: Grid) -> dict[str, Part]:
    """A part for each variable."""
    return {
        name: Part(grid.rows[name], mixed=not grid.named, bounds=(lower.min(), upper.max()))
        for name, variable in grid.variables.items()
        for lower, upper in [analysed_bounds(variable)]
    }


class Outlier(NamedTuple):
    """A blown-up run, with its worst value."""

    level: int
    run: int
    row: int
    value: float

    @property
    def remark(self) -> str:
        """What a message must add, if the value does not speak for itself."""
        return f", {BLOWN_UP}" if np.isfinite(self.value) else ""


def sums_of_squares(values: np.ndarray) -> np.ndarray:
    """Over the last axis. Long rows get an estimate, from a product that reads memory faster."""
    blocks = values.shape[-1] // len(_PROBE)
    if blocks < 64:
        return np.vecdot(values, values)
    head, tail = np.split(values, [blocks * len(_PROBE)], axis=-1)
    probed = head.reshape(*values.shape[:-1], blocks, len(_PROBE)) @ _PROBE
    return np.vecdot(probed, probed) + np.vecdot(tail, tail)


def suspects(transposer: Transposer, held: np.ndarray, parts: Sequence[Part]) -> list[Part]:
    """The `parts` of this rank's (runs, levels, rows) values that need a closer look."""
    within, members = transposer.holding.within, transposer.members
    own = [sums_of_squares(held[:, part.levels, within(part.rows)]).sum(axis=1) for part in parts]
    squares = np.zeros((len(parts), members.total))
    for rank, share in enumerate(transposer.world.allgather(np.array(own))):
        squares[:, members.of(rank)] += share
    return [p for p, sums in zip(parts, squares, strict=True) if suspicious(sums, p.spread)]


def find_outliers(
    world: World,
    blocks: Iterable[tuple[slice, np.ndarray]],
    parts: Sequence[Part],
    runs: Sequence[int],
    members: int,
    scale: np.ndarray | None = None,
) -> list[Outlier]:
    """Those of `runs` that have blown up, earliest first. Every rank calls this, and learns it.

    `blocks` yields this rank's rows, each with its (all runs, levels, rows) values, which `scale`
    multiplies by row. Runs numbered below `members` show what is sound.
    """
    if not parts or len(runs) < 2:
        return []
    own: dict[int, Peaks] = {}
    for rows, block in blocks:
        judged = block if len(runs) == len(block) else block[list(runs)]
        for number, part in enumerate(parts):
            first, last = max(rows.start, part.rows.start), min(rows.stop, part.rows.stop)
            if first < last:
                values = judged[:, part.levels, first - rows.start : last - rows.start]
                peaks = find_peaks(values, first, None if scale is None else scale[first:last])
                own[number] = merge([own[number], peaks]) if number in own else peaks
    shares, voters, found = world.allgather(own), sum(run < members for run in runs), []
    for number, part in enumerate(parts):
        if pieces := [share[number] for share in shares if number in share]:
            peaks = merge(pieces)
            for i in blown_up(peaks, voters, part.spread, part.mixed, part.bounds):
                level = part.levels.start + int(peaks.level[i])
                found.append(Outlier(level, runs[i], int(peaks.row[i]), float(peaks.value[i])))
    return sorted(found)


def first_unsound(
    transposer: Transposer,
    held: np.ndarray,
    parts: Sequence[Part],
    members: int,
    scale: np.ndarray | None = None,
    gram: np.ndarray | None = None,
) -> Outlier | None:
    """The first of `members` that is not finite or has blown up. Every rank calls this.

    `held` is this rank's (runs, levels, size), and `scale`, (size,), takes rows to common units.
    For one part, this rank's share of the frame's unweighted `gram` matrix saves a pass.
    """
    world, own = transposer.world, transposer.members.own
    if gram is not None:
        share = np.append(gram.diagonal()[:-1] + 2 * gram[-1, :-1], 0.0) + gram[-1, -1]
        parts = parts if suspicious(np.sum(world.allgather(share), axis=0)) else []
    elif scale is None or not len(scale) or scale.min() == scale.max():
        parts = suspects(transposer, held, [part._replace(spread=0.0) for part in parts]) and parts
    else:
        share = np.array([sums_of_squares(run * scale).sum() for run in held])
        parts = parts if suspicious(np.concatenate(world.allgather(share))) else []
    if not parts:
        return None
    found: list[Outlier] = []
    for number, values in zip(own, held, strict=True):
        if not found and not (good := np.isfinite(values)).all():
            level, place = divmod(int(good.argmin()), good.shape[1])
            row = transposer.holding.number(place)
            found.append(Outlier(level, number, row, values[level, place]))
    found = [outlier for share in world.allgather(found) for outlier in share]
    found = found or find_outliers(
        world, transposer.blocks(held), parts, range(members), members, scale
    )
    return found[0] if found else None


def wild_predictions(
    world: World,
    predicted: np.ndarray,
    error: np.ndarray,
    observations: Located,
    living: Callable[[], Sequence[int]],
    members: int,
) -> list[Outlier]:
    """Which `living` runs a user's operator sent astray, each with its step and row.

    `predicted` is (all runs, this rank's `observations`). Every rank calls this, and learns it.
    """
    scale = np.divide(1.0, error, out=np.ones(len(error)), where=error > 0)
    quiet = np.abs(predicted).max(axis=0) * scale < OVER_TAIL
    if not world.max(np.array([not quiet.all()], np.int64))[0]:
        return []
    shares = world.allgather((scale, observations.step, observations.index))
    scales, step, index = map(np.concatenate, zip(*shares, strict=True))
    first = sum(len(share[0]) for share in shares[: world.rank])
    blocks = [(slice(first, first + len(scale)), predicted[:, None])]
    parts = [Part(slice(0, len(scales)), spread=1.0, mixed=True)]
    found = find_outliers(world, blocks, parts, living(), members, scales)
    return [wild._replace(level=int(step[wild.row]), row=int(index[wild.row])) for wild in found]
