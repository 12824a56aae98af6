"""The soil kernel against closed forms, independent solutions and its water budget."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from hpc_e4dvar.models.soil.columns import VAPOUR, Columns
from hpc_e4dvar.models.soil.layers import DRIEST, INTERFACES, ROOTS, THICKNESS
from hpc_e4dvar.models.soil.power import power
from hpc_e4dvar.models.soil.textures import TEXTURES, TWIN_TEXTURE

MM_PER_HOUR = 1e-3 / 3600
NODES = 0.025 * (np.exp(0.5 * (np.arange(1, 11) - 0.5)) - 1)
LOAM, SAND, CLAY = TEXTURES["loam"], TEXTURES["sand"], TEXTURES["clay"]

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
any_soil = st.sampled_from([TWIN_TEXTURE, *TEXTURES.values()])


class Column(Columns):
    """One column under steady rain and demand, in mm/h."""

    def __init__(self, soil, rain=0.0, demand=0.0, drains=True, vapour=0.0):
        super().__init__(soil, drains=drains, vapour=vapour)
        self.soil, self.drains, self.vapour = soil, drains, vapour
        self.rain, self.demand = rain * MM_PER_HOUR, demand * MM_PER_HOUR

    def forcing(self, step):
        return np.array([self.rain]), self.demand

    def tendency(self, theta):
        """dθ/dt of the layered equations, while no layer is full."""
        soil = self.soil
        head = -soil.suction * (theta / soil.porosity) ** -soil.b
        between = np.append((theta[1:] + theta[:-1]) / 2, theta[-1])
        k = soil.ks * (between / soil.porosity) ** (2 * soil.b + 3)
        inner = -k[:-1] * (np.diff(head) / np.diff(NODES) - 1)
        inner = inner - self.vapour * np.diff(theta) / np.diff(NODES)
        flux = np.concatenate([[self.rain], inner, [k[-1] * self.drains]])
        dry, moist = soil.moisture_at(1e5), soil.moisture_at(3.3)
        stress = np.interp(theta.real, [dry, moist], [0, 1])
        return (-np.diff(flux) - self.demand * ROOTS * stress) / THICKNESS


def rough_ensemble(soil, members, seed):
    """Profiles with bone-dry and saturated layers side by side, and parameters for each."""
    random = np.random.default_rng(seed)
    states = np.clip(random.uniform(-0.1, 0.6, (members, 10)), DRIEST, soil.porosity)
    ks = soil.ks * random.lognormal(0, 0.5, members)
    return states, {"ks": ks, "b": soil.b + random.normal(0, 0.5, members)}


def imbalance(before, after, budget):
    net = budget.rain - budget.runoff - budget.drainage - budget.evaporation
    return np.abs((after - before) @ THICKNESS - net[:, 0]).max()


def test_the_layers_reach_the_papers_depth_and_the_roots_sum_to_one():
    assert INTERFACES[-1] == pytest.approx(3.433, abs=5e-4)
    assert_allclose(INTERFACES[1:-1], (NODES[1:] + NODES[:-1]) / 2)
    assert ROOTS.sum() == pytest.approx(1)


@seeded
@given(st.floats(1e-6, 2), st.floats(-15, 33))
def test_power_has_twelve_digits(base, exponent):
    assert power(base, exponent) == pytest.approx(base**exponent, rel=1e-12, abs=0)


@seeded
@given(any_soil, st.sampled_from([0, 0.5, 20, 300]), st.floats(0, 1), st.booleans(), st.integers(0))
def test_water_is_conserved_and_stays_within_bounds(soil, rain, demand, drains, seed):
    before, parameters = rough_ensemble(soil, 8, seed)
    model = Column(soil, rain, demand, drains, vapour=VAPOUR * (seed % 2))
    after, budget = model.advance_with_budget(before.copy(), 0, 12, parameters)
    assert imbalance(before, after, budget) < 1e-12
    assert DRIEST <= after.min() <= after.max() <= soil.porosity
    assert min(budget.runoff.min(), budget.drainage.min(), budget.evaporation.min()) > -1e-14


def test_no_water_is_made_in_an_empty_layer_between_wet_ones():
    soil = TEXTURES["sandy clay"]
    before, parameters = rough_ensemble(soil, 500, seed=0)
    after, budget = Column(soil).advance_with_budget(before.copy(), 0, 2, parameters)
    assert imbalance(before, after, budget) < 1e-12


def test_a_cloudburst_on_dry_sand_sends_down_one_front_that_then_drains():
    dry = np.full((1, 10), 0.02)
    wet, budget = Column(SAND, rain=150).advance_with_budget(dry.copy(), 0, 2)
    assert imbalance(dry, wet, budget) < 1e-14
    assert budget.runoff == pytest.approx(0, abs=1e-14)
    assert (np.diff(wet[0]) < 0.01).all()
    assert wet[0, 0] > 0.3
    assert wet[0, -1] == pytest.approx(0.02)
    drained = Column(SAND).advance(wet.copy(), 2, 48)
    assert 0.02 < drained[0, 0] < 0.2


def test_saturated_soil_takes_in_its_conductivity_and_the_rest_runs_off():
    full = np.full((1, 10), CLAY.porosity)
    after, budget = Column(CLAY, rain=50).advance_with_budget(full.copy(), 0, 4)
    assert_allclose(after, full, rtol=1e-12)
    assert_allclose(budget.drainage, CLAY.ks * 7200, rtol=1e-10)
    assert_allclose(budget.runoff, (50 * MM_PER_HOUR - CLAY.ks) * 7200, rtol=1e-10)


def test_a_closed_column_fills_and_then_sheds_all_rain():
    start = np.full((1, 10), 0.44)
    after, budget = Column(TWIN_TEXTURE, 20, drains=False).advance_with_budget(start.copy(), 0, 500)
    assert_allclose(after, 0.46, rtol=1e-12)
    assert_allclose(budget.rain - budget.runoff, 0.02 * INTERFACES[-1], rtol=1e-9)


@pytest.mark.parametrize("soil", [TWIN_TEXTURE, SAND, LOAM, CLAY])
def test_hydrostatic_equilibrium_is_at_rest(soil):
    profile = soil.porosity * ((soil.suction + 4 - NODES) / soil.suction) ** (-1 / soil.b)
    after = Column(soil, drains=False).advance(profile[None].copy(), 0, 200)
    assert_allclose(after[0], profile, rtol=1e-10)


@pytest.mark.parametrize("soil", [SAND, LOAM, CLAY])
def test_steady_rain_leads_to_the_moisture_whose_conductivity_equals_it(soil):
    after = Column(soil, rain=2).advance(np.full((1, 10), 0.15), 0, 4000)
    expected = soil.porosity * (2 * MM_PER_HOUR / soil.ks) ** (1 / (2 * soil.b + 3))
    assert_allclose(after, expected, rtol=1e-8)


def test_evaporation_meets_demand_in_moist_soil_and_stops_in_air_dry_soil():
    states = np.repeat([[0.4], [LOAM.moisture_at(1e5)]], 10, axis=1)
    _, budget = Column(LOAM, demand=0.2).advance_with_budget(states, 0, 2)
    assert_allclose(budget.evaporation[:, 0], [0.2e-3, 0], atol=1e-15)


def test_vapour_evens_out_dry_soil_as_a_stiff_solver_says():
    model, theta = Column(SAND, vapour=VAPOUR), np.where(np.arange(10) == 3, 0.04, 0.02)
    exact = solve_ivp(lambda _, x: model.tendency(x), (0, 1800 * 96), theta, "LSODA", rtol=1e-8)
    after = model.advance(theta[None].copy(), 0, 96)[0]
    assert_allclose(after, exact.y[:, -1], atol=1e-4)
    assert after[3] < Column(SAND).advance(theta[None].copy(), 0, 96)[0, 3] - 0.005


def test_a_gentle_step_is_the_linearised_implicit_step():
    model = Column(TWIN_TEXTURE, rain=0.3, demand=0.0)
    theta = 0.32 - 0.03 * np.exp(-NODES / 0.4)
    jacobian = np.transpose([model.tendency(theta + 1e-30j * e).imag * 1e30 for e in np.eye(10)])
    expected = theta + np.linalg.solve(np.eye(10) / 1800 - jacobian, model.tendency(theta))
    assert_allclose(model.advance(theta[None].copy(), 0, 1)[0], expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("soil", "start", "rain", "demand", "steps", "tolerance"),
    [
        (TWIN_TEXTURE, 0.28, 0.9, 0.0, 48, 5e-4),
        (LOAM, 0.30, 0.0, 0.3, 96, 5e-4),
        (LOAM, 0.10, 4.0, 0.1, 24, 3e-3),
        (SAND, 0.05, 100.0, 0.0, 2, 5e-3),
    ],
)
def test_follows_an_accurate_stiff_solver(soil, start, rain, demand, steps, tolerance):
    model, theta = Column(soil, rain, demand), np.full(10, start)
    span = (0, 1800 * steps)
    exact = solve_ivp(lambda _, x: model.tendency(x), span, theta, "LSODA", rtol=1e-8, atol=1e-10)
    assert np.abs(exact.y[:, -1] - start).max() > 20 * tolerance
    assert_allclose(model.advance(theta[None].copy(), 0, steps)[0], exact.y[:, -1], atol=tolerance)


@pytest.mark.slow
@settings(seeded, max_examples=25)
@given(any_soil, st.lists(st.integers(0, 150), max_size=4), st.integers(0, 3))
def test_bits_do_not_depend_on_how_members_or_steps_are_split(soil, cuts, steps):
    model = Column(soil, rain=20, demand=0.3)
    states, parameters = rough_ensemble(soil, 150, seed=1)
    whole = model.advance(states.copy(), 0, 3, parameters)
    for batch in np.split(np.arange(150), sorted(cuts)):
        own = {name: values[batch] for name, values in parameters.items()}
        part = model.advance(model.advance(states[batch], 0, steps, own), steps, 3 - steps, own)
        assert_array_equal(part, whole[batch])


def test_a_members_parameters_act_as_its_soil():
    states, parameters = rough_ensemble(LOAM, 3, seed=2)
    together = Column(LOAM, rain=3).advance(states.copy(), 0, 5, parameters)
    for member, (ks, b) in enumerate(zip(*parameters.values(), strict=True)):
        alone = Column(replace(LOAM, ks=ks, b=b), rain=3).advance(states[[member]], 0, 5)
        assert_array_equal(alone[0], together[member])


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_member_that_is_not_finite_shows_it_and_leaves_the_others_alone(fault):
    states, _ = rough_ensemble(LOAM, 3, seed=3)
    expected = Column(LOAM).advance(states.copy(), 0, 2)
    states[1, 4], expected[1] = fault, np.nan
    assert_array_equal(Column(LOAM).advance(states, 0, 2), expected)
