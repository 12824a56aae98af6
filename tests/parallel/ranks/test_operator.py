"""A user's operator gets each step's rows, and its values reach their owners."""

import numpy as np
import pytest

from hpc_e4dvar.errors import RunError
from hpc_e4dvar.observations import operator
from hpc_e4dvar.parallel.connect import connect
from hpc_e4dvar.parallel.layout import MemberLayout
from hpc_e4dvar.parallel.transpose import Transposer

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(60)]

SIZE, STEPS = 900, 5


def table(rank):
    """Rank 0 has no observations, and none is at step 2."""
    random, count = np.random.default_rng(rank), 400 * bool(rank)
    steps = random.choice([0, 1, 3, 4], (count, 1)).repeat(2, axis=1)
    return operator.Terms(steps, random.integers(SIZE, size=(count, 2)), random.random((count, 2)))


def transposer_of(world):
    """The last rank has no runs."""
    return Transposer(world, MemberLayout([*range(2, world.size + 1), 0], world.rank), SIZE)


@pytest.mark.parametrize("batches", [[[0, 1, 2, 3, 4]], [[0], [1], [2], [3, 4]]])
@pytest.mark.parametrize("chunk", [100, 1 << 19])
def test_values_and_what_travels(comm, monkeypatch, batches, chunk):
    monkeypatch.setattr(operator, "CHUNK_VALUES", chunk)
    with connect(comm) as world:
        transposer, calls, arrived = transposer_of(world), [], []
        members, exchange = transposer.members, world.exchange
        states = np.random.default_rng(0).normal(size=(STEPS, members.total, SIZE))

        def observe(values, step, index):
            calls.append((step, index.tolist()))
            return values[:, index] ** 3

        def listening(outgoing):
            arrived.extend(received := exchange(outgoing))
            return received

        monkeypatch.setattr(world, "exchange", listening)
        chosen = operator.UserOperator(transposer, own := table(world.rank), observe)
        for steps in batches:
            with chosen.watching(steps):
                for step in steps:
                    chosen.see_members(states[step, members.own], step)
        expected = (states[own.steps, :, own.rows] ** 3 * own.weights[:, :, None]).sum(axis=1)
        np.testing.assert_array_equal(chosen.predictions(), expected.T)
        tables = [table(rank) for rank in range(world.size)]
        wanted = [
            (step, sorted({row for t in tables for row in t.rows[t.steps == step].tolist()}))
            for step in (0, 1, 3, 4)
        ]
        assert calls == (wanted if members.own else [])
        replies = [part[2] for part in arrived if len(part) == 3]  # requests have two fields
        assert bool(members.own) == (len(replies) < len(arrived))
        assert all(part.size <= chunk + members.total for part in replies)


def test_a_failure_on_one_rank_is_raised_on_all(comm):
    def observe(values, step, index):
        if comm.rank == 0:
            raise RunError("no value")
        return values[:, index]

    with connect(comm) as world:
        transposer = transposer_of(world)
        chosen = operator.UserOperator(transposer, table(world.rank), observe)
        with pytest.raises(RunError, match="no value"), chosen.watching([1]), world.together():
            chosen.see_members(np.ones((len(transposer.members.own), SIZE)), 1)
