"""Block-correlated errors: observations of one group share a correlation c."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.table import Fate, Table
from hpc_e4dvar.observations.located import Located


@dataclass
class Grouped(Located):
    """Observations with a `group` each, or -1. A group is analysed at its one `anchor` row."""

    group: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    anchor: np.ndarray = field(default_factory=lambda: np.empty(0, int))


def anchors(observations: Located) -> np.ndarray:
    """The row that decides which rank owns each observation, and where it is analysed."""
    return observations.anchor if isinstance(observations, Grouped) else observations.index


def own_places(observations: Located) -> np.ndarray:
    """Their `place`, with NaN for those of a group, which stay together at its anchor."""
    if isinstance(observations, Grouped):
        return np.where(observations.group[:, None] < 0, observations.place, np.nan)
    return observations.place


def with_groups(located: Located, tables: Sequence[Table]) -> Grouped:
    """Attach each table's column `group`. Groups do not reach across tables."""
    if all(table.group is None for table in tables):
        raise InputError(
            "observations.correlation: no table has a column 'group'. Add one that is "
            "equal for observations with correlated errors, and blank for independent ones."
        )
    group, count = np.full(len(located), -1), 0
    for source, table in enumerate(tables):
        if table.group is not None:
            own = np.flatnonzero((located.source == source) & (located.fate == Fate.ASSIMILATED))
            order = np.argsort(table.line, kind="stable")
            row = order[np.searchsorted(table.line, located.line[own], sorter=order)]
            group[own] = np.where(table.group[row] < 0, -1, count + table.group[row])
            count += int(table.group.max(initial=-1)) + 1
    first = np.full(count + 1, np.iinfo(np.int64).max)
    np.minimum.at(first, group, located.index)
    columns = (getattr(located, column.name) for column in fields(Located))
    anchor = np.where(group < 0, located.index, first[group])
    return Grouped(*columns, group=group, anchor=anchor)  # type: ignore[misc]


def decorrelate(values: np.ndarray, group: np.ndarray, correlation: float) -> np.ndarray:
    """C^(−½) applied to (..., observations), with C = (1 − c)I + c11ᵀ on each group.

    C has the eigenvalue 1 − c + nc along the mean of a group of n, and 1 − c across it.
    """
    result, which = values.copy(), np.flatnonzero(group >= 0)
    if len(which):
        which = which[np.argsort(group[which], kind="stable")]
        _, starts, sizes = np.unique(group[which], return_index=True, return_counts=True)
        means = np.add.reduceat(values[..., which], starts, axis=-1) / sizes
        along, across = (1 + (sizes - 1) * correlation) ** -0.5, (1 - correlation) ** -0.5
        shift = np.repeat((along - across) * means, sizes, axis=-1)
        result[..., which] = across * values[..., which] + shift
    return result
