"""Every release opens and resumes tests/format_1, a run of two windows that is never remade."""

import json
import shutil

import numpy as np
import pytest
from launching import TESTS, load
from numpy.testing import assert_allclose, assert_array_equal

from hpc_e4dvar import InputError, read_ensemble, read_modes, run

STORED = TESTS / "format_1" / "run"
pytestmark = pytest.mark.filterwarnings("ignore:Release .* began this run")


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(STORED.parent)
    return shutil.copytree(STORED, tmp_path / "run")


def test_the_results_open():
    result, observations = load(STORED), load(STORED, "observations.nc")
    assert result.format_version == observations.format_version == 1
    assert_array_equal(result.state_truth[0], [1, 2, 4, 3])
    assert observations.sizes["observation"] == 20
    assert_allclose(read_ensemble(STORED).values[:, -1].mean(axis=0), result.state_analysis[-1])
    modes = read_modes(STORED).values
    assert_allclose(np.square(modes).sum(axis=(1, 2)), 1)


@pytest.mark.slow
@pytest.mark.parametrize("window", [1, 2])
def test_it_resumes_from_either_checkpoint(out, window):
    if window == 1:
        shutil.rmtree(out / "checkpoint" / "window-000002")
    summary = run(out, out, overrides={"window.count": 4}, resume=True).summary
    assert (summary["resumed_at"], summary["windows"]) == (window, 4)
    old, new, step = load(STORED), load(out), 2 * window
    for name in ("analysis", "background", "spread", "free", "truth"):
        assert_array_equal(new[f"state_{name}"][: step + 1], old[f"state_{name}"][: step + 1])
    assert_array_equal(new.eigenvalues[:window], old.eigenvalues[:window])
    for before, after in (("analysis", "background"), ("free", "free"), ("truth", "truth")):
        state = old[f"state_{before}"][step].values
        assert_allclose(new[f"state_{after}"][step + 1], 0.8 * state + 0.2 * np.roll(state, 1))
    taken = 4 * (step + 1)
    old, new = (load(folder, "observations.nc") for folder in (STORED, out))
    assert_array_equal(new.analysis[:taken], old.analysis[:taken])


def test_a_run_that_left_energy_to_its_default_resumes_with_every_mode(out):
    with pytest.warns(RuntimeWarning, match="The rest keep every mode"):
        run(out, out, overrides={"window.count": 3, "method.energy": None}, resume=True)
    assert load(out).n_modes[-1] == 4


def test_the_finished_run_needs_nothing_more(out):
    summary = run(out, out, resume=True).summary
    assert summary["complete"]
    assert summary["rmse"] == pytest.approx(
        json.loads((STORED / "summary.json").read_text())["rmse"]
    )


@pytest.mark.parametrize("name", ["checkpoint/window-000002/manifest.json", "summary.json"])
def test_a_later_format_is_refused(out, name):
    text = json.dumps(json.loads((out / name).read_text()) | {"format_version": 99})
    (out / name).write_text(text)
    with pytest.raises(InputError, match=f"{name} has format version 99.*Upgrade"):
        run(out, out, resume=True)
    assert (out / name).read_text() == text


def test_a_piece_of_a_later_format_is_refused(out):
    (path,) = (out / "ensemble" / "window-000001").iterdir()
    with np.load(path) as piece:
        arrays = dict(piece)
    np.savez(path, **arrays | {"format_version": 99})
    with pytest.raises(InputError, match=r"(?i)upgrade"):
        read_ensemble(out)
