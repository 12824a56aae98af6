"""Users' models with derivatives, and how the adjoint methods and `check` take them."""

import sys

import numpy as np
import pytest
from launching import load
from setups import DERIVATIVES, analysis, setup, toy
from toys.derivatives import (
    Complete,
    CubesWithAdjoint,
    Mirrored,
    MirroredWithTangent,
    Scaled,
    Transposed,
    WrongCubes,
    WronglySmoothed,
)

import hpc_e4dvar
from hpc_e4dvar import InputError, RunError
from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.cycle.noise import Noise
from hpc_e4dvar.studies.check.conformance import check_model


@pytest.mark.slow
def test_a_model_in_jax_needs_neither_advance_nor_adjoint(tmp_path):
    pytest.importorskip("jax")
    by_hand = analysis(setup(), tmp_path / "hand")
    np.testing.assert_allclose(analysis(setup("InJax"), tmp_path / "jax"), by_hand, atol=1e-6)


@pytest.mark.slow
def test_an_operator_takes_its_adjoint_from_the_model_its_file_or_jax(tmp_path):
    pytest.importorskip("jax")
    short = {"window": {"count": 1}, "twin": {"every": 3}}
    supplied = analysis(setup("CubesWithAdjoint", **short), tmp_path / "model")
    beside = setup(observations={"operator": f"{DERIVATIVES}:cubed"}, **short)
    np.testing.assert_array_equal(analysis(beside, tmp_path / "file"), supplied)
    derived = analysis(setup("Cubes", **short), tmp_path / "jax")
    np.testing.assert_allclose(derived, supplied, atol=1e-6)


def test_an_operator_with_no_adjoint_is_refused(tmp_path):
    keys = setup(observations={"operator": f"{DERIVATIVES}:opaque"})
    with pytest.raises(InputError, match=r"opaque_adjoint\(state, sensitivity, step, index\)"):
        hpc_e4dvar.run(keys, tmp_path)


@pytest.mark.parametrize("method", ["4dvar", "3dvar", "reduced-4dvar"])
def test_a_model_with_no_adjoint_is_told_the_fix(method, tmp_path):
    with pytest.raises(InputError, match=r"Linear has none\. Give it adjoint\(.*jax_step.*pod"):
        hpc_e4dvar.run(toy(method={"name": method}), tmp_path)
    members = np.random.default_rng(0).standard_normal((4, 3))
    with pytest.raises(InputError, match="cannot analyse members that are given"):
        hpc_e4dvar.analyze(members, members, np.zeros(3), 1.0, method=method)


def test_the_shallow_water_case_names_the_extra(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(InputError, match=r"pip install '\.\[jax\]'"):
        hpc_e4dvar.run("shallow-water", tmp_path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (setup(localization={"radius": 2.0}), "localization=none"),
        (setup("TransposedSheet", parameters={"estimate": ["source"]}), "parameters.estimate"),
        (setup(ensemble={"inflation": "adaptive"}), "Give a number"),
        (setup(ensemble={"minimum": 4}), "cannot drop members"),
        (setup(output={"ensemble": True}), "has no members"),
        (setup(variational={"newton": True}), "Use reduced-4dvar"),
        (setup(variational={"model_error": {"stat": 1}}), "Did you mean 'state'"),
        (setup("Transposed", "3dvar", variational={"model_error": 0.1}), "no weak constraint"),
        (setup("Transposed", "reduced-4dvar", variational={"snapshot_weights": [1]}), "each of"),
        (setup("Transposed", "reduced-4dvar", variational={"covariance": "ensemble"}), "Use 4dvar"),
        (setup(model={"size": 3000}, variational={"covariance": "climatology"}), "at most 2,000"),
        (setup("Smoothed"), r"Add correlate_adjoint\(\)"),
        (setup("Silent"), r"adjoint\(\) returned None"),
    ],
)
def test_what_cannot_work_is_refused(keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        hpc_e4dvar.run(keys, tmp_path)


def test_a_failing_adjoint_is_located(tmp_path):
    with pytest.raises(RunError, match=r"adjoint\(\) failed: KeyError.*toys/derivatives"):
        hpc_e4dvar.run(setup("Raising"), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        setup() | {"method": {"name": "4dvar", "iterations": 1}},
        setup("Mirrored"),
        setup("Fragile", window={"count": 1}, twin={"error": 30.0}, ensemble={"spread": 50.0}),
    ],
    ids=["limit", "wrong adjoint", "failing model"],
)
def test_a_minimisation_that_stops_short_is_reported(keys, tmp_path):
    summary = hpc_e4dvar.run(keys, tmp_path).summary
    result = load(tmp_path)
    assert any("did not converge" in warning for warning in summary["warnings"])
    assert not result.converged.any()
    assert (result.cost_analysis <= result.cost_background).all()
    assert np.isfinite(result.state_analysis).all()


@pytest.mark.parametrize(
    ("model", "finding"),
    [
        (Transposed, "adjoint() passes the Taylor test"),
        (Complete, "adjoint() passes the dot-product test"),
        (CubesWithAdjoint, "observe_adjoint() passes the Taylor test, at order 2.0"),
    ],
)
def test_check_accepts_right_derivatives(model, finding):
    assert any(
        line.startswith(finding)
        for line in check_model(Noise(Model(model()), 0, 0), {"state": 0.5})
    )


@pytest.mark.parametrize(
    ("model", "fault"),
    [
        (Mirrored, r" adjoint\(\) fails the Taylor test"),
        (MirroredWithTangent, r" adjoint\(\) fails the dot-product test"),
        (Scaled, r"tangent\(\) fails the Taylor test: .* order 1\.00"),
        (WrongCubes, r"observe_adjoint\(\) fails"),
        (WronglySmoothed, r"correlate_adjoint\(\) fails"),
    ],
)
def test_check_finds_wrong_derivatives(model, fault):
    with pytest.raises(InputError, match=fault):
        check_model(Noise(Model(model()), 0, 0), {"state": 0.5})
