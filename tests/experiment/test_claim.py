"""An output folder that the ranks do not share."""

import shlex

import pytest
from launching import MPIRUN, command, python
from offline import case
from restarting import ring, write_config

from hpc_e4dvar.studies.papers import paper_names

#: Each rank works in its own folder, as on nodes with local disks, and tries every command.
APART = """if True:
    import os, sys
    from mpi4py import MPI
    from hpc_e4dvar.cli.main import main
    from hpc_e4dvar.experiment import claim
    claim.PATIENCE = 0.2
    os.chdir(f"node{MPI.COMM_WORLD.rank}")
    for words in sys.argv[1:]:
        assert main([*words.split(), "-o", words.split()[0]]) == 2
"""
#: A rank of `scale`. On rank 1 the path leads to another disk.
ELSEWHERE = """if True:
    import sys
    from hpc_e4dvar.experiment import claim
    from hpc_e4dvar.parallel.launch import launched_rank
    from hpc_e4dvar.studies.scale.point import main
    claim.PATIENCE = 0.2
    sys.exit(main("node1" * launched_rank() + sys.argv[1]))
"""


def assert_untouched(path):
    assert {found.name for found in path.parent.iterdir()} == {".lock", path.name}
    assert path.read_text() == "earlier"


@pytest.mark.launched
def test_it_is_refused_before_anything_is_replaced(tmp_path):
    write_config(tmp_path / "ring.toml", ring())
    case(tmp_path)
    earlier = ("run/result.nc", "analyze/result.nc", "sweep/study.json", "reproduce/study.json")
    for path in [*(tmp_path / "node0" / name for name in earlier), tmp_path / "node1" / earlier[0]]:
        path.parent.mkdir(parents=True)
        path.write_text("earlier")
    commands = (
        "run ../ring.toml --overwrite",
        "analyze ../case.toml --overwrite",
        "sweep ../ring.toml --vary ensemble.size=4,6 --overwrite",
        f"reproduce {paper_names()[0]} --quick --overwrite",
    )
    done = python("-c", APART, *commands, ranks=2, cwd=tmp_path, limit=90)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("does not see the folder") == done.stderr.count("rank 1, on") == 4
    for name in earlier:
        assert_untouched(tmp_path / "node0" / name)


@pytest.mark.launched
def test_scale_asks_its_largest_launch_before_it_measures_or_replaces(tmp_path):
    (tmp_path / "node.py").write_text(ELSEWHERE)
    (tmp_path / "launch.sh").write_text('exec "$1" -n "$3" "$4" node.py "$7"')
    (tmp_path / "out").mkdir()
    (tmp_path / "out/study.json").write_text("earlier")
    launcher = shlex.join(["sh", "launch.sh", MPIRUN])
    words = "strong", "lorenz96", "--ranks", "1,2", "--launcher", launcher
    done = command("scale", *words, "-o", "out", "--overwrite", cwd=tmp_path, limit=90)
    assert done.returncode == 2
    assert done.stderr.count("does not see the folder") == done.stderr.count("rank 1, on") == 1
    assert_untouched(tmp_path / "out/study.json")
