"""Sorting and comparing the items of a list that ranks hold in shares."""

import numpy as np
import pytest
from threaded import on_ranks

from hpc_e4dvar.parallel.dealing import ask, sorting_owners


def shared(random, count, ranks):
    return np.split(np.arange(count), np.sort(random.integers(count + 1, size=ranks - 1)))


@pytest.mark.parametrize(("count", "ranks", "kinds"), [(0, 2, 1), (3, 5, 2), (40_000, 7, 900)])
def test_owners_ascend_with_the_keys_and_share_evenly(count, ranks, kinds):
    random = np.random.default_rng(count)
    keys = [random.integers(2, size=count), random.integers(kinds, size=count) / 2]
    shares = shared(random, count, ranks)
    owner = np.concatenate(
        on_ranks(ranks, lambda w: sorting_owners(w, [key[shares[w.rank]] for key in keys]))
    )
    order = np.lexsort(keys[::-1])
    rises, is_new = np.diff(owner[order]), np.diff(np.array(keys)[:, order]).any(axis=0)
    assert (rises >= 0).all()
    assert not rises[~is_new].any()
    assert np.bincount(owner, minlength=ranks).max() <= 1.1 * count / ranks + 3


def test_each_item_gets_the_answer_of_an_owner_that_saw_all_its_like():
    random = np.random.default_rng(1)
    items, shares = random.integers(9, size=50), shared(random, 50, 4)

    def count_like(parts):
        seen = np.concatenate(parts)
        return np.bincount(seen)[seen]

    def work(world):
        own = items[shares[world.rank]]
        return ask(world, own % 3, own.take, count_like)

    assert np.concatenate(on_ranks(4, work)).tolist() == np.bincount(items)[items].tolist()
