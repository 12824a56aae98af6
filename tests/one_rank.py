"""Comparing the observations that several ranks read with those of one rank."""

import random
from collections import Counter
from functools import partial
from types import SimpleNamespace

import numpy as np
from messy_tables import CLOCK, GRID
from threaded import on_ranks

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment import setup
from hpc_e4dvar.formats import readers, shares
from hpc_e4dvar.formats.text import numerals
from hpc_e4dvar.observations.located import joined
from hpc_e4dvar.observations.table_supply import TableSupply
from hpc_e4dvar.parallel.layout import RowLayout
from hpc_e4dvar.parallel.world import World

MODEL = SimpleNamespace(grid=GRID, clock=CLOCK, tables=list, observer=None)


def divide(monkeypatch):
    """Cut even small files, at uneven places. Counts files by whether shares were read."""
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
        parts = [own[1][number] for own in found]
        assert {tuple(part.widths()) for part in parts} == {tuple(whole.widths())}
        together = columns(joined(parts))
        for name, column in columns(whole).items():
            if not (name in ("group", "anchor") and number == 1):
                np.testing.assert_array_equal(together[name], column, err_msg=name, strict=True)
    return expected
