"""The scores of many windows at once.

Each rank sums over its row blocks, and rank 0 adds the blocks up in order. So the bits depend
neither on the ranks, nor on which windows are scored together.
"""

from collections.abc import Mapping

import numpy as np

from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.observations.quality import innovation_terms
from hpc_e4dvar.parallel.layout import RowLayout
from hpc_e4dvar.parallel.world import World

Columns = dict[str, np.ndarray]

ESTIMATES = ("free", "background", "analysis")
GROUPS = {"assimilated": Fate.ASSIMILATED, "withheld": Fate.WITHHELD}
#: Checkpoints store this many counts. Later fates are met before any window.
_FATES = Fate.BACKGROUND_CHECK + 1
#: Sums for a window: three misses of each group, four of innovations, and two for their ratio.
_POOL, _RATIO, _SUMS = 6, 10, 12


def state_scores(
    world: World,
    rows: RowLayout,
    states: Mapping[str, np.ndarray],
    firsts: np.ndarray,
    metric: np.ndarray | None,
    holes: bool,
) -> Columns:
    """On rank 0, each window's spread, and its errors if there is a truth.

    `states` are (levels of all windows, this rank's rows), which may have `holes`. A window's
    levels start at its entry of `firsts`. Squares are weighted by the `metric`.
    """
    spread, truth, blocks = states["spread"], states.get("truth"), rows.blocks()
    quantities = 2 if truth is None else 2 + len(ESTIMATES)
    sums = np.empty((len(blocks), quantities, len(spread)))
    for total, block in zip(sums, blocks, strict=True):
        own = rows.local(block)
        squares = np.empty((quantities - 1, len(spread), own.stop - own.start))
        np.square(spread[:, own], out=squares[0])
        if truth is not None:
            for name, error in zip(ESTIMATES, squares[1:], strict=True):
                np.subtract(states[name][:, own], truth[:, own], out=error)
                error *= error
        if metric is not None:
            squares *= metric[own]
        if holes:
            known = ~np.isnan(squares).any(axis=0)
            squares = np.where(known, squares, 0.0)
            total[0] = np.where(known, 1.0 if metric is None else metric[own], 0.0).sum(axis=1)
        else:
            total[0] = squares.shape[2] if metric is None else metric[own].sum()
        squares.sum(axis=2, out=total[1:])
    if not (parts := world.gather(sums)):
        return {}
    sums = np.cumsum(np.concatenate(parts), axis=0)[-1]
    roots, lasts = np.sqrt(sums[1:] / sums[0]), np.append(firsts[1:], len(spread)) - 1
    scores = {"rms_spread": roots[0, lasts]}
    if truth is not None:
        free, background, analysis = roots[1:]
        sums[:, firsts] = 0
        later = np.add.reduceat(sums, firsts, axis=1)
        scores |= {
            "rmse_free": free[lasts],
            "rmse_background": background[lasts],
            "rmse_window_start": analysis[firsts],
            "rmse_window_end": analysis[lasts],
            "error_ratio": later[4] / later[2],
        }
    return scores


def fit_scores(
    world: World, rows: RowLayout, observed: Columns, first: int, inflation: np.ndarray
) -> Columns:
    """On rank 0, how each estimate fits each group of observations, and the innovations' size.

    This rank's `observed` columns are in order of `window`, counted from `first`, and of the block
    of their `anchor`. Each window's `inflation` takes the members' variance to that of the prior.
    """
    windows, counts = len(inflation), np.zeros(len(inflation) * _FATES, np.int64)
    numbers, sums = np.empty(0, np.int64), np.empty((_SUMS, 0))
    if observed and len(observed["window"]):
        window = observed["window"] - first
        block = observed["anchor"] // rows.block
        changes = (window[1:] != window[:-1]) | (block[1:] != block[:-1])
        starts = np.append(0, np.flatnonzero(changes) + 1)
        counts += np.bincount(window * _FATES + observed["fate"], minlength=len(counts))
        numbers, sums = window[starts], _block_sums(observed, inflation[window], starts)
    fates = world.sum(counts).reshape(windows, _FATES)
    if not (parts := world.gather((numbers, sums))):
        return {}
    numbers, sums = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    totals = np.array([np.bincount(numbers, row, windows) for row in sums], float)
    scores = {"fates": fates}
    for (group, code), misses in zip(GROUPS.items(), np.split(totals[:_POOL], 2), strict=True):
        roots = np.sqrt(misses / fates[:, code])
        scores |= {f"fit_{group}_{n}": root for n, root in zip(ESTIMATES, roots, strict=True)}
    scores["innovations"] = np.column_stack([fates[:, Fate.ASSIMILATED], *totals[_POOL:_RATIO]])
    return scores | {"innovation_ratio": totals[_RATIO] / totals[_RATIO + 1]}


def _block_sums(observed: Columns, inflation: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """(sums, stretches), over the stretches of observations that begin at `starts`."""
    fate, value, error = (observed[name] for name in ("fate", "value", "error"))
    sums = np.zeros((_SUMS, len(starts)))

    def add(row: int, terms: list[np.ndarray], chosen: np.ndarray) -> None:
        for total, term in zip(sums[row:], terms if chosen.any() else (), strict=False):
            kept = term if chosen.all() else np.where(chosen, term, 0.0)
            np.add.reduceat(kept, starts, dtype=float, out=total)

    misses = [np.square(observed[name] - value) for name in ESTIMATES]
    for row, miss in enumerate(misses):
        known = ~np.isnan(miss)
        for group, code in enumerate(GROUPS.values()):
            add(group * len(misses) + row, [miss], known & (fate == code))
    used, members = fate == Fate.ASSIMILATED, np.square(observed["spread"])
    add(_POOL, innovation_terms(value - observed["background"], inflation * members, error), used)
    variance, offered = np.square(error), used | (fate == Fate.BACKGROUND_CHECK)
    add(_RATIO, [misses[1] / variance, 1 + members / variance], offered)
    return sums
