"""Tables that are read in shares, cut anywhere, give exactly what one rank makes of them."""

import gzip
from functools import partial

import numpy as np
import pytest
from messy_tables import GRID, Maker
from one_rank import assert_as_one_rank, divide
from threaded import on_ranks

from hpc_e4dvar.config.sections import ObservationsSection
from hpc_e4dvar.formats import contents, readers, shares


def messy(folder, seed):
    """The keys for one to three files, of which the later repeat some of the first."""
    maker, files = Maker(seed), []
    for number in range(maker.random.choice([1, 1, 2, 3])):
        files.append(folder / f"{number}.csv")
        data = maker.saved()
        files[-1].write_bytes(gzip.compress(data) if maker.maybe(0.05) else data)
        maker.columns["error"] = maker.cells(["1", "2"], "1.00000001")
    return ObservationsSection(files=files, **maker.keys)


@pytest.mark.parametrize(
    "seeds",
    [
        pytest.param(range(16), marks=pytest.mark.slow),
        pytest.param(range(16, 160), marks=[pytest.mark.slow, pytest.mark.long]),
    ],
    ids=["few", "many"],
)
def test_messy_tables_give_the_result_of_one_rank(tmp_path, monkeypatch, seeds):
    divided, errors = divide(monkeypatch), 0
    for seed in seeds:
        print("seed", seed)
        errors += isinstance(assert_as_one_rank(messy(tmp_path, seed), 2 + seed % 4)[0], str)
    assert 0.1 < errors / len(seeds) < 0.5
    assert divided[True] > 0.6 * len(seeds)
    assert divided[False] > 0.2 * len(seeds)


def table(path, header, rows):
    path.write_text("\n".join([header, *rows, ""]))
    return path


@pytest.mark.parametrize(
    ("usual", "last", "step", "value"),
    [
        ("03/04/2024;1.250", "03/20/2024;1.000,5", 3, 1250.0),
        ("04/03/2024;1.250", "20/03/2024;0.5", 3, 1.25),
    ],
)
def test_the_last_row_settles_how_every_share_is_read(
    tmp_path, monkeypatch, usual, last, step, value
):
    divided = divide(monkeypatch)
    rows = [f"{own};{index};1" for index, own in enumerate([usual] * 40 + [last])]
    path = table(tmp_path / "o.csv", "time;value;index;error", rows)
    mine = assert_as_one_rank(ObservationsSection(files=[path]), 4)[1][0]
    assert divided == {True: 1}
    assert (mine.step[:40] == step).all()
    assert (mine.value[:40] == value).all()
    assert mine.line.tolist() == list(range(2, 43))


def test_shares_that_ask_different_questions_all_give_up():
    def read(rank):
        if rank == 1:
            return shares.anywhere(True)
        return shares.anywhere(False)

    assert on_ranks(3, lambda world: shares.in_shares(world, partial(read, 0))) == [False] * 3
    assert on_ranks(3, lambda w: shares.in_shares(w, partial(read, w.rank))) == [None] * 3


def test_small_files_are_shared_out_and_the_first_fault_is_raised(tmp_path, monkeypatch):
    header = "step,index,value,error"
    paths = [table(tmp_path / f"{n}.csv", header, [f"1,{n},280,1"] * 2) for n in range(6)]
    keys = ObservationsSection(files=paths)
    read = on_ranks(3, lambda w: readers.read_shares(w, keys, GRID, lambda number, _: number)[1])
    assert [len(own) for own in read] == [2, 2, 2]
    assert sorted(np.ravel(read)) == list(range(6))
    table(paths[2], header, ["1,1,two,1"])
    table(paths[4], header, ["1,1,four,1"] * 9)
    assert "2.csv, line 2, column 'value': 'two'" in assert_as_one_rank(keys, 3)[0]
    monkeypatch.setattr(contents, "MAX_OBSERVATIONS", 3)
    assert "1.csv: 4 observations are more than the limit" in assert_as_one_rank(keys, 3)[0]
