"""Observations that ranks hold in shares. Joined in rank order, they are the list of one rank."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hpc_e4dvar.observations.hashes import mix
from hpc_e4dvar.observations.located import Located, joined
from hpc_e4dvar.parallel.dealing import by_owner
from hpc_e4dvar.parallel.world import World

L = TypeVar("L", bound=Located)


def dealt(world: World, owner: np.ndarray, located: L, *columns: np.ndarray) -> tuple[Any, ...]:
    """The observations whose `owner` is this rank, in the list's order, and their `columns`."""
    if world.size == 1:
        return located, *columns
    parts = world.exchange(
        [
            (located.take(own), *(column[own] for column in columns))
            if len(own) or rank == world.rank
            else None
            for rank, own in enumerate(by_owner(owner, world.size))
        ]
    )
    observations, *others = zip(*parts, strict=True)
    return joined(observations), *map(np.concatenate, others)


def hashed_owners(world: World, keys: np.ndarray) -> np.ndarray:
    """A rank for each column of the (keys, items) numbers, which is the same for equal ones."""
    hashes = np.zeros(keys.shape[1], np.uint64)
    for key in keys if world.size > 1 else ():
        hashes = mix(hashes, np.fmin(key, np.inf) + 0.0)
    return (hashes % np.uint64(world.size)).astype(np.int64)


def dealt_evenly(world: World, lists: Sequence[Located]) -> Located:
    """This rank's even share of the `lists`, one after another."""
    counts = np.array(world.allgather([len(own) for own in lists])).T
    starts = (np.cumsum(counts) - counts.ravel()).reshape(counts.shape)[:, world.rank]
    parts = []
    for own, start in zip(lists, starts, strict=True):
        owner = (start + np.arange(len(own))) * world.size // max(counts.sum(), 1)
        parts.append(dealt(world, owner, own)[0])
    return joined(parts)


class Tally(NamedTuple):
    """So many observations of one table, and the first line among them, with its value."""

    source: int
    line: int
    value: float
    number: int


def tallied(world: World, located: Located, which: np.ndarray) -> Iterator[Tally]:
    """The observations at the positions `which` on all ranks, table by table."""
    which = which[np.lexsort((located.line[which], located.source[which]))]
    _, firsts, counts = np.unique(located.source[which], return_index=True, return_counts=True)
    columns = [column[which[firsts]] for column in (located.source, located.line, located.value)]
    tables: dict[int, list[Tally]] = {}
    for share in world.allgather([column.tolist() for column in (*columns, counts)]):
        for tally in map(Tally, *share):
            tables.setdefault(tally.source, []).append(tally)
    for _, own in sorted(tables.items()):
        first = min(own, key=lambda tally: tally.line)
        yield first._replace(number=sum(tally.number for tally in own))
