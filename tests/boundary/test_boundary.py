"""Users' code that exits, crashes or hangs."""

import ctypes
import faulthandler
import os
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from launching import TESTS, assert_same_bits, finish, python, start_python
from restarting import wait_for

from hpc_e4dvar import Error, RunError, run
from hpc_e4dvar.boundary import sentry
from hpc_e4dvar.cli.main import main

TOYS = TESTS / "toys/fatal.py"
CONFIG = f"""
model.name = "{TOYS}:Fatal"
window = {{ steps = 1, count = 4 }}
ensemble = {{ size = 4, spread = 1, noise = 0.1 }}
observations.files = ["obs.csv"]
output.checkpoint_every = 1
"""
RUN = "-m", "hpc_e4dvar", "run", "c.toml", "-o", "out"
ADVANCE = "in the model's advance(), going from step 2 to step 3"


@pytest.fixture(autouse=True)
def _case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("c.toml").write_text(CONFIG)
    Path("obs.csv").write_text("step,index,value,error\n1,1,1,1\n4,0,1,1\n")


def only_error(done):
    (message,) = re.findall("^error: .*", done.stderr, re.MULTILINE)
    return message


def line_of(text):
    lines = TOYS.read_text().splitlines()
    return f"({TOYS}, line {next(n for n, line in enumerate(lines, 1) if text in line)})"


def assert_resumes():
    assert run("c.toml", "out", resume=True).summary["resumed_at"] == 2
    assert_same_bits(run("c.toml", "whole").directory, "out")


def sentries():
    """The watching processes that work in this test's folder."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            if (process / "cwd").resolve() == Path.cwd():
                found += [process] * (b"sentry.py" in (process / "cmdline").read_bytes())
        except OSError:
            continue
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fatal", "status", "words", "line"),
    [
        ("advance:locked exit", 1, f"ended by STOP or exit() {ADVANCE}", '"locked exit"'),
        ("import:os._exit", 1, "os._exit(0) in the import for model.name", '"os._exit"'),
        ("close:exit", 1, "exit() in the model's close()", '"exit"'),
        ("advance:segfault", -signal.SIGSEGV, f"fault) {ADVANCE}", '"segfault"'),
        ("observe:abort", -signal.SIGABRT, "in observe() at step 1", '"abort"'),
        ("advance:exit in a thread", 24, f"STOP or exit() {ADVANCE}", "pthread_join"),
    ],
)
def test_the_end_of_the_process_is_explained(fatal, status, words, line):
    done = python(*RUN, env={"FATAL": fatal}, limit=60)
    assert done.returncode == status
    assert only_error(done).startswith("error: rank 0 ")
    assert f"{words} {line_of(line)}" in only_error(done)


@pytest.mark.launched
@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
def test_a_fortran_stop_fails_every_rank_and_keeps_what_the_model_wrote():
    source = "subroutine halt() bind(c)\nopen(9, file='log')\nwrite(9, *) 'CFL'\nstop\nend\n"
    Path("halt.f90").write_text(source)
    subprocess.run(["gfortran", "-shared", "-fPIC", "halt.f90", "-o", "halt.so"], check=True)
    done = python(*RUN, env={"FATAL": "advance:stop:1"}, ranks=2, limit=60)
    assert done.returncode not in (0, 75)
    assert f"rank 1 was ended by STOP or exit() {ADVANCE}" in only_error(done)
    assert "CFL" in Path("log").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run", "check", "sweep"])
@pytest.mark.parametrize(
    "place", ["constructor", "initial_state", "step", "correlate", "close", "adjoint"]
)
def test_sys_exit_is_a_failure(monkeypatch, capsys, command, place):
    monkeypatch.setenv("FATAL", f"{place}:sys.exit")
    Path("c.toml").write_text(CONFIG.replace(":Fatal", ":Differentiable"))
    words = ["--set", "method.name=4dvar"] * (place == "adjoint")
    assert main([command, "c.toml", *words]) in (1, 2)
    assert line_of('"sys.exit"') in capsys.readouterr().err


@pytest.mark.parametrize("place", ["initial_members", "observe"])
def test_sys_exit_is_an_error_of_the_library(monkeypatch, place):
    monkeypatch.setenv("FATAL", f"{place}:sys.exit")
    with pytest.raises(Error, match=re.escape(line_of('"sys.exit"'))):
        run("c.toml", "out")


@pytest.mark.slow
def test_a_hang_in_python_raises_after_the_time_limit(monkeypatch):
    naps, sleep = [], time.sleep
    with monkeypatch.context() as patch:
        patch.setenv("FATAL", "observe:sleep")
        patch.setattr(time, "sleep", lambda seconds: (naps.append(seconds), sleep(seconds)))
        with pytest.raises(RunError, match=r"rank 0 is still in observe.* step 1 .* time limit"):
            run("c.toml", "out", time_limit=0.01)
    assert naps.count(600) == 1  # it is not called again to find the member
    assert run("c.toml", "out", resume=True).summary["complete"]


@pytest.mark.launched
def test_a_second_sigterm_names_only_the_rank_that_hangs_with_the_lock():
    process = start_python(*RUN, env={"FATAL": "advance:locked deadlock:1"}, ranks=2)
    try:
        assert wait_for(Path("reached").exists, process)
        ranks = [int((s / "cmdline").read_bytes().split(b"\0")[4]) for s in sentries()]
        assert len(ranks) == 2
        for _ in range(2):
            time.sleep(1)
            for rank in ranks:
                os.kill(rank, signal.SIGTERM)
    finally:
        done = finish(process, limit=30)
    assert done.returncode not in (0, 75)
    assert f"rank 1 is still {ADVANCE} {line_of('pthread_mutex_lock')}" in only_error(done)
    assert_resumes()
    assert not sentries()


@pytest.mark.slow
def test_one_request_that_comes_twice_is_a_clean_stop():
    process = start_python(*RUN, env={"FATAL": "advance:nap"})
    try:
        assert wait_for(Path("reached").exists, process)
        process.terminate()
        time.sleep(0.02)
        process.terminate()
    finally:
        done = finish(process, limit=30)
    assert done.returncode == 75
    assert "error" not in done.stderr


def test_slow_calls_that_return_are_not_hung():
    patience = sentry.Patience()
    for second in range(100):
        patience.see(second // 4, "advance", second)
        assert not patience.verdict(10, second)
    assert not patience.verdict(10, 103)
    assert patience.verdict(10, 104)  # twice the four seconds of the others
    assert not patience.verdict(100, 104)


@pytest.mark.slow
def test_a_run_leaves_the_process_as_it_was(monkeypatch):
    def state():
        actions = [ctypes.create_string_buffer(512) for _ in range(31)]
        for number, action in enumerate(actions, 1):
            ctypes.CDLL(None).sigaction(number, None, action)
        handlers = [(a.raw[:8], signal.getsignal(n)) for n, a in enumerate(actions, 1)]
        return handlers, os._exit, faulthandler.is_enabled(), len(os.listdir("/dev/fd"))

    run("c.toml", "first")
    before = state()
    monkeypatch.setenv("FATAL", "advance:workers")  # their exits are their own business
    assert run("c.toml", "out").summary["complete"]
    assert state() == before
    assert signal.set_wakeup_fd(-1) == -1
    assert not sentries()


@pytest.mark.slow
def test_a_script_keeps_its_own_status():
    script = (
        "import ctypes, faulthandler, hpc_e4dvar; hpc_e4dvar.run('c.toml', 'out');"
        "print(faulthandler.is_enabled(), flush=True); ctypes.CDLL(None).exit(0)"
    )
    done = python("-c", script, limit=60)
    assert (done.returncode, done.stdout, done.stderr) == (0, "False\n", "")
