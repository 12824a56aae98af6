"""The cost model, memory limits, and `check`."""

import json
import tracemalloc

import pytest
from launching import command
from setups import toy

from hpc_e4dvar import run
from hpc_e4dvar.cli.main import main
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.cost.limits import machine_limits, parse_limit
from hpc_e4dvar.experiment.cost.memory import estimate_memory, require_fit
from hpc_e4dvar.experiment.cost.shape import shape_of
from hpc_e4dvar.experiment.cost.time import CostModel, Network, Point, fit, work
from hpc_e4dvar.experiment.load import load_config
from hpc_e4dvar.experiment.run import evaluate
from hpc_e4dvar.experiment.setup import set_up
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.studies.check.command import check

GIB = 2**30
FREE = Network(0.0, float("inf"))


def large(**keys):
    keys = {name.replace("__", "."): value for name, value in keys.items()}
    return shape_of(load_config("lorenz96-large", keys))


@pytest.mark.parametrize("source", ["soil", "soil-grid", "lorenz96", toy("Sheet")])
def test_the_shape_is_that_of_the_built_run(source):
    config = load_config(source)
    shape = shape_of(config)
    with set_up(config, World()) as setup:
        assert (shape.size, shape.runs) == (setup.model.size, setup.roster.total)
        for number in (0, 1):
            window = setup.schedule[number]
            assert shape.at(number).observations == len(setup.supply.take(window.observed))
            assert shape.at(number).stored == len(window.stored)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"model.size": 200_000, "twin.stride": 100, "localization.radius": None},
        {"model.size": 40_000, "twin.stride": 1, "localization.radius": 3},
    ],
    ids=["global, few observations", "localised, dense observations"],
)
def test_the_estimate_is_near_the_measured_peak(keys, tmp_path):
    keys = keys | {"window.count": 2, "output.checkpoint_every": 0}
    words = [word for key, value in keys.items() for word in ("--set", f"{key}={value}")]
    # Compiling takes memory of its own, and only the first time.
    evaluate(load_config("lorenz96-large", keys | {"model.size": 100}))
    done = command("run", "lorenz96-large", *words, "-o", tmp_path)
    assert done.returncode == 0, done.stderr
    measured = json.loads((tmp_path / "summary.json").read_text())["peak_memory_bytes"]
    estimate = estimate_memory(shape_of(load_config("lorenz96-large", keys)), 1)
    assert estimate.peak == pytest.approx(measured, rel=0.3)


@pytest.mark.parametrize(
    "words",
    [
        ["lorenz96-large", "--set", "model.size=100_000_000_000"],
        ["soil-grid", "--set", "model.columns=[100000,100000]"],
        ["lorenz96-large", "--set", "model.size=10_000_000", "--ranks", "8", "--memory", "2G"],
    ],
)
def test_check_refuses_before_it_allocates(words, capsys):
    load_config(words[0])
    tracemalloc.start()
    try:
        assert main(["check", *words]) == 2
        assert tracemalloc.get_traced_memory()[1] < 40 * 2**20
    finally:
        tracemalloc.stop()
    assert "cannot fit in memory" in capsys.readouterr().err


def test_a_users_huge_model_is_refused():
    with pytest.raises(InputError, match="1,000,000,000,000 values"):
        check(toy(model={"size": 10**12}), {}, print)


def test_a_hopeless_run_is_refused_before_it_starts(tmp_path):
    with pytest.raises(InputError, match="cannot fit in memory"):
        run("lorenz96-large", tmp_path / "out", overrides={"model.size": 10**12})
    assert not (tmp_path / "out").exists()


def test_check_plans_for_another_machine_and_tests_the_model(capsys):
    assert main(["check", "soil", "--ranks", "64", "--memory", "64G/32"]) == 0
    out = capsys.readouterr().out
    assert "on 64 ranks" in out
    assert "members are independent" in out
    huge = ["lorenz96-large", "--set", "model.size=100_000_000_000"]
    assert main(["check", *huge, "--ranks", "4096", "--memory", "1000T"]) == 0
    assert "not tested" in capsys.readouterr().out


def test_ranks_on_one_node_share_its_memory():
    shape = large(model__size=10**6)
    assert require_fit(shape, 64, [parse_limit("4G")]).peak < 4 * GIB
    with pytest.raises(InputError, match="64 ranks on a node"):
        require_fit(shape, 64, [parse_limit("4G/128")])


@pytest.mark.parametrize("text", ["", "4", "0G", "-1G", "4G/0", "four", "1,5G"])
def test_unclear_amounts_are_refused(text):
    with pytest.raises(InputError, match="Write 4G"):
        parse_limit(text)


def test_limits_come_from_slurm_and_both_kinds_of_cgroup(tmp_path, monkeypatch):
    for name, text in {
        "proc/self/cgroup": "4:memory:/job/step\n0::/job/step\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/memory.max": f"{101 * GIB}\n",
        "sys/fs/cgroup/memory/job/step/memory.limit_in_bytes": f"{102 * GIB}\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1024")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "103")
    assert {101, 102, 103} <= {limit.size / GIB for limit in machine_limits(2, tmp_path)}
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")  # a node whose memory Slurm was never told
    assert not any("Slurm" in limit.origin for limit in machine_limits(2, tmp_path))


def test_the_fit_recovers_the_rates_behind_the_times():
    shape, rates = large(), {name: 1e-9 * n for n, name in enumerate(work(large(), 1), 1)}
    points = []
    for ranks in (1, 2, 4):
        spent = {name: 5 * rates[name] * units for name, units in work(shape, ranks).items()}
        points.append(Point(shape, {"ranks": ranks, "windows": 5, "seconds_slowest_rank": spent}))
    found = fit(points, FREE).seconds(shape, 64)
    assert found == pytest.approx(CostModel(rates, 1.0, FREE).seconds(shape, 64))


def test_forecasts_stop_at_one_run_a_rank_and_output_never_speeds_up():
    shape, model = (
        large().resized(10**8),
        CostModel(dict.fromkeys(work(large(), 1), 1e-9), 1.0, FREE),
    )
    one, enough, most = (model.seconds(shape, ranks) for ranks in (1, shape.runs, 4096))
    assert most["forecast"] == enough["forecast"] == pytest.approx(one["forecast"] / shape.runs)
    assert most["output"] == one["output"]
    assert most["gram"] < enough["gram"] / 50
    slow = CostModel(model.rates, 1.0, Network(1e-6, 1e8)).seconds(shape, 4096)
    assert slow["transpose"] > most["transpose"] + 8 * 10**8 / 1e8
