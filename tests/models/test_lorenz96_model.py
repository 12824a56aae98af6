"""The Lorenz-96 kernel against plain NumPy and the equation's own properties."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import simpson, solve_ivp

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.models.lorenz96.model import Lorenz96
from hpc_e4dvar.models.lorenz96.stepping import WIDTH


def tendency(x, forcing):
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + forcing


def runge_kutta(x, forcing, count, dt=0.05):
    for _ in range(count):
        k1 = tendency(x, forcing)
        k2 = tendency(x + dt / 2 * k1, forcing)
        k3 = tendency(x + dt / 2 * k2, forcing)
        k4 = tendency(x + dt * k3, forcing)
        x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x


def ensemble(members, size):
    return np.random.default_rng(size).normal(2, 3, (members, size))


@pytest.mark.parametrize("count", [0, 1, 3, 9])
def test_matches_numpy_for_tiny_rings_and_every_length_of_last_tile(count):
    for size in [*range(4, 14), 40, *range(WIDTH - 14, WIDTH), *range(2 * WIDTH - 99, 2 * WIDTH)]:
        states = ensemble(2, size)
        expected = runge_kutta(states.copy(), 9.0, count)
        assert_array_equal(Lorenz96(size=size, forcing=9).advance(states, 0, count), expected)


@pytest.mark.parametrize("size", [40, 3000])
def test_each_member_takes_its_own_forcing(size):
    states, forcing = ensemble(30, size), np.linspace(6, 10, 30)
    expected = runge_kutta(states, forcing[:, None], 5)
    assert_array_equal(Lorenz96(size=size).advance(states, 0, 5, {"forcing": forcing}), expected)


@pytest.mark.parametrize("size", [40, 3000])
def test_the_forcing_is_a_fixed_point(size):
    assert (Lorenz96(size=size, forcing=8.5).advance(np.full((2, size), 8.5), 0, 50) == 8.5).all()


def test_energy_changes_only_by_forcing_and_damping():
    model = Lorenz96(time_step=0.001)
    path = [model.initial_state()]
    for step in range(500):
        path.append(model.advance(path[-1][None].copy(), step, 1)[0])
    x = np.array(path)
    energy = (x**2).sum(axis=1) / 2
    supplied = simpson(8 * x.sum(axis=1) - 2 * energy, dx=0.001)
    assert energy[-1] - energy[0] == pytest.approx(supplied, abs=1e-6)


def test_converges_at_fourth_order():
    start = Lorenz96().initial_state()
    exact = solve_ivp(lambda _, x: tendency(x, 8), (0, 0.4), start, "DOP853", rtol=1e-13, atol=0)
    ends = [Lorenz96(time_step=0.4 / n).advance(start[None].copy(), 0, n)[0] for n in (40, 80, 160)]
    errors = np.linalg.norm(ends - exact.y[:, -1], axis=1)
    assert_allclose(np.log2(errors[:-1] / errors[1:]), 4, atol=0.15)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.sampled_from([5, 40, 300, 2000]), st.integers(0, 30), st.integers(0, 11))
def test_bits_do_not_depend_on_how_members_or_steps_are_split(size, members, steps):
    model, states = Lorenz96(size=size), ensemble(30, size)
    whole = model.advance(states.copy(), 0, 11)
    for batch in states[:members], states[members:]:
        model.advance(model.advance(batch, 0, steps), steps, 11 - steps)
    assert_array_equal(states, whole)


@pytest.mark.parametrize("size", [40, 3000])
def test_a_diverged_member_leaves_the_others_alone(size):
    model, states = Lorenz96(size=size), ensemble(3, size)
    expected = model.advance(states.copy(), 0, 6)
    states[1] = np.nan
    assert_array_equal(model.advance(states, 0, 6)[::2], expected[::2])


@pytest.mark.parametrize("size", [40, 3000])
def test_one_level_of_a_larger_array_is_advanced_in_place(size):
    levels = ensemble(12, size).reshape(4, 3, size)
    expected = levels.copy()
    expected[:, 1] = runge_kutta(levels[:, 1], 8, 2)
    Lorenz96(size=size).advance(levels[:, 1], 0, 2)
    assert_array_equal(levels, expected)


def test_other_layouts_are_advanced_in_a_copy():
    states = ensemble(3, 40).astype(np.float32)
    expected = runge_kutta(states.astype(float), 8, 2)
    read_only = np.broadcast_to(states.astype(float), states.shape)
    for layout in states, np.asfortranarray(states, float), read_only:
        assert_array_equal(Lorenz96().advance(layout, 0, 2), expected)


def test_the_initial_state_depends_on_the_size_alone():
    other = Lorenz96(forcing=9, time_step=0.01)
    assert_array_equal(other.initial_state(), Lorenz96().initial_state())


def test_a_long_initial_state_has_the_attractors_statistics_and_no_period():
    state = Lorenz96(size=10**6).initial_state()
    settled = Lorenz96(size=10**5).initial_state()
    assert_allclose([state.mean(), state.std()], [settled.mean(), settled.std()], atol=0.03)
    correlation = np.fft.irfft(np.abs(np.fft.rfft(state - state.mean())) ** 2)
    assert np.abs(correlation[50:-50]).max() < 0.02 * correlation[0]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("size", 3),
        ("size", 40.5),
        ("forcing", np.nan),
        ("forcing", "8"),
        ("time_step", 0),
        ("time_step", np.inf),
    ],
)
def test_bad_arguments_are_refused_by_name(key, value):
    with pytest.raises(InputError, match=f"model.{key}"):
        Lorenz96(**{key: value})


def test_states_of_another_size_are_refused():
    with pytest.raises(InputError, match=r"\(members, 40\)"):
        Lorenz96().advance(np.zeros((2, 41)), 0, 1)
