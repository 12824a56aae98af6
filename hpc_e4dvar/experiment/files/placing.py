"""Placing observations between the members' levels and unmasked points, and simulating them."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpc_e4dvar.boundary.calls import Inside
from hpc_e4dvar.config.schema import ObservationsSection
from hpc_e4dvar.errors import Error, InputError, RunError, locate_cause
from hpc_e4dvar.experiment.files.members import Ensemble, describe_times
from hpc_e4dvar.formats.readers import read_sources
from hpc_e4dvar.formats.table import Fate, Table
from hpc_e4dvar.observations.groups import with_groups
from hpc_e4dvar.observations.locate import locate
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.observations.masks import avoid_masked

#: `locate` rounds times to steps, so it is given steps this short and loses nothing.
TICKS_PER_SECOND = 1000


@dataclass
class Placed:
    """Usable observations, each a `fraction` of the way from its `level` to the next."""

    located: Located
    level: np.ndarray
    fraction: np.ndarray


def place(keys: ObservationsSection, ensemble: Ensemble) -> tuple[Placed, Located, list[str]]:
    """The usable observations, the others, and the names of their files. Steps are ticks."""
    tables = read_sources(keys, ensemble.grid)
    ticks = level_ticks(ensemble)
    located = locate([_in_ticks(table, ensemble, ticks) for table in tables], ensemble.grid, None)
    level = np.searchsorted(ticks, located.step, side="right").clip(1) - 1
    length = np.diff(ticks, append=np.inf)[level]
    fraction = (located.step - ticks[level]).clip(0) / length
    later = np.minimum(level + (fraction > 0), ensemble.levels - 1)
    if ensemble.masked.any():
        masked = ensemble.masked[level[:, None], located.rows]
        avoid_masked(located, masked | ensemble.masked[later[:, None], located.rows])
    usable = located.fate <= Fate.WITHHELD
    sources = [table.source for table in tables]
    if not usable.any():
        fates = Counter(located.fate.tolist()).most_common()
        why = ", ".join(f"{n} {Fate(fate).name.lower().replace('_', ' ')}" for fate, n in fates)
        raise InputError(
            f"{', '.join(sources)}: no observation can be used ({why or 'no rows'}). Check their "
            f"times and places. The members have {describe_times(ensemble.levels, ensemble.times)}."
        )
    if keys.correlation:
        located = with_groups(located, tables)
    placed = Placed(located.take(usable), level[usable], fraction[usable])
    return placed, located.take(~usable), sources


def level_ticks(ensemble: Ensemble) -> np.ndarray:
    """Each level's time after the first. Levels with no dates count as a second apart."""
    seconds = ensemble.times.seconds if ensemble.times else np.arange(ensemble.levels)
    return np.rint(seconds * float(TICKS_PER_SECOND))


def _in_ticks(table: Table, ensemble: Ensemble, ticks: np.ndarray) -> Table:
    """`table` with its times as ticks, which are -1 outside the levels."""
    if table.step is not None:
        moment = np.interp(table.step, np.arange(len(ticks)), ticks, left=-1, right=-1)
        moment[np.isnan(table.step)] = np.nan
    elif table.time is not None and ensemble.times:
        moment = np.rint(ensemble.times.seconds_at(table.time) * TICKS_PER_SECOND)
        moment[(moment < 0) | (moment > ticks[-1])] = -1
    else:
        raise InputError(
            f"{table.source}: the table gives times, but {ensemble.files[0].name} has no time "
            'coordinate with units such as "hours since 2000-01-01". Add one, or give the table '
            "a column 'step' that counts the levels from 0."
        )
    return replace(table, step=moment, time=None)


def simulate(members: np.ndarray, placed: Placed, operator: Callable | None) -> np.ndarray:
    """(members, observations) from (members, levels, rows), linear in space and time.

    A user's `operator(states, level, index)` gives the values that are interpolated.
    """
    result = np.zeros((len(members), len(placed.level)))
    located = placed.located
    for level in range(members.shape[1]) if len(members) else ():
        share = np.where(placed.level == level, 1 - placed.fraction, 0.0)
        share += np.where(placed.level == level - 1, placed.fraction, 0.0)
        which = np.flatnonzero(share)
        values, rows = members[:, level], located.rows[which]
        if operator and len(which):
            index, inverse = np.unique(rows, return_inverse=True)
            values, rows = _observe(operator, values, level, index), inverse.reshape(rows.shape)
        for term, weights in zip(rows.T, located.weights[which].T, strict=True):
            result[:, which] += values[:, term] * (weights * share[which])
    return result


def _observe(operator: Callable, states: np.ndarray, level: int, index: np.ndarray) -> np.ndarray:
    states.flags.writeable = False
    try:
        with Inside(f"observations.operator at level {level}"):
            values = np.asarray(operator(states, level, index), dtype=float)
    except Error:
        raise
    except Exception as error:
        cause = locate_cause(error)
        raise RunError(f"observations.operator failed at level {level}: {cause}") from error
    if values.shape != (len(states), len(index)) or not np.isfinite(values).all():
        raise InputError(
            f"observations.operator: at level {level} it must return {(len(states), len(index))} "
            f"finite values, and its result of shape {values.shape} is not that."
        )
    return values
