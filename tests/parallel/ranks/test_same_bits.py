"""Every result on all ranks equals that of rank 0 alone."""

import numpy as np
import pytest
from gaussian import draw
from launching import assert_same_bits
from mpi4py import MPI
from setups import toy, write_table

import hpc_e4dvar

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(100)]

METHODS = ["pod", "svd", "drp", "4denvar", "etkf", "enkf"]
SHORT = {"window.count": 3}
RUNS = {
    "column": ("soil", {"window.count": 6}),
    "columns": ("soil-grid", SHORT | {"model.columns": [9, 14], "ensemble.size": 9}),
    "global columns": ("soil-grid", SHORT | {"model.columns": 130, "localization": None}),
    "drawn by a crew": (
        "lorenz96-large",
        {"window.count": 2, "model.size": 40_001, "ensemble.size": 11, "localization": None}
        | {"ensemble.noise": 0.1, "ensemble.step_noise": 0.1, "ensemble.correlation": 3.0}
        | {"parameters.estimate": ["forcing"], "twin.stride": 100},
    ),
    "streamed": (
        "lorenz96-large",
        {"window.count": 2, "model.size": 70_001, "ensemble.size": 6, "parallel": None},
    ),
    "adaptive": ("lorenz96-adaptive", SHORT | {"method.iterations": 3, "ensemble.size": 9}),
    "local iterations": (
        toy("Sheet", localization={"radius": 4}, method={"iterations": 2}),
        {"ensemble.inflation": "adaptive", "ensemble.relaxation": 0.3, "window.count": 2},
    ),
    "a parameter with no place": (
        toy("Sheet", localization={"radius": 4}, parameters={"estimate": ["source"]}),
        {"method.iterations": 2, "window.count": 2},
    ),
    "bundles": (
        toy("Sheet", localization={"radius": 2}, method={"iterations": 3, "modes": 5}),
        {"twin.error": 0.01, "twin.indices": [3, 40, 41], "window.count": 2},
    ),
    "own operator": (toy("Cubed", model={"size": 700}), {"twin.stride": 7}),
    **{
        method: (
            toy("Sheet", method={"name": method, "modes": 5}, parameters={"estimate": ["source"]}),
            {"window.shift": 2, "window.reuse_observations": True, "ensemble.correlation": 2},
        )
        for method in METHODS
    },
}


def compare(comm, folder, config, overrides):
    shared = hpc_e4dvar.run(config, folder / "all", overrides=overrides, comm=comm)
    assert shared.summary["ranks"] == comm.size
    if comm.rank == 0:
        alone = hpc_e4dvar.run(config, folder / "one", overrides=overrides, comm=MPI.COMM_SELF)
        assert_same_bits(shared.directory, alone.directory)
        assert shared.summary["fit"] == alone.summary["fit"]


@pytest.mark.parametrize("name", RUNS)
def test_runs(comm, folder, name):
    compare(comm, folder, *RUNS[name])


@pytest.mark.parametrize("radius", [None, 5])
def test_tables_that_straddle_ranks_and_stored_pieces(comm, folder, radius):
    if comm.rank == 0:
        random = np.random.default_rng(0)
        rows = [
            (random.integers(14), "ab"[k % 2], *random.uniform(0, [19, 30, 1]), 0.4, k % 5 == 0)
            for k in range(600)
        ]
        write_table(folder / "o.csv", "step,variable,y,x,value,error,withheld", rows)
    keys = {"files": [folder / "o.csv"], "background_check": 2}
    config = toy("Sheet", observations=keys, output={"modes": True, "ensemble": True})
    compare(comm, folder, config, {"localization.radius": radius})
    if comm.rank == 0:
        for read in (hpc_e4dvar.read_modes, hpc_e4dvar.read_ensemble):
            assert np.array_equal(read(folder / "all").values, read(folder / "one").values)


@pytest.mark.parametrize(
    ("method", "radius"), [*((method, None) for method in METHODS), ("pod", 9), ("drp", 9)]
)
def test_analyze_with_uneven_and_empty_shares(comm, method, radius):
    random = np.random.default_rng(1)
    members = 1e5 + random.normal(size=(11, 2, 3001)) * 10 ** random.uniform(-3, 3, 3001)
    places = random.permutation(3001)[:900]
    predicted, observed = members[:, 1, places], members[0, 0, places]
    local = radius and hpc_e4dvar.Localization(radius, np.arange(3001), places, period=3001)
    settings = {"method": method, "localization": local}
    own = np.array_split(np.arange(11), comm.size - 1)[comm.rank - 1] if comm.rank else []
    shared = hpc_e4dvar.analyze(members[own], predicted[own], observed, 30.0, **settings)
    alone = hpc_e4dvar.analyze(members, predicted, observed, 30.0, comm=MPI.COMM_SELF, **settings)
    assert np.array_equal(shared.members, alone.members[own])
    assert np.array_equal(shared.eigenvalues, alone.eigenvalues)
    assert not np.array_equal(alone.members, members)


@pytest.mark.parametrize("case", range(5))
def test_linear_problems_give_the_kalman_smoother(comm, folder, case):
    problem = draw(100 * comm.size + case)
    config = comm.bcast(problem.config(folder) if comm.rank == 0 else None)
    compare(comm, folder, config, {})
    problem.check(problem.analysed(folder / "all"))


def test_precise_observations_in_many_blocks(comm):
    random = np.random.default_rng(2)
    members, error = random.normal(size=(7, 13_000)), np.ones(13_000)
    error[[5, 9000]] = 1e-10, 1e-7
    own, given = np.array_split(np.arange(7), comm.size)[comm.rank], (members[0] / 2, error)
    shared = hpc_e4dvar.analyze(members[own], members[own], *given)
    alone = hpc_e4dvar.analyze(members, members, *given, comm=MPI.COMM_SELF)
    assert np.array_equal(shared.members, alone.members[own])
    assert shared.warnings == alone.warnings


def test_analyze_with_no_observations_keeps_the_members(comm):
    members = np.random.default_rng(comm.rank).normal(size=(2, 1, 4))
    analysis = hpc_e4dvar.analyze(members, np.empty((2, 0)), np.empty(0), 1.0)
    assert np.array_equal(analysis.members, members)


def test_bad_input_on_one_rank_is_raised_on_all(comm):
    members = np.ones((2, 1, 4))
    with pytest.raises(hpc_e4dvar.InputError, match="differ in their observed"):
        hpc_e4dvar.analyze(members, members[:, 0], np.arange(4) + comm.rank, 1.0)
    members[1, 0, 2] = np.nan if comm.rank == 1 else 1
    with pytest.raises(hpc_e4dvar.InputError, match="member 3 is nan"):
        hpc_e4dvar.analyze(members, np.ones((2, 4)), np.arange(4), 1.0)
