"""Transforms, holes and fields with no place, against closed forms."""

import numpy as np
import pytest
from launching import assert_same_bits, load
from setups import toy, write_table

from hpc_e4dvar import Axis, InputError, Parameter, RunError, Variable, read_ensemble, run
from hpc_e4dvar.studies.check.command import check

X = Axis("x", np.arange(4.0))


class Still:
    """Four values that stay as they are. The last falls dry above `dries`."""

    size = 4

    def __init__(self, first: list[float], keys: dict, dries: float = np.inf):
        self.first, self.dries, self.variables = first, dries, [Variable("u", [X], **keys)]

    def initial_state(self):
        return np.array(self.first)

    def advance(self, states, step, count):
        states[states[:, 3] > self.dries, 3] = np.float32(-1e30)
        if self.variables[0].mask is not None:
            assert (states[:, 0] == 0).all()
        return states


def case(tmp_path, rows, first, keys, dries=np.inf, **sections):
    table = write_table(tmp_path / "o.csv", "step,x,value,error", rows)
    model = {"name": f"{__file__}:Still", "first": first, "keys": keys, "dries": dries}
    sections = {"window": {"steps": 2, "count": 2}, "output": {"ensemble": True}} | sections
    return toy(model=model, observations={"files": [table]}, **sections)


@pytest.mark.parametrize(
    ("keys", "forward", "back"),
    [
        ({"transform": "log"}, np.log, np.exp),
        (
            {"transform": "logit", "lower": 0, "upper": 4},
            lambda u: np.log(u / (4 - u)),
            lambda z: 4 / (1 + np.exp(-z)),
        ),
    ],
)
def test_a_transformed_variable_is_analysed_in_that_space(tmp_path, keys, forward, back):
    config = case(tmp_path, [(3, 1, 0.02, 0.05)], [1.0, 0.3, 2.0, 3.0], keys)
    folder = run(config, tmp_path / "out").directory
    prior = read_ensemble(folder, 0).values[:, 1]
    np.testing.assert_allclose(prior.mean(axis=0), forward(np.array([1, 0.3, 2, 3])), atol=1e-12)
    joint = np.cov(np.column_stack([prior, seen := back(prior[:, 1])]).T)
    mean = prior.mean(axis=0) + joint[4, :4] / (joint[4, 4] + 0.05**2) * (0.02 - seen.mean())
    np.testing.assert_allclose(load(folder).u_analysis[-1], back(mean), rtol=1e-10)
    check(config, {}, print)
    with pytest.raises(InputError, match=r"-1 in 'u' at x = 2.* transform needs values"):
        run(config, tmp_path / "bad", overrides={"model.first": [1, 1, -1, 1]})


@pytest.mark.parametrize("radius", [None, 9])
def test_land_is_neither_perturbed_nor_analysed_nor_observed(tmp_path, radius):
    config = case(tmp_path, [(1, 0.5, 15.2, 0.5)], [0, 15.0, 15, 15], {"mask": [0, 1, 1, 1]})
    result = run(config, tmp_path / "out", overrides={"localization.radius": radius})
    assert load(result.directory, "observations.nc").background[0] == pytest.approx(15)
    analysis = load(result.directory).u_analysis[-1].values
    assert np.isnan(analysis[0])
    assert 15 < analysis[1] < 15.2
    assert result.summary["spread"] > 0
    check(config, {}, print)


def test_a_missing_code_is_no_data_and_stays_through_a_resume(tmp_path):
    rows, first = [(1, 1, 1.5, 0.2), (2, 3, 1.0, 0.2), (4, 2, 0.5, 0.2)], [1.0] * 4
    sections = {"window": {"steps": 2, "shift": 1, "count": 3}, "method": {"iterations": 2}}
    config = case(tmp_path, rows, first, {"missing": -1e30}, 1.0, **sections)
    summary = run(config, tmp_path / "dry").summary
    assert summary["observations"] == {"assimilated": 2, "outside_domain": 1}
    run(config, tmp_path / "resumed", overrides={"window.count": 1})
    run(config, tmp_path / "resumed", resume=True)
    assert_same_bits(tmp_path / "dry", tmp_path / "resumed")
    with pytest.raises(RunError, match="missing-value code"):
        run(config, tmp_path / "undeclared", overrides={"model.keys": {}})
    run(case(tmp_path, rows[::2], first, {}, **sections), tmp_path / "wet")
    dry, wet = (load(tmp_path / name).u_analysis[-1].values for name in ("dry", "wet"))
    np.testing.assert_allclose(dry[:3], wet[:3], atol=1e-12)
    assert np.isnan(dry[3])


class Basin:
    """A line that a single parameter feeds, and its total, which has no place either."""

    size = 601
    variables = (Variable("u", [Axis("x", np.arange(600.0))]), Variable("total"))
    parameters = (Parameter("source", 0.0, 1.0),)

    def initial_state(self):
        return np.zeros(self.size)

    def advance(self, states, step, count, parameters):
        states[:, :600] += count * parameters["source"][:, None]
        states[:, 600] = states[:, :600].mean(axis=1)
        return states


@pytest.mark.parametrize("iterations", [1, 3])
def test_fields_with_no_place_get_the_global_analysis(tmp_path, iterations):
    rows = [(0, 5, 1.0, 0.5), (0, 500, 0.2, 0.5), (0, 600, 0.7, 0.5)]
    table = write_table(tmp_path / "o.csv", "step,index,value,error", rows)
    sections = {"parameters": {"estimate": ["source"]}, "method": {"iterations": iterations}}
    config = toy(model={"name": f"{__file__}:Basin"}, observations={"files": [table]}, **sections)
    keys = {"window.count": 1, "localization.radius": 10}
    local = load(run(config, tmp_path / "local", overrides=keys).directory).isel(time=0)
    whole = load(run(config, tmp_path / "whole", overrides={"window.count": 1}).directory).isel(
        time=0
    )
    for name in ("source_analysis", "source_spread", "total_analysis"):
        assert float(local[name]) == pytest.approx(float(whole[name]), abs=1e-9)
    write_table(table, "step,index,value,error", rows[2:])
    alone = load(run(config, tmp_path / "alone", overrides={"window.count": 1}).directory).isel(
        time=0
    )
    np.testing.assert_allclose(local.u_analysis[20:480], alone.u_analysis[20:480], atol=1e-9)
