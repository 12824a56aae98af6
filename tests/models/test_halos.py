"""The built-in models whose members span ranks give the bits of one process."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from hpc_e4dvar.models.lorenz96.model import Lorenz96
from hpc_e4dvar.models.soil import SoilGrid

ERRORS = {"initial_error": 0.06, "infiltration_error": 0.3}


def silent(rank, ranks):
    """A communicator that can send nothing."""
    return SimpleNamespace(Get_rank=lambda: rank, Get_size=lambda: ranks)


@settings(derandomize=True, deadline=None, max_examples=10, database=None)
@given(st.integers(1, 7), st.integers(1, 9), st.integers(1, 12), st.booleans())
def test_soil_columns_are_shared_in_order_and_need_no_messages(ny, nx, ranks, estimated):
    whole = SoilGrid(columns=[ny, nx], **ERRORS)
    parts = [SoilGrid(columns=[ny, nx], **ERRORS, comm=silent(r, ranks)) for r in range(ranks)]
    assert_array_equal(np.r_[tuple(part.rows for part in parts)], np.arange(whole.size))
    assert_array_equal(np.hstack([part.initial_state() for part in parts]), whole.initial_state())
    draws = np.random.default_rng(ranks)
    states = whole.initial_state() + draws.normal(0, 0.02, (3, whole.size))
    fields = {"ks": draws.uniform(1e-6, 1e-5, (3, ny, nx)), "b": draws.uniform(4, 8, (3, ny, nx))}
    rest = 25, 3, fields if estimated else None
    ends = [part.advance(states[:, part.rows].copy(), *rest) for part in parts]
    assert_array_equal(np.hstack(ends), whole.advance(states, *rest))


@pytest.mark.parametrize(("size", "ranks"), [(4, 6), (40, 3), (20_003, 3)])
def test_a_ring_is_spun_up_in_parts_with_no_messages(size, ranks):
    noise = np.random.default_rng(96).uniform(-4.0, 8.6, (1, size))
    parts = [Lorenz96(size=size, comm=silent(rank, ranks)).initial_state() for rank in range(ranks)]
    assert_array_equal(np.hstack(parts), Lorenz96(size=size).advance(noise, 0, 1000)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "keys"), [(Lorenz96, {"size": 10**6}), (SoilGrid, {"columns": 10**5})]
)
def test_a_rank_makes_only_its_part_of_a_large_first_state(kind, keys):
    model = kind(**keys, comm=silent(0, 16))
    tracemalloc.start()
    try:
        assert len(model.initial_state()) == model.size // 16
        assert tracemalloc.get_traced_memory()[1] < 8 * model.size / 8
    finally:
        tracemalloc.stop()


def threaded(rank, ranks, post):
    """A communicator between threads, whose `post` has a queue for each source, target and tag."""

    def send(values, to, tag):
        assert values.flags.c_contiguous
        post[rank, to, tag].put(values.copy())
        return SimpleNamespace(Wait=lambda: None)

    def receive(room, source, tag):
        assert room.flags.c_contiguous
        return SimpleNamespace(Wait=lambda: np.copyto(room, post[source, rank, tag].get(timeout=9)))

    return SimpleNamespace(**vars(silent(rank, ranks)), Isend=send, Irecv=receive)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.integers(4, 170), st.integers(2, 6), st.integers(0, 9))
@example(4, 6, 5)  # ranks with no rows
@example(63, 2, 4)  # only one stretch is as wide as the halo
@example(4001, 3, 9)  # several tiles
def test_halos_give_the_bits_of_a_whole_ring(size, ranks, count):
    states, forcing = np.random.default_rng(size).normal(2, 3, (3, size)), {"forcing": [7, 8.5, 9]}
    post = {key: SimpleQueue() for key in np.ndindex(ranks, ranks, 2)}

    def advanced(rank):
        part = Lorenz96(size=size, comm=threaded(rank, ranks, post))
        return part.advance(states[:, part.rows].copy(), 0, count, forcing)

    with ThreadPoolExecutor(ranks) as threads:
        parts = list(threads.map(advanced, range(ranks)))
    assert_array_equal(np.hstack(parts), Lorenz96(size=size).advance(states, 0, count, forcing))
    assert all(queue.empty() for queue in post.values())
