"""The built-in models' derivatives, and the gradient and Hessian of the cost on each."""

import numpy as np
import pytest

from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.coupling.observer import Observer
from hpc_e4dvar.grid.bounds import Bounds
from hpc_e4dvar.models.lorenz96.model import Lorenz96
from hpc_e4dvar.models.soil import SoilGrid
from hpc_e4dvar.models.soil.columns import Columns
from hpc_e4dvar.models.soil.textures import find_texture
from hpc_e4dvar.observations.located import Located
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.studies.check.derivatives import taylor_order
from hpc_e4dvar.variational.cost import Cost
from hpc_e4dvar.variational.dynamics import Dynamics
from hpc_e4dvar.variational.misfit import Misfit, RowOperator

STEP, COUNT = 20, 6


class Storm(Columns):
    """A downpour on dry, draining loam: sub-steps, runoff, upwinding and uptake by roots."""

    def __init__(self):
        super().__init__(find_texture("loam"), drains=True)

    def initial_state(self):
        return np.linspace(0.06, 0.3, 10)

    def forcing(self, step):
        return np.array([4e-5 * (step < STEP + 3)]), 1e-7


class Squares:
    def observe(self, states, step, index):
        return states[:, index] ** 2

    def observe_adjoint(self, state, sensitivity, step, index):
        return np.bincount(index, 2 * state[index] * sensitivity, len(state))


def shallow_water():
    """The model of the quick reproduction, so that it is compiled once for all these tests."""
    pytest.importorskip("jax")
    from hpc_e4dvar.experiment.load import load_config
    from hpc_e4dvar.studies.papers.shallow_water.experiments import shared_model
    from hpc_e4dvar.studies.papers.shallow_water.study import QUICK

    config = load_config("shallow-water", {"model.resolution": QUICK.resolution})
    return shared_model(**config.model.arguments)


MODELS = {
    "lorenz96": (Lorenz96, 1.0),
    "shortest ring": (lambda: Lorenz96(size=4), 1.0),
    "soil": (lambda: SoilGrid(columns=6), 0.01),
    "storm": (Storm, 0.001),
    "shallow water": (shallow_water, 5.0),
}


@pytest.fixture(params=MODELS)
def case(request):
    """A model, a state, and two directions of a natural size."""
    build, size = MODELS[request.param]
    model = build()
    noise = size * np.random.default_rng(0).standard_normal((3, model.size))
    noise = model.correlate(noise) if hasattr(model, "correlate") else noise
    return model, model.initial_state() + noise[0], noise[1], noise[2]


@pytest.mark.slow
def test_the_adjoint_is_the_tangents_transpose(case):
    model, state, direction, weights = case
    forward = model.tangent(state, direction, STEP, COUNT) @ weights
    backward = model.adjoint(state, weights, STEP, COUNT) @ direction
    assert forward == pytest.approx(backward, rel=1e-11, abs=0)


@pytest.mark.slow
def test_the_taylor_remainder_is_of_second_order(case):
    model, state, direction, _ = case
    slope = model.tangent(state, direction, STEP, COUNT)
    order = taylor_order(
        lambda x: model.advance(x[None].copy(), STEP, COUNT)[0], state, direction, slope
    )
    assert order == pytest.approx(2, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("operator", [None, Squares()], ids=["linear", "squares"])
def test_gradient_and_hessian_match_differences(case, operator):
    model, state, direction, offset = case
    index = np.tile(np.arange(0, model.size, 2), 3)
    step = np.repeat([STEP, STEP + 2, STEP + COUNT], len(index) // 3)
    rows, weights = np.c_[index, index + 1], np.tile([0.75, 0.25], (len(index), 1))
    value, zeros = (state + offset)[index] ** (2 if operator else 1), np.zeros(len(index), int)
    seen = Located(step, index, rows, weights, value, 1 + np.abs(value), zeros, zeros, zeros)
    system, observer = (
        Model(model),
        RowOperator(
            operator
            and Observer("observe", operator.observe, getattr(operator, "observe_adjoint", None))
        ),
    )
    cost = Cost(Dynamics(system), Misfit(seen, observer), Bounds(system.grid), STEP)
    h = 1e-4
    (above, upper), (below, lower) = (cost.gradient(state + s * direction) for s in (h, -h))
    assert cost.gradient(state)[1][0] @ direction == pytest.approx((above - below) / (2 * h), 1e-5)
    product = cost.hessian_products(state, direction[None])
    assert np.linalg.norm(product - (upper - lower) / (2 * h)) < 1e-5 * np.linalg.norm(product)


@pytest.mark.slow
def test_shallow_water_derivatives_in_a_flow_across_the_poles():
    model = shallow_water()
    tilted = type(model)(resolution=15, flow="williamson-2", rotation_degrees=80)
    noise = np.random.default_rng(2).normal(size=(3, model.size))
    (disturbance, direction), weights = model.correlate(noise[:2]), noise[2]
    state = tilted.initial_state() + 30 * disturbance
    forward = weights @ model.tangent(state, direction, 0, COUNT)
    assert direction @ model.adjoint(state, weights, 0, COUNT) == pytest.approx(forward, rel=1e-11)
    sizes = np.array([[10], [1], [0.1], [0.01], [0]])
    ends = model.advance(state + sizes * direction, 0, COUNT)
    remainders = (ends - ends[-1] - sizes * model.tangent(state, direction, 0, COUNT))[:-1]
    orders = -np.diff(np.log10(np.linalg.norm(remainders, axis=1)))
    np.testing.assert_allclose(orders, 2, atol=0.05)
    up, down = (model.adjoint(state + h * direction, weights, 0, COUNT) for h in (1e-4, -1e-4))
    second = model.second_adjoint(state, direction, weights, 0, COUNT)
    assert np.linalg.norm(second - (up - down) / 2e-4) < 1e-6 * np.linalg.norm(second)


def test_the_storm_runs_off():
    model = Storm()
    _, budget = model.advance_with_budget(model.initial_state()[None], STEP, COUNT)
    assert budget.runoff.item() > 0
    assert budget.evaporation.item() > 0


def test_checkpoints_leave_the_adjoint_as_it_is(monkeypatch):
    model = SoilGrid(columns=2)
    arguments = model.initial_state(), np.cos(np.arange(model.size)), STEP, 7
    stored = model.adjoint(*arguments)
    monkeypatch.setattr("hpc_e4dvar.models.stepwise.TRAJECTORY_BYTES", 2 * 8 * model.size)
    np.testing.assert_array_equal(model.adjoint(*arguments), stored)


@pytest.mark.slow
def test_the_quick_reproduction(tmp_path):
    pytest.importorskip("jax")
    from hpc_e4dvar.studies.papers.shallow_water.study import reproduce

    study = reproduce(World(), tmp_path, quick=True)
    tables = {table.name: table.rows for table in study.tables}
    background, *methods = tables["comparison"]
    assert all(row["error_0h"] < background["error_0h"] for row in methods)
    assert sum("upper bound" in row["method"] for row in methods) == 1
    assert all(row["condition_number"] >= 1 for row in tables["conditions"])
    for figure in study.figures:
        assert {figure.x, *figure.y} <= tables[figure.table][0].keys()
