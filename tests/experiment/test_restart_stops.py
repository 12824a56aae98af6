"""Signals, time limits, kills, full disks and rival runs."""

import errno
import fcntl
import json
import math
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from launching import assert_same_bits, finish, load, python, start_python
from restarting import ring, survive_kills, wait_for, write_config

from hpc_e4dvar import InputError, RunError, StoppedEarly, run
from hpc_e4dvar.experiment.stopping import parse_limit, slurm_seconds_left
from hpc_e4dvar.storage.folder import locked
from hpc_e4dvar.storage.journal import Journal

#: The command line, where no file can grow past the first argument, as on a full disk.
CRAMPED = (
    "import resource, sys; from mpi4py import MPI; from hpc_e4dvar.cli.main import main;"
    "resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2);"
    "sys.exit(main(sys.argv[2:]))"
)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGTERM", "SIGUSR1"])
def test_a_signal_stops_at_the_windows_end(tmp_path, monkeypatch, name):
    monkeypatch.setenv("RING_SIGNAL", name)
    before = signal.getsignal(signal.Signals[name])
    with pytest.raises(StoppedEarly, match=f"{name} arrived. 3 of 6 windows"):
        run(ring(output={"checkpoint_every": 0}), tmp_path)
    assert signal.getsignal(signal.Signals[name]) == before
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["complete"], summary["windows"], summary["windows_planned"]) == (False, 3, 6)
    assert load(tmp_path).sizes["window"] == 3
    assert load(tmp_path, "observations.nc").step.max() == 6
    assert run(ring(), tmp_path, resume=True).summary["resumed_at"] == 3


@pytest.mark.slow
def test_a_rank_that_is_ended_as_it_exits_keeps_its_status(tmp_path):
    script = (
        "import atexit, signal; from hpc_e4dvar.cli.main import program;"
        "atexit.register(signal.raise_signal, signal.SIGTERM); program()"
    )
    words = "run", write_config(tmp_path / "c.toml", ring())
    done = python("-c", script, *words, cwd=tmp_path, env={"RING_SIGNAL": "SIGUSR1"})
    assert done.returncode == 75, done.stderr


def test_a_run_works_outside_the_main_thread(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(run, ring(), tmp_path, time_limit="1h").result().summary["complete"]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("1.5 h", 5400), ("30M", 1800), ("11:30:00", 41400), ("1-00:00:05", 86405)],
)
def test_time_limits(text, seconds):
    assert parse_limit(text) == seconds


@pytest.mark.parametrize("limit", ["soon", "", "0", "1:99", -1, math.nan, True])
def test_bad_time_limits(tmp_path, limit):
    with pytest.raises(InputError, match="--time-limit"):
        run(ring(), tmp_path / "out", time_limit=limit)
    assert not (tmp_path / "out").exists()


def test_slurms_end_time_stops_a_run(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 5))
    with pytest.raises(StoppedEarly, match="Slurm job's end is near"):
        run(ring(), tmp_path)


@pytest.mark.parametrize(
    ("answer", "seconds"), [("8 1:00\n7 2-03:00:10", 183610), ("7 UNLIMITED", math.inf)]
)
def test_an_older_slurm_is_asked(tmp_path, monkeypatch, answer, seconds):
    (tmp_path / "squeue").write_text(f"#!/bin/sh\necho '{answer}'\n")
    (tmp_path / "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.delenv("SLURM_JOB_END_TIME", raising=False)
    assert slurm_seconds_left() == seconds


def test_a_folder_that_cannot_be_written_is_refused(tmp_path, monkeypatch):
    def read_only(*_):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    run(ring(), tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", read_only)
        with pytest.raises(InputError, match="cannot hold results: Read-only file system"):
            run(ring(window={"count": 8}), tmp_path, resume=True)
    assert load(tmp_path).sizes["window"] == 6


def test_without_locks_the_earlier_of_two_runs_stops_writing(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with locked(tmp_path) as hold:
        hold.sign()
        run(ring(), tmp_path)
        with pytest.raises(RunError, match="another run has taken over"):
            Journal(tmp_path / "checkpoint" / "journal", hold.confirm).flush()


def test_a_forked_worker_does_not_keep_the_lock(tmp_path):
    script = """if True:
        import os, pathlib
        from hpc_e4dvar.storage.folder import locked
        wait, end = os.pipe()
        with locked(pathlib.Path()):
            if not os.fork():
                os.close(end), os.read(wait, 1), os._exit(0)
        with locked(pathlib.Path(), 10):
            print("free")
    """
    assert python("-c", script, cwd=tmp_path, limit=60).stdout == "free\n"


@pytest.mark.launched
def test_a_rival_is_refused_and_a_signal_to_one_rank_stops_them_all(tmp_path):
    config, out, gate = write_config(tmp_path / "c.toml", ring()), tmp_path / "o", tmp_path / "gate"
    words = "-m", "hpc_e4dvar", "run", config, "-o", out
    process = start_python(*words, ranks=2, env={"RING_GATE": str(gate), "RING_SIGNAL": "SIGUSR1"})
    try:
        assert wait_for(gate.exists, process)
        with pytest.raises(InputError, match="in use by another run"):
            run(config, out, overwrite=True)
    finally:
        gate.unlink(missing_ok=True)
        done = finish(process, limit=60)
    assert done.returncode == 75
    assert done.stderr.count("stopped: SIGUSR1") == 1
    run(config, out, resume=True)
    assert_same_bits(run(config, tmp_path / "whole").directory, out)


@pytest.mark.launched
@pytest.mark.parametrize(
    ("size", "every", "limit", "victim"),
    [
        (6, 0, 20_000, "result.nc"),
        (300, 0, 150_000, "runs-"),
        (30_000, 1, 2_000_000, "journal/result.nc"),
    ],
)
def test_a_full_disk_ends_all_ranks_with_one_message(tmp_path, size, every, limit, victim):
    keys, out = ring(model={"size": size}, output={"every": every}), tmp_path / "out"
    keys["twin"]["stride"] = size // 2
    if victim == "runs-":
        keys["ensemble"]["size"] = 150
    config = write_config(tmp_path / "c.toml", keys)
    run(config, out, overrides={"window.count": 2})
    done = python("-c", CRAMPED, limit, "run", config, "-o", out, "--resume", ranks=2, limit=60)
    assert done.returncode == 1
    ours = [line for line in done.stderr.splitlines() if "PMIX ERROR" not in line]  # not prterun's
    (message,) = [line for line in ours if "error:" in line.lower()]
    assert victim in message
    assert "could not be written" in message
    assert load(out).sizes["window"] >= 2
    assert not list(out.rglob("*partial*"))
    run(config, out, resume=True)
    assert_same_bits(run(config, tmp_path / "whole").directory, out)


@pytest.mark.launched
def test_kills_at_random_moments_leave_the_same_bits(tmp_path):
    caught = survive_kills(tmp_path, kills=4)
    assert caught["kills"] == 4
