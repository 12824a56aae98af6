"""Exact sums and layouts."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpc_e4dvar.parallel.exact import ExactSum
from hpc_e4dvar.parallel.layout import RowLayout, even_shares


def total(terms):
    running = ExactSum((1,))
    for term in terms:
        running.add(np.array([term]))
    return running.value()[0]


@given(st.lists(st.floats(-1e200, 1e200), max_size=30), st.randoms(use_true_random=False))
def test_a_sum_has_the_same_bits_in_any_order_and_is_accurate(terms, random):
    first = total(terms)
    random.shuffle(terms)
    assert total(terms) == first
    exact = math.fsum(terms)
    assert abs(first - exact) <= 1e-15 * abs(exact) + 1e-33 * max(map(abs, terms), default=0)


def test_cancellation_loses_nothing_and_nan_spreads():
    assert total([1e16, 1.0, -1e16]) == 1.0
    assert math.isnan(total([1.0, math.inf, 2.0]))


@given(st.integers(1, 300_000), st.integers(1, 70))
def test_row_blocks_do_not_depend_on_the_ranks(size, ranks):
    layouts = [RowLayout(size, ranks, rank) for rank in range(ranks)]
    assert [b for layout in layouts for b in layout.blocks()] == RowLayout(size, 1, 0).blocks()
    for rank, layout in enumerate(layouts):
        if layout.count:
            assert set(layout.owner(np.array([layout.own.start, layout.own.stop - 1]))) == {rank}


@given(st.integers(0, 500), st.integers(1, 70))
def test_shares_differ_by_at_most_one(count, ranks):
    shares = np.diff(even_shares(count, ranks))
    assert shares.sum() == count
    assert np.ptp(shares) <= 1


@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=6))
def test_a_lone_term_has_the_same_bits_whether_or_not_it_was_cut_into_digits(entries):
    lone, cut = ExactSum((len(entries),)), ExactSum((len(entries),))
    lone.add(np.array(entries))
    cut.add(np.array(entries))
    cut.digits()  # as when it goes to another rank
    assert lone.value().tobytes() == cut.value().tobytes()
