"""Results are written once, in batches, and no result that has its name is ever changed."""

import errno
import os
import shutil
from collections import Counter

import numpy as np
import pytest
from launching import assert_same_bits, load
from numpy.testing import assert_allclose, assert_array_equal
from restarting import ring
from setups import write_table

from hpc_e4dvar import InputError, RunError, StoppedEarly, run
from hpc_e4dvar.cycle.loop import Cycle
from hpc_e4dvar.storage.shared import SharedFile

pytestmark = pytest.mark.slow
FILES = ("result.nc", "observations.nc")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return run(ring(), tmp_path_factory.mktemp("whole")).directory


@pytest.fixture
def written(monkeypatch):
    """How many values have been written to each variable."""
    counts, put = Counter(), SharedFile.put

    def counting(file, name, first, values):
        counts[name] += values.size
        put(file, name, first, values)

    monkeypatch.setattr(SharedFile, "put", counting)
    return counts


@pytest.mark.parametrize("every", [0, 2])
def test_each_value_is_written_once(tmp_path, written, every):
    keys = ring(window={"shift": 1, "count": 9}, output={"checkpoint_every": every, "every": 3})
    run(keys, tmp_path)
    result, observations = load(tmp_path), load(tmp_path, "observations.nc")
    states = [name for name in result if name.startswith("state_")]
    assert {"state_modes", "state_window_start", "state_truth"} < set(states)
    assert {name: written[name] for name in states} == {name: result[name].size for name in states}
    assert written["value"] == observations.value.size > 0
    assert [(tmp_path / name).stat().st_nlink for name in FILES] == [2 if every else 1] * 2


def test_a_resumed_run_carries_on_in_its_files(whole, tmp_path, written):
    with pytest.raises(StoppedEarly):
        run(ring(), tmp_path, time_limit=1e-6)
    assert_array_equal(load(tmp_path).state_analysis, load(whole).state_analysis[:3])
    written.clear()
    run(ring(), tmp_path, resume=True)
    assert written["state_analysis"] == load(whole).state_analysis[3:].size
    assert_same_bits(whole, tmp_path)


def test_extending_a_run_needs_no_results_and_changes_none_that_were_moved(whole, tmp_path):
    run(ring(window={"count": 4}), out := tmp_path / "out")
    kept = (out / "result.nc").rename(tmp_path / "kept.nc")
    (out / "observations.nc").unlink()
    before = kept.read_bytes()
    run(ring(), out, resume=True)
    assert kept.read_bytes() == before
    assert_same_bits(whole, out)


def test_a_file_system_with_no_hard_links_gets_copies(whole, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    monkeypatch.setattr(os, "link", refuse)
    run(ring(), tmp_path)
    assert_same_bits(whole, tmp_path)


def test_records_that_are_cut_short_are_refused(whole, tmp_path):
    out = shutil.copytree(whole, tmp_path / "out")
    shutil.rmtree(out / "checkpoint" / "window-000000")
    os.truncate(out / "checkpoint" / "journal" / "result.nc", 3000)
    with pytest.raises(InputError, match=r"journal/result\.nc is cut short"):
        run(ring(window={"count": 7}), out, resume=True)
    assert_same_bits(whole, out)


def test_a_run_too_long_for_any_disk_goes_on_until_it_is_stopped(tmp_path):
    large = {"size": 5000}
    whole = run(ring(model=large, window={"count": 4}), tmp_path / "whole").directory
    for _ in range(4):
        with pytest.raises(StoppedEarly):
            run(ring(model=large, window={"count": 10**9}), tmp_path, time_limit=1e-6, resume=True)
    assert_same_bits(whole, tmp_path)


def test_a_failure_leaves_the_windows_that_were_waiting(whole, tmp_path, monkeypatch):
    def failing(cycle, window, folder, run=Cycle.run):
        if window.number == 4:
            raise RunError("broken")
        return run(cycle, window, folder)

    monkeypatch.setattr(Cycle, "run", failing)
    with pytest.raises(RunError, match="broken"):
        run(ring(), tmp_path)
    assert_array_equal(load(tmp_path).state_analysis, load(whole).state_analysis[:9])
    assert_array_equal(load(tmp_path).rmse_free, load(whole).rmse_free[:4])
    assert not (tmp_path / "summary.json").exists()


def test_intervals_may_first_come_with_later_observations(tmp_path):
    write_table(tmp_path / "a.csv", "step,index,value,error", [(1, 2, 0.3, 0.2)])
    header = "start,end,statistic,index,value,error"
    write_table(tmp_path / "b.csv", header, [(5, 7, "mean", 1, 0.1, 0.2)])
    early, late = tmp_path / "a.csv", tmp_path / "b.csv"
    run(ring(observations={"files": [early]}, window={"count": 2}), out := tmp_path / "out")
    for count in (4, 5):
        keys = ring(observations={"files": [early, late]}, window={"count": count})
        with pytest.warns(RuntimeWarning) if count == 4 else np.errstate():
            assert run(keys, out, resume=True).summary["resumed_at"] == 2 * count - 6
    assert_array_equal(load(out, "observations.nc").start, [np.nan, 5])
    assert_same_bits(run(keys, tmp_path / "whole").directory, out)


def test_scores_are_those_of_the_stored_values_whatever_the_batches(tmp_path):
    keys = ring(model={"size": 700}, observations={"background_check": 1.5}, window={"count": 5})
    keys["twin"] = {"error": 0.1, "initial_error": 0.1, "stride": 3}
    run(keys, tmp_path / "one")
    run(keys, tmp_path / "each", overrides={"output.checkpoint_every": 1})
    assert_same_bits(tmp_path / "one", tmp_path / "each")
    result, table = load(tmp_path / "one"), load(tmp_path / "one", "observations.nc")
    squares = {
        name: ((result[f"state_{name}"] - result.state_truth) ** 2).values.mean(axis=1)
        for name in ("free", "analysis")
    }
    assert_allclose(result.rmse_window_end, squares["analysis"][2::2] ** 0.5, rtol=1e-13)
    assert_allclose(result.rms_spread**2, (result.state_spread[2::2] ** 2).values.mean(axis=1))
    later = {name: values[1:].reshape(5, 2).sum(axis=1) for name, values in squares.items()}
    assert_allclose(result.error_ratio, later["analysis"] / later["free"], rtol=1e-13)
    assert len(np.unique(table.fate)) == 2
    for window in range(5):
        own = table.isel(observation=table.window == window)
        misses = ((own.value - own.background) ** 2).values
        used = own.fate.values == 0
        assert_allclose(result.fit_assimilated_background[window], misses[used].mean() ** 0.5)
        expected = np.sum(1 + (own.spread / own.error) ** 2)
        assert_allclose(result.innovation_ratio[window], np.sum(misses / own.error**2) / expected)
