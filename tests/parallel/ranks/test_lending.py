"""Local solves are shared out by their cost, and the bits stay those of one rank."""

from collections import Counter

import numpy as np
import pytest
import tomli_w
from grid_files import read, write
from launching import assert_same_bits
from mpi4py import MPI
from setups import toy, write_table
from test_same_bits import compare

import hpc_e4dvar
from hpc_e4dvar.cycle import lending
from hpc_e4dvar.experiment.files.analyze import analyze_files
from hpc_e4dvar.parallel import loans, transpose

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(100)]


@pytest.fixture
def work(monkeypatch):
    """Counts the domains that this rank solves, the observations in them, and those it was lent."""
    from hpc_e4dvar.analysis.local import LocalSolver

    counts, solve, serve = Counter(), LocalSolver.solve, lending.Lending._serve

    def solving(self, coords, domain, vectors, power=1, chosen=None, coefficients=None):
        found = self.counts(coords if chosen is None else coords[chosen])
        counts.update(domains=len(found), observations=int(found.sum()))
        return solve(self, coords, domain, vectors, power, chosen, coefficients)

    def serving(self, requests):
        counts.update(turns=1, lent=len(requests))
        return serve(self, requests)

    monkeypatch.setattr(LocalSolver, "solve", solving)
    monkeypatch.setattr(lending.Lending, "_serve", serving)
    return counts


@pytest.fixture
def eager(monkeypatch):
    """Small problems lend too, in many messages."""
    monkeypatch.setattr(loans, "TURN", 0)
    monkeypatch.setattr(loans, "LOAN", 100)
    monkeypatch.setattr(lending, "PARCEL_VALUES", 1)
    monkeypatch.setattr(transpose, "CHUNK_VALUES", 1)


def analyse(comm, coords, places, work, **settings):
    """Each rank's counts of work, once it is clear that the members are those of one rank."""
    random, size = np.random.default_rng(0), len(coords)
    members = random.normal(size=(16, 2, size))
    local = hpc_e4dvar.Localization(
        state_coords=coords, observation_coords=coords[places], **settings
    )
    given, predicted = (random.normal(size=len(places)), 2.0), members[:, 1, places]
    own = np.array_split(np.arange(16), comm.size)[comm.rank]
    shared = hpc_e4dvar.analyze(members[own], predicted[own], *given, localization=local)
    counts = comm.allgather(work.copy())
    alone = hpc_e4dvar.analyze(members, predicted, *given, localization=local, comm=MPI.COMM_SELF)
    assert np.array_equal(shared.members, alone.members[own])
    assert sum(count["domains"] for count in counts) == size
    return counts


@pytest.mark.parametrize("size", [250, 8000])
def test_a_cluster_is_shared_even_by_ranks_with_no_rows(comm, work, size):
    random = np.random.default_rng(1)
    places = np.r_[random.integers(size // 10, size=36_000), random.integers(size, size=4000)]
    counts = analyse(comm, np.arange(size), places, work, radius=40, period=size)
    pairs = [count["observations"] for count in counts]
    assert max(pairs) < (1.3 if size > 250 else 2) * np.mean(pairs)
    assert min(count["domains"] for count in counts) > 0


def test_a_cluster_in_one_of_sixteen_layers_is_seen(comm, work):
    coords = np.indices((512, 16)).reshape(2, -1).T
    places = 16 * np.random.default_rng(1).integers(50, size=20_000) + 15
    counts = analyse(comm, coords, places, work, radius=20, vertical_radius=4)
    pairs = [count["observations"] for count in counts]
    assert max(pairs) < 0.75 * sum(pairs)


def test_an_even_load_stays_at_home(comm, work):
    rows = np.arange(size := 1024 * comm.size)
    counts = analyse(comm, rows, rows, work, radius=40, period=size)
    assert [(count["domains"], count["turns"]) for count in counts] == [(1024, 0)] * comm.size


def test_on_a_sphere_with_heights(comm, work, eager):
    random = np.random.default_rng(2)
    coords = random.uniform([-20, 50, 0], [20, 90, 9], (1500, 3))
    coords = coords[coords[:, 1].argsort()]
    coords[::7, 2] = np.nan
    places = np.r_[random.integers(1350, 1500, 2000), random.integers(1500, size=30)]
    settings = {"radius": 300, "great_circle": True, "vertical_radius": 3}
    assert any(count["lent"] for count in analyse(comm, coords, places, work, **settings))


RUNS = {
    "iterations and noise": {
        "method.iterations": 3,
        "ensemble.inflation": "adaptive",
        "ensemble.step_noise": 0.05,
    },
    "a parameter with no place": {"method.iterations": 2, "parameters.estimate": ["source"]},
    "dropped modes": {"method.iterations": 2, "method.modes": 5, "ensemble.inflation": "adaptive"},
}


@pytest.mark.parametrize("name", RUNS)
def test_runs_with_a_moving_cluster_of_sums(comm, folder, work, eager, name):
    if comm.rank == 0:
        random, rows = np.random.default_rng(3), []
        for k in range(500):
            end = int(random.integers(2, 7))
            y, x = random.uniform(0, [19, 30]) if k % 10 == 0 else random.uniform(0, 4, 2) + 2 * end
            error = 0.003 if name == "dropped modes" else 0.4  # which makes a bundle
            rows.append((end - 2, end, "sum", "ab"[end > 3], y, x, random.normal(), error))
        write_table(folder / "o.csv", "start,end,statistic,variable,y,x,value,error", rows)
    config = toy("Sheet", observations={"files": [folder / "o.csv"]}, localization={"radius": 4})
    compare(comm, folder, config, RUNS[name] | {"window.count": 2})
    assert comm.allreduce(work["lent"])


def test_members_that_span_ranks(comm, folder, work, eager):
    if comm.rank == 0:
        rows = [(1 + k % 2, k % 97 + 1000 * (k % 2), k % 5, 4) for k in range(300)]
        write_table(folder / "o.csv", "step,index,value,error", rows)
    config = {
        "model": {"name": "lorenz96", "size": 1500},
        "window": {"steps": 1, "count": 2},
        "ensemble": {"size": 6, "spread": 1.0},
        "localization": {"radius": 9},
        "observations": {"files": [folder / "o.csv"]},
    }
    hpc_e4dvar.run(config, folder / "all", overrides={"parallel.ranks_per_member": comm.size})
    assert comm.allreduce(work["lent"])
    if comm.rank == 0:
        hpc_e4dvar.run(config, folder / "one", comm=MPI.COMM_SELF)
        assert_same_bits(folder / "all", folder / "one")


def test_member_files(comm, folder, work, eager, monkeypatch):
    if comm.rank == 0:
        random, x = np.random.default_rng(4), ("x", np.arange(900.0))
        for number in range(5):
            write(folder / f"m{number}.nc", x=x, v=("x", random.normal(size=900)))
        rows = [(0, place, 0.5, 2) for place in random.uniform(400, 490, 200)]
        write_table(folder / "o.csv", "step,x,value,error", rows)
        keys = {
            "ensemble": {"files": ["m*.nc"], "variables": ["v"]},
            "observations": {"files": ["o.csv"]},
            "localization": {"radius": 9},
        }
        (folder / "c.toml").write_text(tomli_w.dumps(keys))
    comm.barrier()
    analyze_files(folder / "c.toml", folder / "lent")
    assert comm.allreduce(work.pop("lent", 0))
    monkeypatch.setattr(loans, "TURN", 10**15)
    analyze_files(folder / "c.toml", folder / "kept")
    assert not comm.allreduce(work["lent"])
    for number in range(5) if comm.rank == 0 else ():
        lent, kept = (
            read(folder / f"{run}/analysis/m{number}.nc", "v") for run in ("lent", "kept")
        )
        assert np.array_equal(lent, kept)
