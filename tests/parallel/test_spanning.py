"""Members that span ranks. What needs several ranks is in spanning_cases.py."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launching import assert_same_bits, command, python

import hpc_e4dvar
from hpc_e4dvar import InputError
from hpc_e4dvar.coupling.spanning import Order
from hpc_e4dvar.experiment.load import load_config
from hpc_e4dvar.parallel.layout import Holding, RowLayout, compact
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.studies.scale.command import configurations

CASES = Path(__file__).with_name("spanning_cases.py")
KEY = "parallel.ranks_per_member"
PLAIN = """
window = { steps = 2, count = 2 }
ensemble = { size = 4, spread = 0.1 }
twin = { error = 0.05, stride = 7 }
model = { name = "toys.spread:Spread" }
"""


def launch(folder, ranks, *cases):
    return python("-m", "mpi4py", CASES, folder, *cases, ranks=ranks, limit=400)


@pytest.mark.long
@pytest.mark.launched
@pytest.mark.parametrize(("ranks", "case"), [(4, "same_bits"), (16, "no_whole_member")])
def test_teams_give_the_bits_of_one_rank_and_hold_no_whole_member(tmp_path, ranks, case):
    done = launch(tmp_path, ranks, case)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.launched
def test_a_team_of_two_and_last_a_rank_that_leaves_its_partner_waiting(tmp_path):
    cases = "refusals", "fringe", "damaged", "observed", "checked", "discord", "salvaged", "hang"
    done = launch(tmp_path, 2, *cases)
    assert done.returncode
    assert "Traceback" not in done.stderr, done.stderr
    assert "error: the model failed for the batch from member 0" in done.stderr
    assert "too late" in done.stderr
    assert "As after a kill" in done.stderr
    assert "--resume goes on from the checkpoint of window 2." in done.stderr
    assert "STOP" not in done.stderr


@pytest.mark.slow
@pytest.mark.launched
def test_two_teams_must_agree_and_salvage_together(tmp_path):
    done = launch(tmp_path, 4, "discord", "salvaged")
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_shuffled_rows_in_a_plain_process_give_the_bits_of_a_model_without_comm(tmp_path):
    (config := tmp_path / "config.toml").write_text(PLAIN)
    for name in "Spread", "Whole":
        done = command(
            "run", config, "-o", tmp_path / name, "--set", f"model.name=toys.spread:{name}"
        )
        assert done.returncode == 0, done.stderr
    assert_same_bits(tmp_path / "Spread", tmp_path / "Whole")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (
            {"model.name": "external"},
            "Python models that take `comm`, and model.name is 'external'",
        ),
        ({"model.name": "bmi"}, "model.name is 'bmi'"),
        ({"model.name": "builtins:object"}, "object takes no `comm`"),
        ({"method.name": "4dvar", "ensemble.inflation": 1}, "method '4dvar' runs its adjoint"),
    ],
)
def test_what_cannot_span_ranks_is_refused_by_name(keys, words):
    with pytest.raises(InputError, match=f"{KEY}: .*{words}"):
        load_config("lorenz96", {KEY: 2} | keys)


@pytest.mark.slow
def test_run_scale_and_sweep_refuse_ranks_that_make_no_teams(tmp_path):
    with pytest.raises(InputError, match=f"{KEY}: 2 does not divide the number of ranks, 1"):
        hpc_e4dvar.run("lorenz96", tmp_path / "run", overrides={KEY: 2})
    with pytest.raises(InputError, match="2 does not divide the number of ranks, 3"):
        configurations("strong", "lorenz96", {KEY: 2}, [2, 3], None)
    words = "--set", f"{KEY}=2", "--vary", "ensemble.size=40,50", "-o", tmp_path / "sweep"
    done = command("sweep", "lorenz96", *words)
    assert done.returncode == 2
    assert "a sweep makes each of its runs on one rank" in done.stderr


@given(st.lists(st.integers(0, 3000), min_size=1, max_size=9).filter(any))
def test_row_edges_follow_the_model_in_whole_blocks_and_leave_no_owner_empty(counts):
    starts, size = np.cumsum([0, *counts[:-1]]), sum(counts)
    layout = RowLayout(size, len(counts), 0, starts=starts.tolist())
    widths = np.diff(layout.edges)
    assert (layout.edges[0], layout.edges[-1]) == (0, size)
    assert widths[: layout.owners].min() > 0
    assert not widths[layout.owners :].any()
    assert not (layout.edges[: layout.owners] % layout.block).any()
    if min(counts) >= 2 * layout.block:
        assert np.abs(layout.edges[:-1] - starts).max() <= layout.block / 2


@given(st.sets(st.integers(0, 11)), st.integers(0, 2), st.integers(0, 14), st.integers(0, 14))
def test_a_holding_finds_its_rows_as_a_list_would(rows, shared, first, length):
    holding = Holding(World(), compact(np.array(sorted(rows), int)), 12, 12 + shared)
    held = [*sorted(rows), *range(12, 12 + shared)]
    assert [holding.number(place) for place in range(holding.width)] == held
    inside = [row for row in held if first <= row < first + length]
    assert held[holding.within(slice(first, first + length))] == inside
    places = [held.index(row) if row in held else -1 for row in range(14)]
    assert holding.places(np.arange(14)).tolist() == places


@pytest.mark.parametrize("rows", [slice(0, 7), slice(-7, None), [0, 1, 2, 3, 4, 6]])
def test_rows_out_of_range_are_refused_and_not_cut_short(rows):
    with pytest.raises(InputError, match=r"`rows` .* out of the range 0 to 5"):
        Order(rows, 6, 1)
