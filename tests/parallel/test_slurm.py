"""Every template in jobs/, under a private Slurm of two nodes."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from launching import MPIRUN, TESTS, assert_same_bits
from restarting import ring, write_config

import hpc_e4dvar

pytestmark = pytest.mark.long

SCRIPT = TESTS / "parallel/slurm_cluster.sh"
PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "unshare", "nsenter", "ip")
#: A name that a careless script would split, expand or run.
AWKWARD = "my results; $(touch oops) *"
#: MPICH 5.0's UCX network reads past its address, and now and then sends Slurm too much of the
#: heap. The wheel's other network does not. One job keeps UCX, to try the driver's precaution.
STEADY = {"MPICH_CH4_NETMOD": "ofi"}


def obstacle():
    """Why there can be no private Slurm here, if there cannot."""
    path = f"{os.environ['PATH']}:/usr/sbin:/sbin"
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=path)]:
        return f"a private Slurm needs {', '.join(missing)}"
    words = ["unshare", "--net", "--uts", "--pid", "--fork", "--mount-proc", "true"]
    if os.geteuid() or subprocess.run(words, capture_output=True, timeout=30).returncode:
        return "a private Slurm needs root, with leave to make namespaces"
    if b"HYDRA" not in subprocess.check_output([MPIRUN, "--version"], timeout=30):
        return "the private Slurm is set up for MPICH"
    return None


class Cluster:
    """Jobs by name. They are submitted from `home`, which has a copy of jobs/."""

    def __init__(self, folder, home):
        self.folder, self.home, self.jobs = folder, home, {}

    def call(self, *words, env=None):
        return subprocess.run(
            ["bash", SCRIPT, "run", self.folder, *words],
            cwd=self.home,
            env={**os.environ, **STEADY, **(env or {})},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )

    def submit(self, name, *words, env=None):
        done = self.call("sbatch", "--parsable", "--output", f"{name}-%j.log", *words, env=env)
        assert done.returncode == 0, done.stderr
        self.jobs[name] = done.stdout.strip()

    def outcome(self, name):
        """The job's final states and its output."""
        end, words = time.monotonic() + 200, ("squeue", "-h", "-j", self.jobs[name], "-o", "%T")
        while self.call(*words).stdout and time.monotonic() < end:
            time.sleep(0.5)
        states = set(self.call(*words, "--states", "all").stdout.split())
        return states, "".join(path.read_text() for path in self.home.glob(f"{name}-*.log"))

    def completed(self, name):
        states, log = self.outcome(name)
        assert states == {"COMPLETED"}, log
        return log

    def read(self, *parts):
        return json.loads(self.home.joinpath(*parts).read_text())


def submit_all(cluster):
    """Jobs mostly wait, so they all go in at once."""
    home, submit, nodes = cluster.home, cluster.submit, ("--nodes", "2", "--ntasks", "2")
    shutil.copytree(TESTS.parent / "jobs", home / "jobs")
    site = (home / "jobs/site.sh").read_text() + f"python={shlex.quote(sys.executable)}\n"
    (home / "jobs/site.sh").write_text(site)
    (home / "other.sh").write_text(f"{site}launcher=({shlex.quote(MPIRUN)})\n")
    mpirun = {"HPC_E4DVAR_SITE": str(home / "other.sh")}
    write_config(home / "ring.toml", ring(model={"size": 600}))
    # After a first window of 20 s, a second like it would not fit into the job's minute.
    requeue = *nodes, "--time", "1", "jobs/requeue.sbatch", "ring.toml", "-o"
    submit("requeue", *requeue, "requeue", env={"RING_PAUSE": "20"})
    submit("stopped", *requeue, "stopped", env=mpirun | {"RING_SIGNAL": "SIGUSR1"})
    dirty_heap = {"MALLOC_PERTURB_": "1", "MPICH_CH4_NETMOD": "ucx"}
    submit("srun", *nodes, "jobs/run.sbatch", "ring.toml", "-o", AWKWARD, env=dirty_heap)
    sweep = "--vary", "ensemble.size=4,6", "--seeds", "2", "-o", "sweep"
    submit("sweep", "--array", "1-2", "jobs/sweep.sbatch", "ring.toml", *sweep)
    submit("strong", *nodes, "jobs/strong.sbatch", "ring.toml", "-o", "strong")
    submit("weak", *nodes, "jobs/weak.sbatch", "ring.toml", "-o", "weak", env=mpirun)
    submit("bad", "--ntasks", "1", "jobs/requeue.sbatch", "no.toml", "-o", "bad")
    hpc_e4dvar.run(home / "ring.toml", home / "reference")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    if reason := obstacle():
        if os.environ.get("HPC_E4DVAR_REQUIRE_SLURM"):
            pytest.fail(reason)
        pytest.skip(reason)
    with tempfile.TemporaryDirectory(prefix="slurm") as folder:  # sockets need short paths
        try:
            subprocess.run(["bash", SCRIPT, "start", folder], check=True, timeout=120)
            started = Cluster(Path(folder), tmp_path_factory.mktemp("home"))
            submit_all(started)
            yield started
        finally:
            subprocess.run(["bash", SCRIPT, "stop", folder], timeout=30)


def test_a_run_spans_two_nodes_and_keeps_its_arguments_as_text(cluster):
    cluster.completed("srun")
    assert "NumNodes=2" in cluster.call("scontrol", "show", "job", cluster.jobs["srun"]).stdout
    assert cluster.read(AWKWARD, "summary.json")["ranks"] == 2
    assert_same_bits(cluster.home / "reference", cluster.home / AWKWARD)
    assert not (cluster.home / "oops").exists()


def test_an_array_shares_out_a_sweep(cluster):
    cluster.completed("sweep")
    assert len(list(cluster.home.glob("sweep-*.log"))) == 2
    assert len((cluster.home / "sweep" / "runs.csv").read_text().splitlines()) == 1 + 4


@pytest.mark.parametrize("kind", ["strong", "weak"])
def test_scaling_studies(cluster, kind):
    cluster.completed(kind)
    rows = (cluster.home / kind / "scaling.csv").read_text().splitlines()
    assert [row.split(",")[0] for row in rows[1:]] == ["1", "2"]


def test_a_failed_run_is_not_requeued(cluster):
    states, log = cluster.outcome("bad")
    assert states == {"FAILED"}
    assert log.count("no.toml: there is no such file") == 1


def test_srun_without_a_process_manager_is_refused_with_the_fix(cluster):
    words = sys.executable, "-m", "hpc_e4dvar", "run", "ring.toml", "-o", "none"
    done = cluster.call("srun", "--mpi=none", "-n", "3", *words)
    assert done.returncode == 2
    assert done.stderr.count("srun --mpi=pmi2") == 1
    assert not (cluster.home / "none").exists()


@pytest.mark.parametrize(
    ("name", "cause"), [("stopped", "SIGUSR1"), ("requeue", "Slurm job's end")]
)
def test_a_run_requeues_itself_until_it_is_done(cluster, name, cause):
    assert cause in cluster.completed(name)
    assert "Restarts=0" not in cluster.call("scontrol", "show", "job", cluster.jobs[name]).stdout
    summary = cluster.read(name, "summary.json")
    assert summary["complete"]
    assert summary["resumed_at"] > 0
    assert_same_bits(cluster.home / "reference", cluster.home / name)
