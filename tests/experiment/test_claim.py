"""An output folder that the ranks do not share."""

import pytest
from launching import python
from offline import case
from restarting import ring, write_config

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


@pytest.mark.launched
def test_it_is_refused_before_anything_is_replaced(tmp_path):
    write_config(tmp_path / "ring.toml", ring())
    case(tmp_path)
    for name in ("node0/run", "node0/analyze", "node1/run"):
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / "result.nc").write_text("earlier")
    commands = (
        "run ../ring.toml --overwrite",
        "analyze ../case.toml --overwrite",
        "sweep ../ring.toml --vary ensemble.size=4,6",
    )
    done = python("-c", APART, *commands, ranks=2, cwd=tmp_path, limit=90)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("does not see the folder") == done.stderr.count("rank 1, on") == 3
    for folder in (tmp_path / "node0/run", tmp_path / "node0/analyze"):
        assert {path.name for path in folder.iterdir()} == {".lock", "result.nc"}
        assert (folder / "result.nc").read_text() == "earlier"
