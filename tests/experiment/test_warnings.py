"""An analysis that cannot be trusted says so, with advice that fits the cause."""

import re

import numpy as np
import pytest
import xarray as xr
from launching import TESTS, load
from setups import toy, write_table

from hpc_e4dvar import Localization, RunError, analyze, run
from hpc_e4dvar.experiment.files.analyze import analyze_files
from hpc_e4dvar.experiment.load import load_config
from hpc_e4dvar.experiment.run import evaluate
from hpc_e4dvar.observations.quality import LOST_RATIO, innovation_sums, lost_since

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
# Uncorrelated patterns with a mean of 0 and a variance of 4/3.
ONE, OTHER = np.array([[1.0, -1, -1, 1], [1, 1, -1, -1]])
#: A pressure, and a humidity with a correlation of about 0.1 to it.
MIXED = np.column_stack([1e5 + 100 * ONE, 0.01 + 0.001 * (OTHER + 0.1 * ONE)])
ENTRIES = [(entry, local) for entry in ("run", "files", "arrays") for local in (False, True)]


def one_analysis(entry, local, folder, members, rows, **method):
    """The mean and the warnings that an entry point gives for rows of (index, value, error)."""
    index, value, error = map(np.array, zip(*rows, strict=True))
    if entry == "arrays":
        places = Localization(1e9, np.arange(members.shape[1]), index) if local else None
        settings = {"method" if key == "name" else key: v for key, v in method.items()}
        found = analyze(members, members[:, index], value, error, localization=places, **settings)
        return found.members.mean(axis=0), list(found.warnings)
    table = write_table(folder / "o.csv", "step,index,value,error", [(0, *row) for row in rows])
    keys = {"observations": {"files": [table]}, "method": method}
    keys["localization"] = {"radius": 1e9 if local else None}
    if entry == "run":
        model = {"matrix": np.eye(members.shape[1]), "members": members, "copies": 1}
        keys["model"] = {"name": f"{TESTS / 'toys/linear.py'}:Given"} | model
        keys |= {"window": {"steps": 1}, "ensemble": {"size": len(members), "spread": 1}}
        summary = run(keys, folder / "out").summary
        return load(folder / "out").state_analysis.values[0], summary["warnings"]
    files = [folder / f"m{number}.nc" for number in range(len(members))]
    for path, member in zip(files, members, strict=True):
        xr.Dataset({"u": ("x", member)}, {"x": np.arange(len(member))}).to_netcdf(path)
    keys["ensemble"] = {"files": files, "variables": ["u"]}
    summary = analyze_files(keys, folder / "out").summary
    analysed = [load(folder / "out" / "analysis", path.name).u.values for path in files]
    return np.mean(analysed, axis=0), summary["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize(("entry", "local"), ENTRIES)
@pytest.mark.parametrize("energy", [None, 0.99])
def test_a_value_of_little_variance_moves_another_by_the_kalman_gain(
    tmp_path, entry, local, energy
):
    mean, warnings = one_analysis(entry, local, tmp_path, MIXED, [(1, 0.011, 1e-4)], energy=energy)
    covariance = np.cov(MIXED.T)
    increment = covariance[1] / (covariance[1, 1] + 1e-8) * 0.001
    assert mean[0] - 1e5 == pytest.approx(increment[0], rel=1e-7)
    if energy:
        assert "dropped modes hold 99% " in warnings[0]
        assert "energy or modes to keep every mode" in warnings[0]
    else:
        assert mean[1] - 0.01 == pytest.approx(increment[1], rel=1e-7)
        assert not warnings


@pytest.mark.slow
@pytest.mark.parametrize(("entry", "local"), ENTRIES)
def test_a_precise_observation_leaves_the_others_their_weight(tmp_path, entry, local):
    members, rows = np.column_stack([ONE, OTHER]), [(0, 1, 1e-10), (1, 1, 1)]
    mean, warnings = one_analysis(entry, local, tmp_path, members, rows)
    np.testing.assert_allclose(mean, [1, 4 / 7], atol=1e-5 if local else 1e-14)
    assert not warnings


def test_methods_with_other_priors_keep_the_others_too():
    members, given = np.column_stack([ONE, OTHER]), ([1, 1], [1e-10, 1])
    fitted = analyze(members, members, *given, method="svd", modes=2)
    np.testing.assert_allclose(fitted.members.mean(axis=0), 1, atol=1e-12)
    members = np.random.default_rng(0).normal(size=(4, 2))  # ties would leave drp's signs open
    sharp, blunt = (
        analyze(members, members, [1, 1], [error, 1], method="drp", modes=2).members
        for error in (1e-10, 1e-3)
    )
    np.testing.assert_allclose(sharp.mean(axis=0), blunt.mean(axis=0), atol=1e-5)
    assert "dropped modes" in analyze(members, members, *given, method="drp").warnings[-1]


def test_a_sharp_observation_with_no_spread_changes_nothing():
    members = np.column_stack([np.full(4, 1e8), OTHER])
    analysis = analyze(members, members, [1e8 + 1, 1], [1e-12, 1], method="etkf")
    np.testing.assert_allclose(analysis.members.mean(axis=0), [1e8, 4 / 7], rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["run", "files", "arrays"])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda v: v, None),
        (lambda v: v + 273.15, "between K and °C"),
        (lambda v: v * 100, "times the model's"),
        (lambda v: np.where(np.arange(40) == 7, -999, v), "-999 in .* missing-value code"),
        (lambda v: np.where(np.arange(40) % 9, v, -300), "-300 in .* code.* and 4 more"),
        (lambda v: np.where(np.arange(40) == 7, 151.2, v), "151.2 in .* faulty reading"),
        (lambda v: 15 + 5 * (v - 15), "inflation"),
    ],
)
def test_advice_fits_the_cause(tmp_path, entry, fault, words):
    random = np.random.default_rng(0)
    members, values = random.normal(15, 1, (6, 40)), fault(random.normal(15, 1.1, 40))
    rows = [(row, value, 0.5) for row, value in enumerate(values)]
    warnings = " ".join(one_analysis(entry, False, tmp_path, members, rows)[1])
    if words is None:
        assert not warnings
    elif entry == "run" and words == "inflation":  # one window cannot show that a run is lost
        assert "code" not in warnings
        assert "units" not in warnings
    else:
        assert re.search(words, warnings)
        assert ("inflation" in warnings) == (words == "inflation")


def test_codes_that_are_rejected_are_no_divergence(tmp_path):
    rows = [(s, i, -999 if i == 0 else 0.0, 1) for s in range(1, 13) for i in range(6)]
    table = write_table(tmp_path / "o.csv", "step,index,value,error", rows)
    config = toy(observations={"files": [table], "background_check": 5})
    assert not run(config, tmp_path / "checked").summary["warnings"]
    summary = run(
        config, tmp_path / "raw", overrides={"observations.background_check": None}
    ).summary
    assert summary["diverged"]
    assert "observations.missing" in summary["warnings"][1]


def test_a_code_that_makes_the_model_fail_is_named(tmp_path):
    table = write_table(
        tmp_path / "o.csv", "step,index,value,error", [(1, 0, 9999, 0.1), (9, 0, 0, 1)]
    )
    config = toy("Faulty", model={"fault": "nan", "limit": 100}, observations={"files": [table]})
    with pytest.warns(RuntimeWarning, match="9999 .* code"), pytest.raises(RunError):
        run(config, tmp_path / "out")


def test_a_parameter_that_does_nothing_is_named(tmp_path):
    sections = {"model": {"ny": 2, "nx": 3}, "parameters": {"estimate": ["source"]}}
    assert not run(toy("Sheet", **sections), tmp_path / "used").summary["warnings"]
    sections |= {"twin": {"model": {"source": 1.0}}}
    warnings = " ".join(run(toy("Deaf", **sections), tmp_path / "idle").summary["warnings"])
    assert "divergence" in warnings
    assert "parameter 'source' changed nothing" in warnings
    assert "inflation" not in warnings


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"window.shift": 1, "window.reuse_observations": True}, "reuse_observations"),
        ({"method.name": "drp", "method.energy": 1}, "drp's prior"),
    ],
)
def test_updates_that_give_the_wrong_spread_warn(keys, words):
    for update in ("transform", "redraw"):
        summary = evaluate(load_config(toy(), keys | {"ensemble.update": update}))[0]
        assert (words in " ".join(summary["warnings"])) == (update == "transform")


@pytest.mark.parametrize("seed", range(5))
def test_pooled_innovations_show_errors_far_below_the_observations(seed):
    def pooled(errors):
        random, ones = np.random.default_rng(seed), np.ones(40)
        draws = (random.normal(0, np.hypot(1, error), 40) for error in errors)
        return lost_since(
            np.array([innovation_sums(d, 0.01 * ones, ones) for d in draws]), LOST_RATIO
        )

    assert pooled([0.1] * 1000) is None
    assert pooled([9] * 5 + [0.1] * 995) is None  # a bad first guess
    assert pooled([0.4] * 1000)[1].error_over_spread == pytest.approx(4, rel=0.1)
    assert pooled([0.1] * 900 + [0.5] * 100)[0] >= 750


@pytest.mark.slow
def test_a_filter_that_is_lost_within_the_observation_error_says_so():
    keys = {"window.count": 400, "window.spin_up": 100, "ensemble.inflation": 1.1}
    keys |= {"twin.model.forcing": 8.8, "ensemble.size": 40}
    summary = evaluate(load_config("lorenz96-standard", keys))[0]
    assert 1.5 * summary["spread"] < summary["rmse"]["background"] < 1
    assert summary["diverged"]
    assert "times its spread" in summary["warnings"][0]


def test_one_sensor_in_other_units_is_named_from_its_first_window(tmp_path):
    rows = [(s, i, (273 + 0.01 * s) * (i == 2), 1) for s in range(1, 41) for i in range(6)]
    table = write_table(tmp_path / "o.csv", "step,index,value,error", rows)
    config = toy(observations={"files": [table]})
    config["window"] = {"steps": 4, "count": 10}
    warnings = " ".join(run(config, tmp_path / "out").summary["warnings"])
    assert "between windows 0 and 9" in warnings
    assert re.search("place of line 4 .* K and °C", warnings)
    assert "inflation" not in warnings


@pytest.mark.parametrize("noise", [0.01, 0.05])
def test_a_twin_shows_an_error_that_its_innovations_cannot(noise):
    keys = {"model": {"name": f"{TESTS / 'toys/members.py'}:Decay", "size": 5}}
    keys |= {"window": {"steps": 1, "count": 100}, "twin": {"error": 1, "step_noise": 0.05}}
    keys["ensemble"] = {"size": 30, "spread": 0.1, "step_noise": noise}
    summary = evaluate(load_config(keys))[0]
    assert summary["diverged"] == (noise < 0.05)
    assert ("The truth shows" in " ".join(summary["warnings"])) == (noise < 0.05)
