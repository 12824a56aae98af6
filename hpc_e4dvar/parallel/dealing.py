"""Moving the items of a list that ranks hold in shares, to sort them or to compare them."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from hpc_e4dvar.parallel.world import World

T = TypeVar("T")

#: The keys that are sampled for each rank when a list is cut evenly, and the most for all ranks.
_SAMPLES, _MOST_SAMPLES = 1024, 1 << 18


def by_owner(owner: np.ndarray, ranks: int) -> list[np.ndarray]:
    """For each rank, the ascending positions of the items whose `owner` it is."""
    order = np.argsort(owner.astype(np.min_scalar_type(ranks)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(owner, minlength=ranks))[:-1])


def ask(
    world: World,
    owner: np.ndarray,
    question: Callable[[np.ndarray], T],
    answer: Callable[[list[T]], np.ndarray],
) -> np.ndarray:
    """What each item's `owner` says of it, having seen the items that it owns on all ranks.

    `question` describes the items at some positions. `answer` gets such descriptions in rank order,
    at least one, and returns a value for each item in them. It must not fail on one rank alone.
    """
    shares = by_owner(owner, world.size)
    asked = world.exchange(
        [
            (world.rank, len(own), question(own)) if len(own) or rank == world.rank else None
            for rank, own in enumerate(shares)
        ]
    )
    ranks, counts, questions = zip(*asked, strict=True)
    answers = np.split(answer(list(questions)), np.cumsum(counts)[:-1])
    replies = dict(zip(ranks, answers, strict=True))
    found = np.concatenate(world.exchange([replies.get(rank) for rank in range(world.size)]))
    result = np.empty_like(found)
    result[np.concatenate(shares)] = found
    return result


def sorting_owners(world: World, keys: Sequence[np.ndarray]) -> np.ndarray:
    """A rank for each item, such that the shares are about even, and ascend from rank to rank.

    The first of the `keys` counts most, and none has NaN. Equal items get the same rank.
    """
    count = len(keys[0])
    total = int(world.sum(np.array([count], np.int64))[0])
    wanted = -(-count * min(_SAMPLES * world.size, _MOST_SAMPLES) // max(total, 1))
    # Multiples of the golden ratio fall evenly, and in step with no period that a table may have.
    picks = (np.arange(min(wanted, count)) * 0.6180339887498949 % 1 * count).astype(int)
    samples = world.gather([key[picks] for key in keys])

    def cut() -> list[np.ndarray]:
        columns = [np.concatenate(parts) for parts in zip(*samples, strict=True)]
        order = np.lexsort(columns[::-1])
        chosen = order[np.arange(1, world.size) * len(order) // world.size] if total else order
        return [column[chosen] for column in columns]

    edges = world.on_root(cut)
    low, high = (np.searchsorted(edges[0], keys[0], side) for side in ("left", "right"))
    while len(open_ := np.flatnonzero(low < high)):
        middle, is_past = (low[open_] + high[open_]) // 2, np.ones(len(open_), bool)
        for key, edge in zip(keys[:0:-1], edges[:0:-1], strict=True):
            is_past = np.where(key[open_] == edge[middle], is_past, key[open_] > edge[middle])
        low[open_[is_past]], high[open_[~is_past]] = middle[is_past] + 1, middle[~is_past]
    return low
