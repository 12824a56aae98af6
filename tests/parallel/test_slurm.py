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

import netCDF4
import pytest
from launching import MPIRUN, TESTS, assert_same_bits, need_namespaces
from restarting import ring, write_config

import hpc_e4dvar

pytestmark = pytest.mark.long

SCRIPT = TESTS / "parallel/slurm_cluster.sh"
PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "nsenter")
#: A name that a careless script would split, expand or run.
AWKWARD = "my results; $(touch oops) *"
#: The identity, which notes where it ran. While the file `hold` exists it waits for a signal, and
#: then leaves a wrong output with status 0.
PROGRAM = """#!/bin/sh
if [ -e "$NOTES.hold" ]; then
    trap 'echo spoilt >output.nc; rm -f "$NOTES.hold"; exit 0' TERM USR1
    touch "$NOTES.waiting"
    sleep 100 & wait
fi
echo "$1 $SLURMD_NODENAME ${PMI_SIZE:-1}" >>"$NOTES"
[ "${PMI_RANK:-0}" != 0 ] || cp input.nc output.nc
"""
#: What starts the program, and as how many processes.
NESTED = {
    "mpirun": ([MPIRUN, "-n", "2"], 2),
    "srun": (["srun", "-n", "2"], 2),
    "overlap": ([shutil.which("srun"), "--overlap", "-N1", "-n1"], 1),
    "script": (["sh", "-c", 'srun "$0" "$1"'], 1),
}
#: Stands in for Python. Rank 1 outstays a clean stop, and is killed. srun then reports 137.
LINGERER = """#!/bin/sh
"$REAL_PYTHON" "$@"
status=$?
[ "$status:$SLURM_PROCID" != 75:1 ] || { sleep 1; kill -KILL $$; }
exit $status
"""
SIGNALLED = {"USR1": [], "TERM": [], "USR1-srun": ["srun"]}


class Cluster:
    """Jobs by name. They are submitted from `home`, which has a copy of jobs/."""

    def __init__(self, folder, home):
        self.folder, self.home, self.jobs = folder, home, {}

    def call(self, *words, env=None):
        return subprocess.run(
            ["bash", SCRIPT, "run", self.folder, *words],
            cwd=self.home,
            env={**os.environ, **(env or {})},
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
    (home / "lingerer").write_text(LINGERER)
    (home / "lingerer").chmod(0o755)
    (home / "lingering.sh").write_text(f"{site}python=./lingerer\n")
    lingering = {"HPC_E4DVAR_SITE": str(home / "lingering.sh"), "REAL_PYTHON": sys.executable}
    submit("killed", *requeue, "killed", env=lingering | {"RING_SIGNAL": "SIGUSR1"})
    dirty_heap = {"MALLOC_PERTURB_": "1"}
    submit("srun", *nodes, "jobs/run.sbatch", "ring.toml", "-o", AWKWARD, env=dirty_heap)
    sweep = "--vary", "ensemble.size=4,6", "--seeds", "2", "-o", "sweep"
    submit("sweep", "--array", "1-2", "jobs/sweep.sbatch", "ring.toml", *sweep)
    submit("strong", *nodes, "jobs/strong.sbatch", "ring.toml", "-o", "strong")
    submit("weak", *nodes, "jobs/weak.sbatch", "ring.toml", "-o", "weak", env=mpirun)
    (home / "bad").mkdir()
    (home / "bad/summary.json").write_text('{"complete": false}')  # from an earlier stop
    submit("bad", "--ntasks", "1", "jobs/requeue.sbatch", "no.toml", "-o", "bad")
    hpc_e4dvar.run(home / "ring.toml", home / "reference")
    spread = "--nodes", "2", "--ntasks-per-node", "2"
    submit("per-node", *spread, "jobs/run.sbatch", "ring.toml", "-o", "per-node")
    write_program(home)
    submit_program(cluster, "direct", [])
    for name, (launcher, _) in NESTED.items():
        submit_program(cluster, f"nested-{name}", launcher, "--cpus-per-task", "2")


def write_program(home):
    (home / "template").mkdir()
    (home / "template/model.sh").write_text(PROGRAM)
    (home / "template/model.sh").chmod(0o755)
    with netCDF4.Dataset(home / "template/input.nc", "w") as file:
        file.createDimension("x", 2)
        file.createVariable("u", "f8", ("x",))[:] = [1, 2]
    (home / "seen.csv").write_text("step,index,value,error\n1,0,1.5,0.5\n2,0,1.5,0.5\n")
    model = {"name": "external", "template": "template", "variables": ["u"], "time_limit": 90}
    config = {
        "model": model | {"command": ["./model.sh", "{run}"]},
        "window": {"steps": 1},
        "ensemble": {"size": 4, "spread": 1.0},
        "observations": {"files": ["seen.csv"]},
    }
    write_config(home / "program.toml", config)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NOTES", os.devnull)
        hpc_e4dvar.run(home / "program.toml", home / "program")


def submit_program(cluster, name, launcher, *options):
    command = f"model.command={json.dumps([*launcher, './model.sh', '{run}'])}"
    words = "jobs/run.sbatch", "program.toml", "--resume", "-o", name, "--set", command
    notes = {"NOTES": str(cluster.home / f"{name}.notes")}
    cluster.submit(name, "--nodes", "2", "--ntasks", "2", *options, *words, env=notes)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    need_namespaces("a private Slurm", PROGRAMS)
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
    ("name", "cause"),
    [("stopped", "SIGUSR1"), ("requeue", "Slurm job's end"), ("killed", "task 1: Killed")],
)
def test_a_run_requeues_itself_until_it_is_done(cluster, name, cause):
    assert cause in cluster.completed(name)
    assert "Restarts=0" not in cluster.call("scontrol", "show", "job", cluster.jobs[name]).stdout
    summary = cluster.read(name, "summary.json")
    assert summary["complete"]
    assert summary["resumed_at"] > 0
    assert_same_bits(cluster.home / "reference", cluster.home / name)


def test_tasks_per_node_are_all_used(cluster):
    cluster.completed("per-node")
    assert cluster.read("per-node", "summary.json")["ranks"] == 4


@pytest.mark.parametrize("name", NESTED)
def test_a_nested_launcher_stays_on_the_node_of_its_rank(cluster, name):
    def noted(job):
        cluster.completed(job)
        lines = (cluster.home / f"{job}.notes").read_text().splitlines()
        return {tuple(line.split()) for line in lines}

    direct, size = noted("direct"), str(NESTED[name][1])
    assert {node for _, node, _ in direct} == {"node1", "node2"}
    assert noted(f"nested-{name}") == {(run, node, size) for run, node, _ in direct}
    assert_same_bits(cluster.home / "program", cluster.home / f"nested-{name}")


@pytest.mark.parametrize("name", SIGNALLED)
def test_a_signal_to_every_process_gives_a_clean_stop(cluster, name):
    (cluster.home / f"{name}.notes.hold").touch()
    submit_program(cluster, name, SIGNALLED[name])
    end = time.monotonic() + 200
    while not (cluster.home / f"{name}.notes.waiting").exists():
        assert time.monotonic() < end
        time.sleep(0.1)
    cluster.call("scancel", f"--signal={name[:4]}", cluster.jobs[name])
    _, log = cluster.outcome(name)
    job = cluster.call("scontrol", "show", "job", cluster.jobs[name]).stdout
    assert "ExitCode=75:0" in job, log
    assert "1 of 2 windows are saved" in log
    submit_program(cluster, name, SIGNALLED[name])
    cluster.completed(name)
    assert_same_bits(cluster.home / "program", cluster.home / name)
