"""Thinning and super-observations, against the analysis of all the data."""

import numpy as np
import pytest
from launching import load
from setups import toy, write_table

from hpc_e4dvar import Axis, InputError, Variable, run

HEADER = "step,variable,y,x,value,error,withheld"


def analysed(tmp_path, rows, name, model="Sheet", header=HEADER, **thinning):
    keys = {"files": [write_table(tmp_path / f"{name}.csv", header, rows)]}
    config = toy(
        observations=keys | ({"thinning": thinning} if thinning else {}), window={"count": 1}
    )
    config["model"] = toy("Sheet")["model"] if model == "Sheet" else {"name": model}
    summary = run(config, tmp_path / name).summary
    return summary["observations"], load(tmp_path / name), load(tmp_path / name, "observations.nc")


def test_the_mean_of_readings_at_one_place_gives_the_analysis_of_them_all(tmp_path):
    random = np.random.default_rng(0)
    places = [(1, "b", 2.2, 3.1), (2, "b", 2.2, 3.1), (2, "b", 9, 9)]
    rows = [(*p, random.normal(), random.uniform(0.5, 2), 0) for p in places for _ in range(5)]
    rows += [(2, "b", 9, 9, 7, 1, 1), (2, "b", 15, 15, 1, 1, 0)]
    fates, result, _ = analysed(tmp_path, rows, "means", method="average")
    assert fates == {"assimilated": 4, "withheld": 1, "averaged": 15}
    np.testing.assert_allclose(
        result.b_analysis, analysed(tmp_path, rows, "all")[1].b_analysis, atol=1e-10
    )


@pytest.mark.parametrize("correlation", [0, 0.4, 1])
def test_a_mean_over_a_box_is_simulated_as_that_mean(tmp_path, correlation):
    random = np.random.default_rng(1)
    rows = [(1, "b", *random.uniform(5, 9.4, 2), random.normal(), 2.0, 0) for _ in range(30)]
    each = analysed(tmp_path, rows, "all")[2]
    seen = analysed(tmp_path, rows, "box", method="average", distance=5, correlation=correlation)[2]
    assert seen.fate.values.tolist() == [0] + [12] * 30
    for name in ("value", "background", "free"):
        assert float(seen[name][0]) == pytest.approx(float(each[name].mean()), abs=1e-12)
    covariance = 4 * (correlation + (1 - correlation) * np.eye(30))
    assert float(seen.error[0]) ** 2 == pytest.approx(covariance.mean())


class Globe:
    axes = (
        Axis("depth", [0.0, 10.0], kind="vertical"),
        Axis("lat", np.arange(-89.0, 90, 2), kind="latitude"),
        Axis("lon", np.arange(0.0, 360, 2), kind="longitude"),
    )
    size, variables = 2 * 90 * 180, (Variable("t", axes),)

    def initial_state(self):
        return np.zeros(self.size)

    def advance(self, states, step, count):
        return states


def test_thinning_keeps_the_best_of_each_layer_in_boxes_of_true_size(tmp_path):
    rows = [
        (1, depth, lat, lon, 0.1, 0.5 if lon == 90 else 1)
        for depth, lat in ((0, 1), (0, 89), (10, 89))
        for lon in range(0, 360, 2)
    ]
    keys = {"model": f"{__file__}:Globe", "header": "step,depth,lat,lon,value,error"}
    fates, _, seen = analysed(tmp_path, rows, "thin", **keys, method="select", distance=1000)
    # 40 boxes fit round the equator, and 3 round the pole.
    assert fates == {"assimilated": 46, "thinned": 494}
    assert np.count_nonzero(seen.error[seen.fate == 0] == 0.5) == 3
    with pytest.raises(InputError, match=r"thinning\.correlation"):
        analysed(tmp_path, rows, "bad", **keys, method="select", correlation=0.5)


@pytest.mark.parametrize("method", ["average", "select"])
@pytest.mark.parametrize(("good", "gross"), [(1, [900]), (2, [-900, -900]), (5, [900])])
def test_a_gross_value_does_not_take_its_box_with_it(tmp_path, method, good, gross):
    def seen(values):
        rows = [(1, "b", 2 + n / 100, 3, own, 1 - n / 100, 0) for n, own in enumerate(values)]
        keys = {"files": [write_table(tmp_path / "o.csv", HEADER, rows)], "background_check": 5}
        config = toy("Sheet", observations=keys | {"thinning": {"method": method}})
        config["window"]["count"] = 1
        folder = run(config, tmp_path / "out", overwrite=True).directory
        return load(folder).b_analysis, load(folder, "observations.nc")

    values = np.linspace(0, 1, good).tolist()
    result, found = seen(values + gross)
    np.testing.assert_allclose(result, seen(values)[0], atol=1e-12)
    assert set(found.value[found.fate == 10].values.round()) == set(gross)
