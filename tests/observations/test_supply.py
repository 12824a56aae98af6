"""A twin's observations, and a large table under a real launcher."""

import json

import numpy as np
import pandas as pd
import pytest
from launching import assert_same_bits, command

from hpc_e4dvar.config.sections import TwinSection
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis, Variable
from hpc_e4dvar.observations.supply import TwinSupply
from hpc_e4dvar.parallel.layout import RowLayout
from hpc_e4dvar.parallel.streams import Purpose, stream

CASE = """\
[model]
name = "lorenz96"
size = 2000
[ensemble]
size = 6
spread = 1.0
[window]
steps = 2
count = 2
[observations]
files = ["table.csv", "few.csv"]
"""


@pytest.mark.parametrize(("ranks", "rank"), [(1, 0), (2, 1), (5, 4)])
def test_a_twin_draws_by_step_and_block_whatever_came_before(ranks, rank):
    grid, rows = Grid([Variable("x", [Axis("i", np.arange(20.0))])]), RowLayout(20, ranks, rank, 8)
    supply = TwinSupply(TwinSection(error=2.0, stride=3, every=2), 7, grid, rows)
    for span in (range(5), range(5, 6), range(5, 9), range(9, 13)):
        expected = []
        for block in rows.blocks():
            index = [row for row in range(block.start, block.stop) if row % 3 == 0]
            for step in span[span.start % 2 :: 2]:
                random = stream(7, Purpose.TWIN_OBSERVATIONS, step, block.start // 8)
                noise = 2 * random.standard_normal(len(index))
                expected += [(step, row, row + own) for row, own in zip(index, noise, strict=True)]
        found = supply.take(span)
        supply.take(range(40))
        supply.measure(found, found.index.astype(float))
        assert list(zip(found.step, found.index, found.value, strict=True)) == expected
        assert not found.fate.any()
        found.fate[:] = 5


@pytest.mark.launched
@pytest.mark.slow
def test_a_large_table_gives_the_files_and_the_error_of_one_rank(tmp_path):
    random, count = np.random.default_rng(0), 30_000
    columns = {"step": random.integers(6, size=count), "index": random.integers(2010, size=count)}
    table = pd.DataFrame(columns | {"value": random.integers(9, size=count) / 2, "error": 4.5})
    table.to_csv(tmp_path / "table.csv", index=False, sep=";", decimal=",")
    table[:50].to_csv(tmp_path / "few.csv", index=False)
    (tmp_path / "case.toml").write_text(CASE)
    fates = []
    for ranks in (None, 3):
        done = command("run", "case.toml", "-o", f"on-{ranks}", ranks=ranks, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        fates.append(
            json.loads((tmp_path / f"on-{ranks}/summary.json").read_text())["observations"]
        )
    assert_same_bits(tmp_path / "on-None", tmp_path / "on-3")
    assert fates[0] == fates[1]
    assert fates[0]["duplicate"] > 1000

    lines = (tmp_path / "table.csv").read_text().split("\n")
    lines[15_000], lines[29_000] = "1;1;two;1", "1;1;three;1"
    (tmp_path / "table.csv").write_text("\n".join(lines))
    done = command("run", "case.toml", "-o", "bad", ranks=3, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.count("error:") == 1
    assert "table.csv, line 15001, column 'value': 'two' is not a number" in done.stderr
