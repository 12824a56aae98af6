"""Block-correlated errors: observations of one group share a correlation c."""

from dataclasses import dataclass, field

import numpy as np

from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.observations.dealing import hashed_owners
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.parallel.dealing import ask
from hpc_e4dvar.parallel.world import World

_TABLES = 2**15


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


def in_groups(located: Located, group: np.ndarray | None) -> Grouped:
    """One table's observations with its column `group`. Groups do not reach across tables."""
    own = np.full(len(located), -1) if group is None else group.astype(np.int64)
    own = np.where(own < 0, -1, own * _TABLES + located.source)
    return Grouped(**vars(located), group=own, anchor=located.index)


def anchor_groups(world: World, observations: Grouped) -> None:
    """Leave only the assimilated in groups, and anchor each at its first row on any rank."""
    group, index = observations.group, observations.index
    group[observations.fate != Fate.ASSIMILATED] = -1
    which = np.flatnonzero(group >= 0)

    def first_rows(parts: list[np.ndarray]) -> np.ndarray:
        groups, rows = np.concatenate(parts, axis=1)
        codes = np.unique(groups, return_inverse=True)[1]
        first = np.full(len(codes), np.iinfo(np.int64).max)
        np.minimum.at(first, codes, rows)
        return first[codes]

    pairs = np.array([group[which], index[which]])
    owner = hashed_owners(world, pairs[:1])
    observations.anchor = index.copy()
    observations.anchor[which] = ask(world, owner, lambda at: pairs[:, at], first_rows)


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
