"""Every rank writes its share of the results."""

import os

import numpy as np
import pytest
from launching import assert_same_bits, load
from mpi4py import MPI
from numpy.testing import assert_array_equal
from restarting import ring
from setups import write_table

import hpc_e4dvar
from hpc_e4dvar.cycle.loop import Cycle
from hpc_e4dvar.parallel.connect import connect
from hpc_e4dvar.parallel.ordering import sorted_shares

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(100)]


def test_records_are_sorted_into_even_shares(comm):
    random = np.random.default_rng(0)
    with connect(comm) as world:
        for spread, most in [(1, 1), (1, 2), (1, 40), (3, 3), (3, 40), (1 << 50, 40)] * 2:
            counts = random.integers(most, size=world.size) * (random.random(world.size) < 0.7)
            keys, owner = random.integers(spread, size=counts.sum()), np.arange(world.size)
            own = np.flatnonzero(owner.repeat(counts) == world.rank)
            columns = {"key": keys[own], "number": own} if len(own) else {}
            share, first, total = sorted_shares(world, columns, "key")
            numbers = share.get("number", [])
            assert total == len(keys)
            assert total // world.size <= len(numbers) <= -(-total // world.size)
            assert sum(world.allgather(len(numbers))[: world.rank]) == first
            assert_array_equal(numbers, np.argsort(keys, kind="stable")[first:][: len(numbers)])


def test_clustered_and_unused_observations_are_written_by_all(comm, folder, monkeypatch):
    random, written, pwrite = np.random.default_rng(1), [], os.pwrite
    rows = zip(random.integers(9, size=6000), random.integers(50, size=6000), strict=True)
    if comm.rank == 0:
        table = [(step, index, random.normal(), 1.0) for step, index in rows]
        write_table(folder / "o.csv", "step,index,value,error", table)
    comm.Barrier()
    keys = ring(
        model={"size": 2000}, window={"count": 2}, observations={"files": [folder / "o.csv"]}
    )
    monkeypatch.setattr(os, "pwrite", lambda *given: written.append(pwrite(*given)) or written[-1])
    hpc_e4dvar.run(keys, folder / "all", comm=comm)
    totals = comm.allgather(sum(written))
    assert max(totals) < 1.5 * np.mean(totals)
    assert sum(totals) < sum(path.stat().st_size for path in folder.glob("all/*.nc"))
    if comm.rank == 0:
        hpc_e4dvar.run(keys, folder / "one", comm=MPI.COMM_SELF)
        assert_same_bits(folder / "all", folder / "one")


def test_a_rank_that_fails_after_a_stray_message_leaves_the_windows_done(comm, folder, monkeypatch):
    def failing(cycle, window, path, run=Cycle.run):
        world = cycle.ensemble.world
        if window.number == 3:
            if world.rank == world.size - 1:
                raise ZeroDivisionError("alone")
            if world.is_root:
                world._comm.Ibcast(stray, 0)
            with world.together():
                pass
        return run(cycle, window, path)

    stray, keys = np.zeros(1), ring(model={"size": 900})
    with monkeypatch.context() as patch:
        patch.setattr(Cycle, "run", failing)
        with pytest.raises((ZeroDivisionError, hpc_e4dvar.RunError), match="alone"):
            hpc_e4dvar.run(keys, folder / "all", comm=comm)
    if comm.rank == 0:
        assert load(folder / "all").sizes["window"] == 3
        hpc_e4dvar.run(keys, folder / "one", overrides={"window.count": 3}, comm=MPI.COMM_SELF)
        assert_same_bits(folder / "all", folder / "one")
