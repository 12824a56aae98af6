"""The cost model, memory limits, and `check`."""

import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from launching import command
from setups import toy, write_table

from hpc_e4dvar import Axis, Variable, run
from hpc_e4dvar.cli.main import main
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.cost.geometry import extent_of
from hpc_e4dvar.experiment.cost.limits import machine_limits, parse_limit
from hpc_e4dvar.experiment.cost.memory import estimate_memory, require_fit
from hpc_e4dvar.experiment.cost.shape import shape_of
from hpc_e4dvar.experiment.cost.time import (
    CostModel,
    Network,
    Point,
    fit,
    start_work,
    traffic,
    work,
)
from hpc_e4dvar.experiment.load import load_config
from hpc_e4dvar.experiment.run import evaluate
from hpc_e4dvar.experiment.setup import set_up
from hpc_e4dvar.grid.state import Grid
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
        ["lorenz96-large", "--set", "model.size=10_000_000", "--ranks", "8", "--memory", "1G"],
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


def worked(span, **keys):
    """A later window of 2²³ values, in 1,024 blocks, with 14 + 2 runs and 2²⁴ observations.

    It visits steps 0, 1 and 2, keeps the first and the last, and stores the last.
    """
    sizes = {"model__size": 2**23, "ensemble__size": 14, "method__name": "etkf"}
    return large(**sizes, method__energy=None, **keys).at(1).spanning(span)


def test_work_on_64_ranks_is_as_worked_by_hand():
    rows, seen = 2**17, 2**18
    same = {
        "perturbation": 0,
        "observations": seen + 1,
        "gram": seen + 1,
        "allreduce": 0,
        "eigenproblem": 1,
        "broadcast": 0,
        "local": rows,
        "reconstruction": 2 * rows + seen,
        "output": 5 * 8 * rows + 77 * seen + 1,
        "other": 1,
    }
    # Three levels go to the rows, and the last goes there again and back. The first is copied.
    whole = {"forecast": 2**23, "transpose": 16 * rows + 2 * 5 * 63 * rows}
    assert work(worked(1), 64) == same | whole
    assert work(worked(64), 64) == same | {"forecast": 16 * rows, "transpose": 16 * rows}
    assert work(worked(4), 64)["forecast"] == 2**21


def test_only_rows_beside_the_edges_are_sent_when_all_ranks_share_each_member():
    assert traffic(worked(64), 64)["transpose"] == (0, 0)
    assert worked(64).share(64).buffer == 0
    assert traffic(worked(3), 3)["transpose"] == (5 * 2, 5 * 8 * 16 * 8192)
    # Four chunks of four blocks go to each of 64 ranks.
    assert traffic(worked(1), 64)["transpose"] == (5 * 4 * 64, 5 * 8 * 63 * 2**17)


def test_what_stops_gaining():
    whole, spanned = work(worked(1), 4096), work(worked(4096), 4096)
    assert (whole["forecast"], spanned["forecast"]) == (2**23, 16 * 2**11)
    assert (spanned["reconstruction"], spanned["local"]) == (4 * 8192, 2**11)
    assert work(worked(1), 2**20)["local"] == 2**23 / 10_240
    noisy = [work(worked(span, ensemble__noise=0.1), 64)["perturbation"] for span in (1, 4, 64)]
    assert noisy == [2**23, 2**23, 2 * 2**23]


def test_output_and_reading_shrink_to_rank_0s_own_part():
    rates = dict.fromkeys(work(worked(1), 1), 0.0) | {"output": 1e-9, "setup": 1e-6}
    model = CostModel(rates, 1.0, FREE, writing=0.005, starting=0.25)
    shape = replace(worked(1), table=64e6)
    assert model.seconds(shape, 1)["output"] == pytest.approx(0.005 + 194e-9 * 2**23)
    assert model.seconds(shape, 64)["output"] == pytest.approx(0.005 + 194e-9 * 2**17)
    assert [model.start(shape, ranks) for ranks in (1, 64)] == pytest.approx([64.25, 1.25])


def test_the_fit_recovers_the_rates_behind_the_times():
    names = ["setup", *work(worked(1), 1)]
    rates = {name: 1e-9 * n for n, name in enumerate(names, 1)} | {"allreduce": 0, "broadcast": 0}
    slower, alone = rates | {"forecast": 1e-7}, {"output": 0.5, "setup": 2.0}
    points = []
    for ranks, span, own in ((1, 1, rates), (4, 1, rates), (4, 4, slower)):
        shape = replace(worked(span), table=1e6)
        each, once = work(shape, ranks), start_work(shape, ranks)
        spent = {n: own[n] * (5 * each.get(n, 0) + once.get(n, 0)) + alone.get(n, 0) for n in names}
        times = {"seconds_slowest_rank": spent, "seconds_rank_0_alone": alone}
        points.append(Point(shape, {"ranks": ranks, "windows": 5} | times))
    whole, spanned = fit(points, FREE), fit(points, FREE, spans=True)
    assert (whole.rates, spanned.rates) == (pytest.approx(rates), pytest.approx(slower))
    assert (whole.writing, whole.starting) == (0.1, 2.0)


def test_spanned_members_and_tables_are_shared_out_in_memory():
    whole, spanned = (estimate_memory(worked(span), 64) for span in (1, 64))
    assert whole.root == whole.other
    # Beside its runs, a rank has two states, and two more and a chunk while it forecasts.
    assert whole.root["runs"] == 8 * (5 * 2**23 + 2**19)
    assert spanned.root["runs"] == 8 * 18 * 2**17
    read = [estimate_memory(replace(worked(1), table=1e9), n).root["table"] for n in (8, 64)]
    assert read == [190e9 / 8, 190e9 / 64]


@pytest.mark.parametrize(
    ("keys", "levels"), [({}, 1), ({"history": True}, 1 + 2), ({"restart": False}, 2)]
)
def test_an_external_programs_history_is_counted(keys, levels):
    shape = worked(1)
    model = type(shape.config.model)(name="external", **keys)
    shape = replace(shape, config=shape.config.model_copy(update={"model": model}))
    assert estimate_memory(shape, 4).root["history"] == 8 * 4 * levels * 2**23


def test_every_rank_is_charged_for_the_whole_geometry():
    axes = [Axis("z", range(5), kind="vertical"), Axis("j", range(20)), Axis("i", range(30))]
    lon, lat = np.meshgrid(np.arange(30.0), np.arange(20.0))
    mask = np.broadcast_to(lon > 28, (5, 20, 30))
    grid = Grid([Variable(name, axes, longitude=lon, latitude=lat, mask=mask) for name in "uv"])
    extent = extent_of(grid)
    assert extent == (600 * (8 + 8 + 1), 600, 3000)
    shape = replace(worked(1), extent=extent)
    assert {estimate_memory(shape, n).other["geometry"] for n in (1, 4096)} == {2 * 600 * 17}


def test_check_counts_every_row_of_a_table(tmp_path, monkeypatch):
    rows = [(step, 0, 0.5, 1.0) for step in (1, 2, 5, 99)]
    write_table(tmp_path / "seen.csv", "step,index,value,error", rows)
    shapes = []

    def noting(shape, ranks, limits):
        shapes.append(shape)
        return require_fit(shape, ranks, limits)

    monkeypatch.setattr("hpc_e4dvar.studies.check.command.require_fit", noting)
    check(toy(observations={"files": [str(tmp_path / "seen.csv")]}), {}, print)
    assert (shapes[-1].observations, shapes[-1].table) == (2, 4)
