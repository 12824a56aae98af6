import numpy as np
import pytest

from hpc_e4dvar.models import autodiff
from hpc_e4dvar.models.shallow_water import ShallowWater

pytest.importorskip("jax")

COUNT = 6


@pytest.fixture(scope="module")
def case():
    """A model, a disturbed flow across the poles, a perturbation and a sensitivity."""
    with pytest.MonkeyPatch.context() as patch:
        # On so small a grid, optimising the code takes longer than it saves.
        patch.setitem(autodiff.COMPILER_OPTIONS, "xla_backend_optimization_level", 0)
        model = ShallowWater(resolution=10, flow="williamson-2", rotation_degrees=80)
    noise = np.random.default_rng(2).normal(size=(3, model.size))
    disturbance, perturbation = model.correlate(noise[:2])
    return model, model.initial_state() + 30 * disturbance, perturbation, noise[2]


def test_adjoint_is_the_transpose_of_the_tangent(case):
    model, state, perturbation, sensitivity = case
    forward = sensitivity @ model.tangent(state, perturbation, 0, COUNT)
    backward = perturbation @ model.adjoint(state, sensitivity, 0, COUNT)
    assert backward == pytest.approx(forward, rel=1e-11)


def test_taylor_remainder_falls_at_second_order(case):
    model, state, perturbation, _ = case
    sizes = np.array([[10], [1], [0.1], [0.01], [0]])
    ends = model.advance(state + sizes * perturbation, 0, COUNT)
    remainders = (ends - ends[-1] - sizes * model.tangent(state, perturbation, 0, COUNT))[:-1]
    orders = -np.diff(np.log10(np.linalg.norm(remainders, axis=1)))
    np.testing.assert_allclose(orders, 2, atol=0.05)


def test_second_adjoint_matches_differences_of_adjoints(case):
    model, state, perturbation, sensitivity = case
    up, down = (
        model.adjoint(state + e * perturbation, sensitivity, 0, COUNT) for e in (1e-4, -1e-4)
    )
    second = model.second_adjoint(state, perturbation, sensitivity, 0, COUNT)
    assert np.linalg.norm(second - (up - down) / 2e-4) < 1e-6 * np.linalg.norm(second)
