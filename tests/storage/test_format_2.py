"""Every release opens and resumes tests/format_2, two windows on a curved grid with land."""

import shutil

import numpy as np
import pytest
from launching import TESTS, load
from numpy.testing import assert_allclose, assert_array_equal

from hpc_e4dvar import read_ensemble, run
from hpc_e4dvar.report import write_report

STORED = TESTS / "format_2" / "run"
pytestmark = pytest.mark.filterwarnings("ignore:Release .* began this run")


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(STORED.parent)
    return shutil.copytree(STORED, tmp_path / "run")


def test_the_results_open():
    result, observations = load(STORED), load(STORED, "observations.nc")
    assert result.format_version == observations.format_version == 2
    assert_array_equal(result.temp_truth[0], [[1, 2, 4], [3, 5, np.nan]])
    assert_array_equal(result.temp_truth.longitude[0], [179, -180, -179])
    assert_array_equal(observations.latitude, result.latitude.values.take(observations["index"]))
    members = read_ensemble(STORED).values[:, -1]
    assert_allclose(members.mean(axis=0), result.temp_analysis[-1].values.ravel())


@pytest.mark.slow
@pytest.mark.parametrize("window", [1, 2])
def test_it_resumes_from_either_checkpoint_with_what_lay_on_land(out, window):
    if window == 1:
        shutil.rmtree(out / "checkpoint" / "window-000002")
    summary = run(out, out, overrides={"window.count": 3}, resume=True).summary
    assert (summary["resumed_at"], summary["windows"]) == (window, 3)
    old, new, step = load(STORED), load(out), 2 * window
    for name in ("analysis", "background", "spread", "free", "truth"):
        assert_array_equal(new[f"temp_{name}"][: step + 1], old[f"temp_{name}"][: step + 1])
    for before, after in (("analysis", "background"), ("free", "free"), ("truth", "truth")):
        sea = old[f"temp_{before}"][step].values.flat[:5]
        expected = 0.8 * sea + 0.2 * np.roll(sea, 1) + step
        assert_allclose(new[f"temp_{after}"][step + 1].values.flat[:5], expected)
    taken = 5 * (step + 1)
    old, new = (load(folder, "observations.nc") for folder in (STORED, out))
    assert_array_equal(new.analysis[:taken], old.analysis[:taken])


@pytest.mark.long
@pytest.mark.parametrize("version", [1, 2])
def test_stored_runs_are_reported(version, tmp_path):
    write_report(TESTS / f"format_{version}" / "run", tmp_path)
    assert {"state-1", "errors", "observations"} <= {path.stem for path in tmp_path.glob("*.png")}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["external", "bmi", "replay"])
def test_hidden_state_and_open_sums_resume(tmp_path, name):
    folder = shutil.copytree(STORED.with_name("coupled"), tmp_path / "coupled")
    config, longer = folder / f"{name}.toml", {"window.count": 4}
    assert run(config, folder / name, overrides=longer, resume=True).summary["resumed_at"] == 2
    free = [0, 2]
    for _ in range(4):
        free.append(free[-1] / 2 + free[-2])
    assert_allclose(load(folder / name).x_free[:, 1], free[1:])
    assert_allclose(load(folder / name, "observations.nc").free[1], sum(free[2:]))
    whole = run(config, tmp_path / "whole", overrides=longer).directory
    assert_allclose(load(folder / name).x_analysis, load(whole).x_analysis)
