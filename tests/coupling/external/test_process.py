"""What a command is told of the driver and of a Slurm job, and signals to the whole job."""

import os
import sys

import pytest

from hpc_e4dvar.coupling.external.process import STDOUT, Interrupted, Runner
from hpc_e4dvar.parallel import launch


@pytest.fixture
def runner(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"PATH": f"{tmp_path}:{os.defpath}"})
    runner = Runner(tmp_path / "work's $place")
    yield runner
    runner.close()


def output(runner, *words):
    assert runner.run(words, runner.root, 30) is None
    return (runner.root / STDOUT).read_text().splitlines()


def environment(runner):
    return dict(line.split("=", 1) for line in output(runner, "env"))


@pytest.mark.parametrize("own", [{}, {"OMP_NUM_THREADS": "1", "JAX_ENABLE_X64": "1"}])
def test_the_command_gets_the_users_settings_and_not_the_drivers(runner, monkeypatch, own):
    os.environ.update(own)
    before = environment(runner)
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "numpy")
        launch.preset_threads()
    launch.preset_jax()
    assert os.environ["OMP_NUM_THREADS"] == os.environ["PJRT_NPROC"] == "1"
    assert environment(runner) == before
    assert own.items() <= before.items()
    os.environ["PJRT_NPROC"] = "3"
    assert environment(runner) == before | {"PJRT_NPROC": "3"}


@pytest.mark.parametrize(
    ("own", "wheel", "network"),
    [({}, True, "ofi"), ({}, False, None), ({"MPIR_CVAR_CH4_NETMOD": "ucx"}, True, None)],
)
def test_only_the_wheel_has_its_network_chosen(runner, monkeypatch, own, wheel, network):
    os.environ.update(own, SLURM_STEP_ID="0", PMI_FD="9")
    monkeypatch.setattr(launch, "_mpich_is_the_wheel", lambda: wheel)
    with launch.steady_start():
        assert os.environ.get("MPICH_CH4_NETMOD") == network
    assert "MPICH_CH4_NETMOD" not in environment(runner)


def test_a_rank_hands_on_its_share_of_a_job_and_a_lone_driver_all_of_it(runner, tmp_path):
    (tmp_path / "srun").write_text('#!/bin/sh\necho "$@" $SLURM_CPUS_PER_TASK\n')
    (tmp_path / "srun").chmod(0o755)
    job = {"SLURM_JOB_ID": "7", "SLURM_JOB_NODELIST": "n[1-2]", "SLURM_CPUS_PER_TASK": "4"}
    os.environ.update(job, SLURMD_NODENAME="n2")
    assert job.items() <= environment(runner).items()
    assert output(runner, "srun", "a b") == ["a b 4"]
    os.environ["SLURM_STEP_NUM_TASKS"] = "2"
    share = environment(runner)
    assert job.keys() - share.keys() == {"SLURM_JOB_NODELIST"}
    assert output(runner, "srun", "a b") == ["--nodelist=n2 a b"]
    if sys.platform == "linux":
        mask = int(share["SLURM_CPU_BIND"].removeprefix("mask_cpu:"), 16)
        assert {n for n in range(mask.bit_length()) if mask >> n & 1} == os.sched_getaffinity(0)


@pytest.mark.parametrize("name", ["TERM", "USR1"])
@pytest.mark.parametrize("ending", ["exit 0", "exit 1", "exec sleep 100"])
def test_a_launch_that_a_stop_signal_reaches_never_counts(runner, name, ending):
    with pytest.raises(Interrupted, match=f"SIG{name} reached the model"):
        runner.run(["sh", "-c", f"kill -{name} $PPID; {ending}"], runner.root, 30)
    assert output(runner, "echo", "next") == ["next"]


@pytest.mark.parametrize("name", ["TERM", "USR1"])
def test_a_signal_to_the_command_alone_is_its_failure(runner, name):
    assert "killed by signal" in runner.run(["sh", "-c", f"kill -{name} $$"], runner.root, 30)
