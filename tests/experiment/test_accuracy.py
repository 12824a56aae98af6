"""The built-in cases against published scores and real stations."""

import numpy as np
import pytest
from launching import load
from setups import long

from hpc_e4dvar import run
from hpc_e4dvar.cli.main import main
from hpc_e4dvar.experiment.load import load_config
from hpc_e4dvar.experiment.run import evaluate


def summary(case, overrides):
    return evaluate(load_config(case, {"output.every": 0} | overrides))[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "published"),
    [
        ({"ensemble.size": 40, "ensemble.inflation": 1.02**2}, 0.185),
        ({"ensemble.size": 40, "ensemble.inflation": 1.06**2, "method.name": "enkf"}, 0.22),
        ({"ensemble.size": 7, "ensemble.inflation": 1.04**2, "localization.radius": 14.56}, 0.22),
        long({}, 0.18),
    ],
    ids=["etkf", "enkf", "local", "adaptive"],
)
def test_filters_score_as_dapper_lists(overrides, published):
    scores = summary("lorenz96-standard", {"window.count": 3000} | overrides)
    assert scores["rmse"]["window_end"] == pytest.approx(published, abs=0.015)
    assert not scores["diverged"]


@pytest.mark.slow
def test_iterations_follow_sparse_observations():
    sparse = {"window.steps": 12, "twin.every": 12, "window.count": 300, "window.spin_up": 20}
    scores = summary("lorenz96-standard", sparse | {"ensemble.size": 25, "method.iterations": 10})
    assert scores["rmse"]["window_end"] <= 0.48


@pytest.mark.slow
def test_estimating_the_forcing_beats_the_paper(tmp_path):
    scores = run("lorenz96-adaptive", tmp_path).summary["rmse"]
    assert scores["window_start"] <= 0.15
    assert scores["window_end"] <= 0.21
    assert float(load(tmp_path).forcing_analysis[-1]) == pytest.approx(8, abs=0.1)


@pytest.mark.slow
def test_a_large_state_needs_localisation_and_says_so_without():
    size = {"model.size": 1500}
    assert summary("lorenz96-large", size)["rmse"]["window_end"] <= 0.23
    lost = summary("lorenz96-large", size | {"localization": None})
    assert lost["diverged"]
    assert "divergence" in lost["warnings"][0]


@pytest.mark.slow
def test_unobserved_soil_columns_beat_the_free_run(tmp_path):
    run("soil-grid", tmp_path, overrides={"model.columns": 256, "output.every": 7})
    last = load(tmp_path).isel(time=slice(-10, None))
    unobserved = (np.arange(256) % 3 > 0).reshape(16, 16)
    analysis, free = (
        np.mean(
            (last[f"soil_moisture_{name}"] - last.soil_moisture_truth).values[:, unobserved] ** 2
        )
        for name in ("analysis", "free")
    )
    assert analysis < 0.5 * free


@pytest.mark.slow
@pytest.mark.parametrize("name", ["2025-NV_Mercury_3_SSW", "2021-NM_Socorro_20_N"])
def test_real_stations(data, name):
    fit = summary("soil-station", {"model.station": data / f"stations/CRNH0203-{name}.txt"})["fit"]
    assert fit["assimilated"]["background"] <= 0.4 * fit["assimilated"]["free"]
    assert fit["withheld"]["analysis"] < fit["withheld"]["free"]


def test_a_station_without_soil_moisture_says_so(data, tmp_path, capsys):
    station = f"model.station={data}/stations/CRNH0203-2021-GA_Newton_8_W.txt"
    assert main(["run", "soil-station", "--set", station, "-o", str(tmp_path)]) == 2
    assert "no soil moisture" in capsys.readouterr().err
