import sys
from datetime import datetime

import numpy as np
import pytest

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.models.shallow_water import ShallowWater
from hpc_e4dvar.models.shallow_water.sphere import GRAVITY, ROTATION

pytest.importorskip("jax")


def forecast(model, state, days):
    return model.advance(state[None], 0, round(days * 86400 / model.step_seconds))[0]


def mass(model, state):
    return np.sum(model.sphere.area * model.sphere.split(state)[0])


def noise(model, members):
    return np.random.default_rng(1).normal(size=(members, model.size))


@pytest.fixture(scope="module")
def standard():
    return ShallowWater()


def steady_errors(model):
    """Case 2's relative height errors after 5 days, in the l2 and maximum norms."""
    start, area = model.initial_state(), model.sphere.area
    exact, h = (model.sphere.split(state)[0] for state in (start, forecast(model, start, 5)))
    l2 = np.sqrt(np.sum(area * (h - exact) ** 2) / np.sum(area * exact**2))
    return np.array([l2, np.abs(h - exact).max() / exact.max()])


@pytest.mark.slow
def test_steady_flow_across_the_poles_converges():
    coarse, fine = (
        steady_errors(ShallowWater(resolution=degrees, flow="williamson-2", rotation_degrees=90))
        for degrees in (5, 2.5)
    )
    assert (fine < 1e-3).all()
    assert (fine < coarse / 2.5).all()


@pytest.mark.slow
def test_steady_zonal_flow_stays(standard):
    start = ShallowWater(flow="williamson-2").initial_state()
    exact, h = (standard.sphere.split(x)[0] for x in (start, forecast(standard, start, 5)))
    assert np.abs(h / exact - 1).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["jets", "williamson-6"])
def test_unsteady_flows_move_and_keep_their_mass(standard, flow):
    start = ShallowWater(flow=flow).initial_state()
    end = forecast(standard, start, 2)
    assert abs(mass(standard, end) / mass(standard, start) - 1) < 1e-12
    before, after = standard.sphere.split(start)[0], standard.sphere.split(end)[0]
    assert 20 < np.std(after - before) < np.std(before)


@pytest.mark.slow
def test_rossby_haurwitz_wave_travels_east(standard):
    start = ShallowWater(flow="williamson-6").initial_state()
    before, after = (
        np.fft.rfft(standard.sphere.split(state)[0][54])[4]
        for state in (start, forecast(standard, start, 2))
    )
    # It would go 12.2° a day if the flow had no divergence, which slows it a little.
    assert 10.5 < -np.degrees(np.angle(after / before)) / 4 / 2 < 12.2
    assert abs(after / before) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_real_field_runs_for_ten_days(standard, data):
    model = ShallowWater(field=data / "fields" / "gfs_500hPa_2p5deg_20110115T12.nc")
    assert model.start_time == datetime(2011, 1, 15, 12)
    start = model.initial_state()
    end = forecast(standard, start, 10)
    h, u, v = model.sphere.split(end)
    assert 4600 < h.min() < h.max() < 6100
    assert 30 < np.abs(u).max() < 80
    assert np.abs(v).max() < 60
    assert abs(mass(model, end) / mass(model, start) - 1) < 1e-12


@pytest.mark.slow
def test_bits_depend_on_neither_the_batch_nor_the_stops(standard):
    perturbations = standard.correlate(noise(standard, 3))
    assert (standard.correlate(noise(standard, 3)[2:]) == perturbations[2:]).all()
    states = standard.initial_state() + 10 * perturbations
    together = standard.advance(states, 0, 7)
    assert (standard.advance(standard.advance(states[1:2], 0, 1), 1, 6) == together[1]).all()


def test_long_zonal_fluxes_are_exact_shifts_and_join_the_short_ones(standard):
    import jax

    from hpc_e4dvar.models.shallow_water.transport import zonal_flux

    q = np.tile(np.random.default_rng(0).normal(size=16), (3, 1))
    flux = jax.jit(lambda courant: zonal_flux(q, courant, 1))
    for cells in (-19, -2, 3):
        east = np.asarray(flux(np.full(q.shape, float(cells))))[0]
        np.testing.assert_allclose(q[0] - east + np.roll(east, 1), np.roll(q[0], cells), atol=1e-13)
    east = np.asarray(flux(np.tile(np.linspace(-1, 1, 16), (3, 1))))
    np.testing.assert_allclose(east[0], east[1], atol=1e-14)


def test_variables_describe_the_state_and_its_energy(standard):
    h, u, v = standard.variables
    assert [(x.name, x.shape) for x in (h, u, v)] == [
        ("h", (73, 144)),
        ("u", (72, 144)),
        ("v", (71, 144)),
    ]
    assert standard.size == h.size + u.size + v.size
    assert standard.step_seconds == 450
    assert [x.axes[0].points[0] for x in (h, u, v)] == [-90, -88.75, -87.5]
    assert [x.axes[1].points[-1] for x in (h, u, v)] == [357.5, 357.5, 358.75]
    totals = [np.sum(np.broadcast_to(x.weight, x.shape)) for x in (h, u, v)]
    assert totals == pytest.approx([GRAVITY / 5650 / 2, 0.5, 0.5], rel=0.02)


@pytest.mark.slow
def test_perturbations_are_uniform_smooth_and_balanced(standard):
    sphere = standard.sphere
    parts = zip(*map(sphere.split, standard.correlate(noise(standard, 150))), strict=True)
    h, u, v = map(np.array, parts)
    assert np.abs(h.std(axis=(0, 2)) - 1).max() < 0.15
    assert np.ptp(h[:, [0, -1]], axis=2).max() < 1e-12
    assert max(u.std(axis=(0, 2)).max(), v.std(axis=(0, 2)).max()) < 0.3
    slope = np.diff(h, axis=1) / sphere.dy
    assert 1 / slope.std() == pytest.approx(800e3, rel=0.1)
    geostrophic = -GRAVITY / (2 * ROTATION * np.sin(sphere.edge_latitude)) * slope
    rows = np.abs(sphere.edge_latitude[:, 0]) > np.radians(40)
    assert 0.1 < np.std((u - geostrophic)[:, rows]) / np.std(u[:, rows]) < 0.25


def test_correlate_adjoint_is_the_transpose(standard):
    x, y = noise(standard, 2)[:, None]
    forward, backward = np.vdot(y, standard.correlate(x)), np.vdot(x, standard.correlate_adjoint(y))
    assert backward == pytest.approx(forward, rel=1e-12)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"step_seconds": 900}, r"900 s is past the stability limit of 6\d\d s"),
        ({"resolution": 1.25, "step_seconds": 450}, r"stability limit of 3\d\d s"),
        ({"step_seconds": 0}, "model.step_seconds"),
        ({"resolution": 7}, "nearest that does is 6.92308"),
        ({"resolution": 90}, "nearest that does is 30"),
        ({"resolution": "2.5"}, "model.resolution"),
        ({"correlation_km": float("nan")}, "model.correlation_km"),
        ({"flow": "williamson2"}, "Did you mean 'williamson-2'"),
        ({"rotation_degrees": 45}, "applies only to"),
        ({"flow": "jets", "field": "start.nc"}, "Remove one"),
        ({"field": "absent.nc"}, "no file absent.nc"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        ShallowWater(**keys)


def test_wrong_sizes_are_refused(standard):
    with pytest.raises(InputError, match="31104 values, not 5"):
        standard.advance(np.ones((1, 5)), 0, 1)
    with pytest.raises(InputError, match=r"\(members, 31104\)"):
        standard.correlate(np.ones(standard.size))


def test_missing_jax_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(InputError, match=r"shallow-water model needs JAX.*\[jax\] extra"):
        ShallowWater()
