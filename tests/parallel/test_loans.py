"""The plan by which ranks lend work."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpc_e4dvar.parallel.loans import plan


def loads(work, bound):
    """Each rank's load in one turn, once all have followed their own plans."""
    result = (work + bound).astype(float)
    plans = [plan(work[None], bound[None], 0 * work[None], rank) for rank in range(len(work))]
    assert len({tuple(own) for own in plans}) == 1  # or some rank would wait for ever
    loans = {rank: own[0] for rank, own in enumerate(plans) if own and own[0].helpers}
    for rank, (helpers, shares, _) in loans.items():
        assert not set(helpers) & set(loans)
        assert 0 < min(shares) <= sum(shares) <= 1 + 1e-9
        result[rank] -= sum(shares) * work[rank]
        result[helpers] += np.multiply(shares, work[rank])
    return result


@given(st.integers(0, 10**6), st.integers(2, 16))
def test_loans_level_the_load(seed, ranks):
    random = np.random.default_rng(seed)
    work = (1e9 * random.random(ranks) ** 6 * (random.random(ranks) < 0.7)).astype(np.int64)
    work[random.integers(ranks)] += 10**8
    after = loads(work, work // 100)
    assert after.max() < 1.15 * after.mean()


def test_even_small_and_bound_work_stay_at_home():
    even, small, none = np.array([100, 103, 98]) * 10**6, np.array([10**5, 0, 0]), np.zeros(3, int)
    for work, bound in ((even, none), (small, none), (none, small * 10**4), (none, none)):
        assert np.array_equal(loads(work, bound), work + bound)


def test_a_block_is_not_cut_into_thousands_of_loans():
    work = np.zeros((1, 4096), np.int64)
    work[0, 7] = 30 * 10**6
    assert 10 < len(plan(work, 0 * work, 0 * work, 7)[0].helpers) < 100
