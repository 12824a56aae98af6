"""The published scores, and the `reproduce` command in its quick mode."""

import numpy as np
import pytest
from launching import command, load
from setups import long

import hpc_e4dvar
from hpc_e4dvar.cli.main import main
from hpc_e4dvar.experiment.load import load_config
from hpc_e4dvar.experiment.run import evaluate
from hpc_e4dvar.storage.study import columns, read_study
from hpc_e4dvar.studies.papers import lorenz96, soil
from hpc_e4dvar.studies.sweep import outcomes as sweep_runs


def tables(folder):
    """The rows of each table, once it is sure that the figures can be drawn from them."""
    study = read_study(folder)
    found = {table.name: table.rows for table in study.tables}
    for figure in study.figures:
        wanted = {figure.x, *figure.y, *figure.errors, figure.group or figure.x}
        assert wanted <= set(columns(found[figure.table]))
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setup", "end", "published", "tolerance"),
    [
        (lorenz96.ETKF, "window_end", 0.386, 0.015),
        (lorenz96.ENVAR, "window_start", 0.310, 0.03),
        (lorenz96.DRP, "window_start", 0.253, 0.015),
        long(lorenz96.DRP_75, "window_start", 0.300, 0.03),
    ],
    ids=["etkf", "4denvar", "drp-30", "drp-75"],
)
def test_published_lorenz96_scores(setup, end, published, tolerance):
    summary, _ = evaluate(setup.config(seed=0))
    assert summary["rmse"][end] == pytest.approx(published, abs=tolerance)
    # The paper's fixed spread is a quarter of the error. With few modes, DRP's prior is wider.
    overconfident = setup in (lorenz96.ENVAR, lorenz96.DRP_75)
    assert summary["diverged"] == overconfident
    assert not overconfident or summary["rmse"]["background"] > 3 * summary["spread"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 41])
@pytest.mark.parametrize(("error", "limit"), [(0, 0.01), (0.3, 0.03), (0.5, 0.03), (-0.5, 0.03)])
def test_the_soil_case_meets_the_published_error_ratio(seed, error, limit):
    config = load_config("soil", {"seed": seed, "model.infiltration_error": error})
    assert (config.ensemble.size, config.twin.relative_error) == (60, 0.03)
    ratios = evaluate(config)[1]["error_ratio"]
    assert len(ratios) == 156
    assert np.mean(ratios < limit) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "contender", [soil.CONTENDERS[0], soil.CONTENDERS[-1]], ids=["pod1", "enkf"]
)
def test_methods_are_scored_on_every_step_of_the_same_windows(contender, tmp_path):
    config = contender.config(soil.EXPERIMENTS[-1], {}, seed=0, quick=True)
    hpc_e4dvar.run(config.model_dump(exclude_none=True), tmp_path)
    result = load(tmp_path)
    analysis, free = (
        ((result[f"soil_moisture_{name}"] - result["soil_moisture_truth"]).values[1:] ** 2)
        .reshape(soil.QUICK_WINDOWS, -1)
        .sum(axis=1)
        for name in ("analysis", "free")
    )
    summary, windows = evaluate(config)
    np.testing.assert_allclose(
        soil.by_paper_window(config, windows)["error_ratio"], analysis / free
    )
    assert summary["observations"]["assimilated"] == 10 * (3 * soil.QUICK_WINDOWS + 1)


def test_every_soil_method_gets_an_equal_search():
    assert {len(contender.candidates(quick=False)) for contender in soil.CONTENDERS} == {12}


@pytest.mark.slow
def test_quick_soil_tunes_on_another_seed_and_resumes(tmp_path, monkeypatch, capsys):
    seeds = []
    monkeypatch.setattr(sweep_runs, "evaluate", lambda c: seeds.append(c.seed) or evaluate(c))
    words = ["reproduce", "soil", "--quick", "-o", str(tmp_path)]
    assert main([*words, "--seed", "3"]) == 0
    assert seeds == [4] * 16 + [3] * 24
    found = tables(tmp_path)
    assert len(found["experiments"]) == 6 * 4
    assert all(row["median_ratio"] < 0.03 for row in found["experiments"])
    for chosen in found["settings"]:
        rivals = [r for r in found["tuning"] if r["model"] == chosen["model"]]
        rivals = [r["geometric_mean_ratio"] for r in rivals if r["method"] == chosen["method"]]
        assert chosen["geometric_mean_ratio"] == min(rivals)
    assert main([*words, "--seed", "3"]) == 0
    assert len(seeds) == 40
    assert tables(tmp_path) == found
    assert main(words) == 2
    assert "'seed' is not as in" in capsys.readouterr().err


@pytest.mark.launched
def test_quick_lorenz96_has_the_papers_shapes(tmp_path):
    ended = command("reproduce", "lorenz96", "--quick", "-o", tmp_path, ranks=2)
    assert ended.returncode == 0, ended.stderr
    found = tables(tmp_path)
    error = {c.name: [r["rmse_window_start"] for r in found[c.name]] for c in lorenz96.CURVES}
    assert error["modes"][0] > error["modes"][2] > error["modes"][1]
    assert error["members"][0] > error["members"][1]
    assert error["steps"][0] > 1 > error["steps"][1]
    assert error["spread"][0] > 1 > error["spread"][1]
    assert [row["published"] for row in found["methods"]] == [0.386, 0.31, 0.253, 0.3, None]
    first, last = found["spectrum"][0], found["spectrum"][-1]
    assert first["share_error"] == pytest.approx(first["share"] * (2 / 80) ** 0.5)
    assert last["cumulative"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["lorenz"], "Did you mean 'lorenz96'?"),
        (["soil", "--seed", "-1"], "from 0 up"),
        (["soil", "--set", "ensemble.size=9"], "use `sweep`"),
    ],
)
def test_bad_input_is_refused(tmp_path, capsys, words, message):
    assert main(["reproduce", *words, "-o", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
