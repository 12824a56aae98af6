"""Tables that are read in shares, cut anywhere, give exactly what one rank makes of them."""

import gzip
import random
from collections import Counter
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from messy_tables import CLOCK, GRID, Maker
from threaded import on_ranks

from hpc_e4dvar.config.sections import ObservationsSection
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment import setup
from hpc_e4dvar.formats import readers, shares
from hpc_e4dvar.formats.text import numerals
from hpc_e4dvar.observations.located import joined
from hpc_e4dvar.observations.table_supply import TableSupply
from hpc_e4dvar.parallel.layout import RowLayout
from hpc_e4dvar.parallel.world import World

MODEL = SimpleNamespace(grid=GRID, clock=CLOCK, tables=list, observer=None)


@pytest.fixture
def divided(monkeypatch):
    """Cut even small files, at uneven places. Counts those that were `True`ly read in shares."""
    counts = Counter()

    def cuts(size, ranks):
        own = random.Random(size)
        inner = [int(size * (rank + own.uniform(-0.4, 0.4)) / ranks) for rank in range(1, ranks)]
        return np.array([0, *inner, size])

    def in_shares(world, read):
        found = shares.in_shares(world, read)
        counts[found is not None] += world.is_root
        return found

    monkeypatch.setattr(readers, "SMALLEST_SHARED", 0)
    monkeypatch.setattr(readers, "SMALLEST_SHARE", 1)
    monkeypatch.setattr(readers, "in_shares", in_shares)
    monkeypatch.setattr(shares, "even_shares", cuts)
    monkeypatch.setattr(numerals, "_SAMPLE_ROWS", 5)
    return counts


def supplied(keys, world):
    """The facts that all ranks share, this rank's lists of observations, and its warnings."""
    rows = RowLayout(GRID.size, world.size, world.rank, 8)
    try:
        supply = TableSupply(world, rows, partial(setup._read, world, keys, MODEL), keys, GRID, "")
        supply.review_end(1)
        supply.close_at(29)
    except InputError as error:
        return str(error), [], []
    span = range(40)
    facts = [supply.sources, supply.last_step, supply.has_intervals]
    facts += [
        ask(span, withheld=w) for ask in (supply.steps, supply.spanned) for w in (True, False)
    ]
    lists = [supply.take(span), supply.unused()]
    if supply.has_intervals:
        long = supply.open_between(40, 0)
        lists.append(long.take(np.argsort(getattr(long, "anchor", long.index) // 8, kind="stable")))
    return facts, lists, supply.warnings


def columns(located):
    """Groups are numbered as they first appear, since only their members count."""
    found = dict(vars(located))
    if "group" in found:
        first = {-1: -1}
        found["group"] = np.array([first.setdefault(n, len(first)) for n in found["group"]], int)
    return found


def assert_as_one_rank(keys, ranks):
    """Returns the facts or the error, the lists of observations, and the warnings."""
    facts, lists, warnings = expected = supplied(keys, World())
    found = on_ranks(ranks, partial(supplied, keys))
    assert [own[0] for own in found] == [facts] * ranks
    assert found[0][2] == warnings
    for number, whole in enumerate(lists):
        parts = [own[1][number] for own in found if own[1][number] is not None]
        assert {tuple(part.widths()) for part in parts} == {tuple(whole.widths())}
        together = columns(joined(parts))
        for name, column in columns(whole).items():
            if not (name in ("group", "anchor") and number == 1):
                np.testing.assert_array_equal(together[name], column, err_msg=name, strict=True)
    return expected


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
        pytest.param(range(40), marks=pytest.mark.slow),
        pytest.param(range(40, 240), marks=[pytest.mark.slow, pytest.mark.long]),
    ],
    ids=["few", "many"],
)
def test_messy_tables_give_the_result_of_one_rank(tmp_path, divided, seeds):
    errors = 0
    for seed in seeds:
        print("seed", seed)
        errors += isinstance(assert_as_one_rank(messy(tmp_path, seed), 2 + seed % 4)[0], str)
    assert 0.1 < errors / len(seeds) < 0.5
    assert divided[True] > 0.6 * len(seeds)
    assert divided[False] > 0.2 * len(seeds)
