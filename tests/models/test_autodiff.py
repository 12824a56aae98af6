import os
import subprocess
import sys

import numpy as np
import pytest

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.models import autodiff
from hpc_e4dvar.models.autodiff import Derivatives

jnp = pytest.importorskip("jax.numpy")

STATE, PERTURBATION, SENSITIVITY = np.random.default_rng(0).normal(size=(3, 12))


def ring(state, step, xp=jnp):
    """A nonlinear step that changes with time."""
    return state + 0.02 * (xp.roll(state, 1) * xp.sin(xp.roll(state, -2) + 0.3 * step) - state)


@pytest.fixture(scope="module")
def model():
    return Derivatives(ring)


def test_advance_matches_numpy_in_64_bits(model):
    expected = STATE
    for step in range(5, 45):
        expected = ring(expected, step, np)
    np.testing.assert_allclose(model.advance(STATE[None], 5, 40)[0], expected, rtol=1e-13)


def test_tangent_matches_a_complex_step(model):
    expected = STATE + 1e-30j * PERTURBATION
    for step in range(5, 45):
        expected = ring(expected, step, np)
    tangent = model.tangent(STATE, PERTURBATION, 5, 40)
    np.testing.assert_allclose(tangent, expected.imag * 1e30, rtol=1e-11)


@pytest.mark.parametrize("count", [0, 1, 16, 17, 40])
def test_adjoint_is_the_transpose(model, count):
    forward = SENSITIVITY @ model.tangent(STATE, PERTURBATION, 5, count)
    backward = PERTURBATION @ model.adjoint(STATE, SENSITIVITY, 5, count)
    assert backward == pytest.approx(forward, rel=1e-12)


@pytest.mark.slow
def test_second_adjoint_matches_differences_of_adjoints(model):
    up, down = (model.adjoint(STATE + e * PERTURBATION, SENSITIVITY, 5, 40) for e in (1e-5, -1e-5))
    second = model.second_adjoint(STATE, PERTURBATION, SENSITIVITY, 5, 40)
    np.testing.assert_allclose(second, (up - down) / 2e-5, atol=1e-8)


def test_checkpoints_change_nothing(model, monkeypatch):
    expected = model.adjoint(STATE, SENSITIVITY, 5, 41)
    monkeypatch.setattr(autodiff, "TRAJECTORY_BYTES", 3 * STATE.nbytes)
    np.testing.assert_allclose(
        Derivatives(ring).adjoint(STATE, SENSITIVITY, 5, 41), expected, 1e-13
    )


def test_other_steps_counts_and_members_compile_nothing():
    traces = []
    model = Derivatives(lambda state, step: traces.append(step) or ring(state, step))

    def use(members, step, count):
        model.advance(np.tile(STATE, (members, 1)), step, count)
        model.tangent(STATE, PERTURBATION, step, count)
        model.adjoint(STATE, SENSITIVITY, step, count)
        return len(traces)

    assert use(1, 0, 1) == use(3, np.int32(7), np.int64(37))


def test_results_are_writable_and_inputs_untouched(model):
    states = STATE[None].copy()
    results = [
        model.advance(states, 0, 2),
        model.tangent(states[0], PERTURBATION, 0, 2),
        model.adjoint(states[0], SENSITIVITY, 0, 2),
        model.second_adjoint(states[0], PERTURBATION, SENSITIVITY, 0, 2),
    ]
    assert all(result.flags.writeable for result in results)
    assert (states == STATE).all()


def test_misuse_is_explained(model):
    with pytest.raises(InputError, match=r"\(12,\) and \(3,\)"):
        model.tangent(STATE, np.ones(3), 0, 1)
    with pytest.raises(InputError, match=r"\(members, size\)"):
        model.advance(STATE, 0, 1)
    with pytest.raises(InputError, match="-1 steps"):
        model.adjoint(STATE, SENSITIVITY, 0, -1)
    with pytest.raises(InputError, match=r"returned float64 of shape \(11,\)"):
        Derivatives(lambda state, step: state[1:]).advance(STATE[None], 0, 1)


@pytest.mark.parametrize(
    ("settings", "threads"),
    [
        ({}, "1"),
        ({"SLURM_CPUS_PER_TASK": "3"}, "3"),
        ({"OMP_NUM_THREADS": "2,1", "SLURM_CPUS_PER_TASK": "3"}, "2"),
    ],
)
def test_threads_follow_the_ranks_share(monkeypatch, settings, threads):
    monkeypatch.setattr(os, "environ", dict(settings))
    autodiff.load_jax()
    assert os.environ["PJRT_NPROC"] == threads


@pytest.mark.slow
@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="threads are counted in /proc")
def test_jax_starts_one_worker_by_default():
    script = (
        "from pathlib import Path; from hpc_e4dvar.models.autodiff import load_jax\n"
        "load_jax().devices()\n"
        "print(sum('XLAEigen' in f.read_text() for f in Path('/proc/self/task').glob('*/comm')))"
    )
    chosen = ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK", "PJRT_NPROC")
    env = {name: value for name, value in os.environ.items() if name not in chosen}
    assert int(subprocess.check_output([sys.executable, "-c", script], env=env)) == 1
