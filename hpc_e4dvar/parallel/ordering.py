"""Sorting records that are spread over the ranks, so that each ends with an even share."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from hpc_e4dvar.parallel.layout import even_shares
from hpc_e4dvar.parallel.world import World

Columns = dict[str, np.ndarray]


def sorted_shares(
    world: World, columns: Mapping[str, np.ndarray], key: str | None
) -> tuple[Columns, int, int]:
    """This rank's share of all ranks' records, the position of its first, and how many there are.

    They are in order of the integer column `key`. Ties, or with no key all, stay in order of rank
    and position. A rank that has no records needs no columns, and may get none. Every rank calls
    this.
    """
    own = _in_order(dict(columns), key)
    count = len(next(iter(own.values()), ()))
    keys = own[key] if key and count else np.zeros(count, np.int8)
    total = int(world.sum(np.array([count], np.int64))[0])
    edges = even_shares(total, world.size)
    cuts = [0, *_cuts(world, keys, edges[1:-1]), count]
    parts = world.exchange(
        [{name: c[a:b] for name, c in own.items()} if a < b else None for a, b in pairwise(cuts)]
    )
    return _in_order(end_to_end(parts), key), int(edges[world.rank]), total


def end_to_end(parts: list[Columns]) -> Columns:
    """The records of all `parts`. A single one is not copied."""
    if len(parts) < 2:
        return parts[0] if parts else {}
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _in_order(columns: Columns, key: str | None) -> Columns:
    if not (key and columns) or (columns[key][:-1] <= columns[key][1:]).all():
        return columns
    order = np.argsort(columns[key], kind="stable")
    return {name: column.take(order) for name, column in columns.items()}


def _cuts(world: World, keys: np.ndarray, edges: np.ndarray) -> list[int]:
    """How many of this rank's ascending `keys` come before each of `edges` in the whole order."""
    if not edges.any():
        return [0] * len(edges)
    ends = [-keys[0], keys[-1]] if len(keys) else [np.iinfo(np.int64).min] * 2
    least, most = world.max(np.array(ends, np.int64))
    # Bisect for the key that each edge falls on.
    low, high = np.full(len(edges), -least), np.full(len(edges), most)
    while (low < high).any():
        middle = low + (high - low) // 2
        enough = world.sum(np.searchsorted(keys, middle, side="right")) >= edges
        low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
    below = np.searchsorted(keys, low)
    ties, wanted = np.searchsorted(keys, low, side="right") - below, edges - world.sum(below)
    # Rank r tells each rank how many of the ties at edge r the ranks before it have.
    counts = world.exchange([*ties.tolist(), 0])
    earlier = world.exchange(np.cumsum([0, *counts[:-1]]).tolist())[:-1]
    return (below + (wanted - earlier).clip(0, ties)).tolist()
