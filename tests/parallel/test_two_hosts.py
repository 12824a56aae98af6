"""A run across two hosts, which are network namespaces joined by one cable."""

import json

import numpy as np
import pytest
from launching import MPIRUN, TESTS, assert_same_bits, need_namespaces, python
from restarting import write_config
from setups import write_table

import hpc_e4dvar

pytestmark = pytest.mark.long

LAUNCHER = "bash", TESTS / "parallel/two_hosts.sh", MPIRUN, 2
SIZE, STEPS = 4000, 6
#: The network that MPICH uses, and further arguments of `run`.
VARIANTS = {
    "ucx": ("ucx", []),
    "ofi": ("ofi", []),
    "spanning": ("ucx", ["--set", "parallel.ranks_per_member=2"]),
}
#: The command line, after which each rank notes its neighbours and the memory that it shares.
RANK = """if True:
    import json, os, socket, sys
    from pathlib import Path
    from hpc_e4dvar.cli.main import main
    # A core for each host, so that the ranks know that they are crowded, and nap as they wait.
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [cores[0 if socket.gethostname() == "host1" else -1]])
    assert main(sys.argv[1:]) == 0
    from mpi4py import MPI
    world = MPI.COMM_WORLD
    maps = [line.split() for line in Path("/proc/self/maps").read_text().splitlines()]
    facts = {
        "host": socket.gethostname(),
        "neighbours": world.Split_type(MPI.COMM_TYPE_SHARED).allgather(world.rank),
        "spaces": [os.readlink(f"/proc/self/ns/{kind}") for kind in ("net", "ipc", "pid")],
        # Each mapping's device and inode. Those of System V count within an IPC namespace.
        "memory": [" ".join(m[3:5]) for m in maps if m[1] == "rw-s" and "SYSV" not in m[5]],
    }
    Path(f"rank{world.rank}.json").write_text(json.dumps(facts))
"""


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """A localised Lorenz-96 case with a shuffled table. One rank's results are beside it."""
    need_namespaces("a pair of test hosts")
    folder, random = tmp_path_factory.mktemp("case"), np.random.default_rng(2)
    rows = [
        (step, index, round(random.normal(2.3, 3.6), 3), 4.0)
        for step in random.permutation(STEPS) + 1
        for index in random.choice(SIZE, 500, replace=False)
    ]
    keys = {
        "model": {"name": "lorenz96", "size": SIZE},
        "window": {"steps": 2},
        "ensemble": {"size": 16, "spread": 1.0},
        "localization": {"radius": 20},
        "observations": {"files": ["seen.csv"]},
    }
    write_table(folder / "seen.csv", "step,index,value,error", rows)
    path = write_config(folder / "case.toml", keys)
    alone = hpc_e4dvar.run(path, folder / "alone").summary
    assert alone["observations"] == {"assimilated": len(rows)}
    assert alone["fit"]["assimilated"]["analysis"] < alone["fit"]["assimilated"]["background"]
    return path


def assert_same_bits_apart(case, folder, network, words):
    """Run `case` in `folder`, on two hosts that must turn out to share no memory."""
    words = "-c", RANK, "run", case, "-o", "out", *words
    env = {"MPICH_CH4_NETMOD": network}
    done = python(*words, launcher=LAUNCHER, cwd=folder, env=env, limit=120)
    assert done.returncode == 0, done.stdout + done.stderr
    assert_same_bits(case.parent / "alone", folder / "out")

    ranks = [json.loads((folder / f"rank{rank}.json").read_text()) for rank in range(4)]
    assert [own["host"] for own in ranks] == ["host1", "host1", "host2", "host2"]
    assert [own["neighbours"] for own in ranks] == [[0, 1], [0, 1], [2, 3], [2, 3]]
    assert set(ranks[0]["spaces"]).isdisjoint(ranks[2]["spaces"])
    memory = [set(own["memory"]) for own in ranks]
    assert memory[0] & memory[1], "ranks on one host do share memory"
    assert not (memory[0] | memory[1]) & (memory[2] | memory[3])


@pytest.mark.parametrize(("network", "words"), VARIANTS.values(), ids=VARIANTS)
def test_messages_cross_the_cable_and_give_the_bits_of_one_rank(case, tmp_path, network, words):
    assert_same_bits_apart(case, tmp_path, network, words)
    # bytes_sent is the busiest rank's. A host has two ranks, and two of each one's three partners
    # are across the cable, so with even traffic it sends 4/3 of that. Members that span ranks make
    # it less even.
    sent = json.loads((tmp_path / "out/summary.json").read_text())["bytes_sent"]
    assert sent > 10**6, "enough to dwarf what starts the ranks"
    for host in ("host1", "host2"):
        crossed = int((tmp_path / f"{host}.bytes").read_text())
        assert 0.8 * sent < crossed < 2.2 * sent


def test_one_member_can_span_both_hosts(case, tmp_path):
    assert_same_bits_apart(case, tmp_path, "ofi", ["--set", "parallel.ranks_per_member=4"])
