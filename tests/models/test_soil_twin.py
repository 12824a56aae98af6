"""The twin experiment's column and its grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.models.soil import Soil, SoilGrid
from hpc_e4dvar.models.soil.layers import THICKNESS


@pytest.mark.parametrize("model", [Soil(), SoilGrid(columns=[3, 4])])
def test_the_truth_keeps_all_its_rain(model):
    before = model.initial_state()[None]
    after, budget = model.advance_with_budget(before.copy(), 0, 1092)
    assert budget.rain.min() > 0.03
    assert_allclose((after - before).reshape(-1, 10) @ THICKNESS, budget.rain[0], atol=1e-13)


def test_the_errors_have_the_sizes_asked_for():
    truth, model = Soil(), Soil(initial_error=-0.06, infiltration_error=0.4)
    error = model.initial_state() - truth.initial_state()
    assert_allclose(error[[0, -1]], [-0.06, -0.03], atol=1e-3)
    assert truth.forcing(30)[0] > 0
    assert_allclose(model.forcing(30)[0], 1.4 * truth.forcing(30)[0])


def test_the_grids_errors_vary_within_the_sizes_asked_for():
    truth, model = SoilGrid(), SoilGrid(initial_error=0.05, infiltration_error=0.5)
    assert 0.02 < np.abs(model.initial_state() - truth.initial_state()).max() <= 0.05
    assert 0.2 < np.abs(model.forcing(30)[0] / truth.forcing(30)[0] - 1).max() <= 0.5


@pytest.mark.parametrize(("columns", "shape"), [(12, (3, 4)), (7, (1, 7)), ([5, 2], (5, 2))])
def test_the_grid_describes_its_state(columns, shape):
    model = SoilGrid(columns=columns)
    (variable,) = model.variables
    assert variable.shape == (*shape, 10)
    assert model.initial_state().shape == (model.size,) == (variable.size,)


def test_members_and_steps_of_a_grid_split_freely_and_in_place():
    model = SoilGrid(columns=35)
    levels = model.initial_state() + np.random.default_rng(0).normal(0, 0.02, (5, 2, model.size))
    expected = levels.copy()
    expected[:, 1] = model.advance(levels[:, 1].copy(), 20, 9)
    for batch in levels[:1, 1], levels[1:, 1]:
        model.advance(batch, 20, 4)
        model.advance(batch, 24, 5)
    assert_array_equal(levels, expected)


def test_a_parameter_field_changes_only_its_own_column():
    model = SoilGrid(columns=[2, 3])
    states = np.tile(model.initial_state(), (2, 1))
    ks = np.full((2, 2, 3), model.parameters[0].value)
    ks[1, 1, 0] *= 3
    after = model.advance(states, 20, 3, {"ks": ks}).reshape(2, 2, 3, 10)
    assert np.argwhere((after[0] != after[1]).any(axis=-1)).tolist() == [[1, 0]]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("initial_error", 0.08),
        ("initial_error", np.nan),
        ("infiltration_error", -0.6),
        ("columns", 0),
        ("columns", 2.5),
        ("columns", [2, 3, 4]),
    ],
)
def test_bad_arguments_are_refused_by_name(key, value):
    with pytest.raises(InputError, match=f"model.{key}"):
        SoilGrid(**{key: value})
