"""Finding blown-up members across the ranks, for runs, files and arrays alike."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hpc_e4dvar.analysis.outliers import Peaks, blown_up, find_peaks, merge, suspicious
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.parallel.transpose import Transposer
from hpc_e4dvar.parallel.world import World

BLOWN_UP = "far beyond the rest of the ensemble: it has blown up, or holds a missing-value code"


class Part(NamedTuple):
    """The `rows` and `levels` that are judged together. The rest is as for `blown_up`."""

    rows: slice
    levels: slice = slice(0, None)
    spread: float = 0.0
    mixed: bool = False


class Outlier(NamedTuple):
    """A blown-up run, with its worst value."""

    level: int
    run: int
    row: int
    value: float


def sums_of_squares(values: np.ndarray) -> np.ndarray:
    """Over the last axis, in one pass through memory."""
    return np.vecdot(values, values)


def suspects(world: World, held: np.ndarray, parts: Sequence[Part]) -> list[Part]:
    """The `parts` of this rank's (runs, levels, size) values that need a closer look."""
    own = [sums_of_squares(held[:, part.levels, part.rows]).sum(axis=1) for part in parts]
    squares = np.hstack(world.allgather(np.array(own)))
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
            for i in blown_up(peaks, voters, part.spread, part.mixed):
                level = part.levels.start + int(peaks.level[i])
                found.append(Outlier(level, runs[i], int(peaks.row[i]), float(peaks.value[i])))
    return sorted(found)


def require_sound(
    name: str,
    transposer: Transposer,
    values: np.ndarray,
    *,
    scale: np.ndarray | None = None,
    gram: np.ndarray | None = None,
) -> None:
    """Refuse the argument `name`, this rank's (members, [levels,] size), unless all are sound.

    `scale`, (size,), takes rows to common units. `gram`, this rank's share of the unweighted Gram
    matrix of the members' frame, saves a pass.
    """
    world, layout = transposer.world, transposer.members
    held = values if values.ndim == 3 else values[:, None]
    if gram is not None:
        share = np.append(gram.diagonal()[:-1] + 2 * gram[-1, :-1], 0.0) + gram[-1, -1]
        squares = np.sum(world.allgather(share), axis=0)
    else:
        if scale is None or not len(scale) or scale.min() == scale.max():
            share = sums_of_squares(held).sum(axis=1)
        else:
            share = np.array([sums_of_squares(member * scale).sum() for member in held])
        squares = np.concatenate(world.allgather(share))

    def refusal(member: int, level: int, row: int, value: float, why: str = "") -> InputError:
        place = (level, row) if values.ndim == 3 else (row,)
        return InputError(
            f"{name}: member {member} is {value:g} at {place}{why}. "
            "Remove that member, or leave masked points out of the state."
        )

    if not np.isfinite(squares).all():
        with world.together():
            for number, member in zip(layout.own, held, strict=True):
                if not (good := np.isfinite(member)).all():
                    level, row = divmod(int(good.argmin()), good.shape[1])
                    raise refusal(number, level, row, member[level, row])
    if suspicious(squares):
        part = Part(slice(0, held.shape[2]), spread=float(scale is not None), mixed=True)
        blocks, everyone = transposer.blocks(held), range(layout.total)
        found = find_outliers(world, blocks, [part], everyone, layout.total, scale)
        with world.together():
            for level, run, row, value in found:
                raise refusal(run, level, row, value, f", {BLOWN_UP}")
