"""Whole runs of the built-in models with members that span ranks, all in one launch."""

import json
from pathlib import Path

import pytest
from launching import assert_same_bits, python

import hpc_e4dvar
from hpc_e4dvar.models.lorenz96.model import Lorenz96
from hpc_e4dvar.models.soil import SoilGrid

FOUR_MEMBERS = {"ensemble.size": 4, "window.spin_up": 0, "window.steps": 2, "twin.every": 1}
CASES = {
    "lorenz96-large": {"model.size": 1501, "parameters.estimate": ["forcing"]},
    "soil-grid": {"model.columns": [5, 13], "parameters.estimate": ["ks"], "localization": None},
}
#: The ranks and ranks per member of a run's first window, and those with which it is resumed.
SPLITS = [((1, 1), (6, 3)), ((2, 2), (1, 1)), ((3, 3), (4, 2)), ((4, 4), (3, 1)), ((6, 2), (2, 2))]


def run(case, folder, windows, span=1, **options):
    keys = {"window.count": windows, "parallel.ranks_per_member": span}
    hpc_e4dvar.run(case, folder, overrides=FOUR_MEMBERS | CASES[case] | keys, **options)


def note_shapes(kind, shapes):
    advance = kind.advance

    def noted(self, states, *rest, **keywords):
        shapes.append((*states.shape, self.size))
        return advance(self, states, *rest, **keywords)

    kind.advance = noted


def on_sixteen_ranks(world):
    for case, kind in zip(CASES, (Lorenz96, SoilGrid), strict=True):
        note_shapes(kind, shapes := [])
        run(case, f"{case}-all", 2, span=4)
        Path(f"{case}-{world.rank}.json").write_text(json.dumps(shapes))
    for stage in (0, 1):
        number = [n for n, split in enumerate(SPLITS) for _ in range(split[stage][0])][world.rank]
        comm, span = world.Split(number), SPLITS[number][stage][1]
        for case in CASES:
            run(case, f"{case}-{number}", stage + 1, span, comm=comm, resume=bool(stage))
        world.Barrier()


@pytest.mark.long
@pytest.mark.launched
@pytest.mark.timeout(600)
def test_every_rank_forecasts_and_every_split_or_resumption_gives_the_same_bits(tmp_path):
    for case in CASES:
        run(case, tmp_path / case, 2)
    done = python("-m", "mpi4py", __file__, ranks=16, cwd=tmp_path, limit=400)
    assert done.returncode == 0, done.stderr
    for case in CASES:
        for name in "all", *range(len(SPLITS)):
            assert_same_bits(tmp_path / case, tmp_path / f"{case}-{name}")
        for rank in range(16):
            shapes = json.loads((tmp_path / f"{case}-{rank}.json").read_text())
            assert any(members for members, _, _ in shapes)
            assert all(0.2 < rows / size < 0.3 for _, rows, size in shapes)


if __name__ == "__main__":
    from mpi4py import MPI

    on_sixteen_ranks(MPI.COMM_WORLD)
