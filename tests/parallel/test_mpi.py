"""The program under a real mpirun."""

import json

import numpy as np
import pytest
import tomli_w
from launching import TESTS, assert_same_bits, command, python
from setups import long, toy, write_table

import hpc_e4dvar

pytestmark = pytest.mark.launched


@pytest.mark.parametrize("ranks", [3, *(long(ranks) for ranks in (2, 5, 7))])
def test_parallel_suite(ranks):
    chosen = ["-k", "column or tables"] if ranks == 7 else []
    words = "-m", "mpi4py", "-m", "pytest", "--with-mpi", "-xq", "-p", "no:cacheprovider"
    done = python(*words, TESTS / "parallel/ranks", *chosen, ranks=ranks, limit=220)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks
    assert "skipped" not in done.stdout


@pytest.mark.long
def test_64_ranks_give_the_bits_of_one(tmp_path):
    grid = {"model.columns": 2000, "window.count": 2, "ensemble.size": 10, "localization": None}
    script = (
        "import hpc_e4dvar as h; h.run('soil', 'soil', overrides={'window.count': 5});"
        f"h.run('soil-grid', 'grid', overrides={grid})"
    )
    for ranks in (1, 64):
        (tmp_path / str(ranks)).mkdir()
        done = python("-c", script, ranks=ranks, cwd=tmp_path / str(ranks), limit=220)
        assert done.returncode == 0, done.stderr
    for name in ("soil", "grid"):
        assert json.loads((tmp_path / "64" / name / "summary.json").read_text())["ranks"] == 64
        assert_same_bits(tmp_path / "1" / name, tmp_path / "64" / name)


@pytest.mark.parametrize(
    ("fault", "delay", "ranks"),
    [("raise", 0, 3), ("nan", 0, 3), ("raise", 600, 3), long("nan", 0, 8), long("raise", 600, 8)],
)
def test_one_failing_member_ends_every_rank_with_one_message(tmp_path, fault, delay, ranks):
    config = toy("Faulty", model={"fault": fault, "limit": 1e9}, output={"ensemble": True})
    hpc_e4dvar.run(config, tmp_path / "healthy")
    first = hpc_e4dvar.read_ensemble(tmp_path / "healthy", 0).values[:, -1, 0]
    config["model"] |= {"limit": float(np.sort(first)[-2:].mean()), "delay": delay}
    config["twin"]["model"] = {"limit": 1e9, "delay": 0}
    (tmp_path / "c.toml").write_text(tomli_w.dumps(config))
    done = command("run", "c.toml", ranks=ranks, cwd=tmp_path, limit=60)
    assert done.returncode == 1
    assert done.stderr.count("error:") == 1
    assert f"member {first.argmax()}" in done.stderr
    assert "step 3" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "soil", "--set", "ensemble.sise=3"], "Did you mean 'size'?"),
        (["run", "c.toml"], "o.csv, line 3"),
        (["run", "--frobnicate"], "--frobnicate"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(tmp_path, words, message):
    write_table(tmp_path / "o.csv", "step,index,value,error", [(1, 0, 1, 1), (2, 0, "abc", 1)])
    (tmp_path / "c.toml").write_text(tomli_w.dumps(toy(observations={"files": ["o.csv"]})))
    done = command(*words, ranks=3, cwd=tmp_path, limit=60)
    assert done.returncode == 2
    assert done.stderr.count("error:") == done.stderr.count(message) == 1
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "output").exists()


def test_a_launcher_that_does_not_match_is_refused(tmp_path):
    done = command(cwd=tmp_path, env={"SLURM_STEP_NUM_TASKS": "3", "SLURM_PROCID": "0"}, limit=60)
    assert done.returncode == 2
    assert "srun --mpi=pmi2" in done.stderr
    assert not list(tmp_path.iterdir())


def test_check_tries_the_ranks(tmp_path):
    done = command("check", ranks=2, cwd=tmp_path, limit=60)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("ok: 2 ranks") == 1


ABORT = """
import sys, time
from pathlib import Path
from mpi4py import MPI
from hpc_e4dvar.parallel import mpi
from hpc_e4dvar.parallel.connect import connect

class Noted(MPI.Intracomm):
    def Abort(self, status):
        Path("aborted").write_text(f"{self.size} ranks, status {status}")
        super().Abort(status)

mpi.GRACE, rank = 0.2, MPI.COMM_WORLD.rank
three = Noted(MPI.COMM_WORLD.Split(rank // 3))
if rank < 3:
    with connect(three) as world:
        with (world.leading(int(sys.argv[1])) or world).together():
            time.sleep(600) if rank else 1 / 0
"""


@pytest.mark.parametrize("leading", [3, 2])
def test_a_failure_aborts_the_communicator_that_was_given(tmp_path, leading):
    """Whether the fourth rank outlives the abort is up to the MPI library and its launcher."""
    done = python("-c", ABORT, leading, ranks=4, cwd=tmp_path, limit=60)
    assert done.returncode != 0
    assert done.stderr.count("ZeroDivisionError") == 1
    assert (tmp_path / "aborted").read_text() == "3 ranks, status 1"
