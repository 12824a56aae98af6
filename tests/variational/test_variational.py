"""The adjoint methods against closed forms, published scores and other rank counts."""

import numpy as np
import pytest
from launching import assert_same_bits, load, python
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar
from setups import analysis, setup, toy, write_table
from toys.linear import Linear

import hpc_e4dvar
from hpc_e4dvar.experiment.load import dump_config, load_config
from hpc_e4dvar.experiment.run import evaluate
from hpc_e4dvar.formats.table import Fate

SIZE, STEPS, SPREAD = 6, 3, 0.5
M = Linear().advance(np.eye(SIZE), 0, 1).T
FIRST = Linear().initial_state()
#: step, index, value, error, group
ROWS = [(0, 1, 0.3, 0.2, ""), (1, 0, 0.9, 0.3, 1), (1, 4, -1.5, 0.1, 1), (3, 2, 0.2, 0.4, 1)]
ROWS += [(3, 5, 0.7, 0.2, 2), (3, 3, 1.0, 0.3, 2)]
STEP, INDEX, VALUE, ERROR = np.array([row[:4] for row in ROWS]).T
OBSERVED = (SIZE * STEP + INDEX).astype(int)
POWERS = [np.linalg.matrix_power(M, step) for step in range(STEPS + 1)]
#: The trajectory, from the first state and each step's model error.
PROPAGATOR = np.block(
    [[POWERS[max(i - j, 0)] * (i >= j) for j in range(STEPS + 1)] for i in range(STEPS + 1)]
)
BACKGROUND = PROPAGATOR[:, :SIZE] @ FIRST
B = SPREAD**2 * np.eye(SIZE)


def on_table(folder, name="Transposed", method="4dvar", rows=ROWS, observations=(), **sections):
    table = write_table(folder / "table.csv", "step,index,value,error,group", rows)
    observations = {"files": [table], **dict(observations)}
    return setup(name, method, observations=observations, window={"count": 1}, **sections)


def smoother(b=B, q=0.0, r=None, propagator=PROPAGATOR):
    """The best linear estimate of the (levels, size) trajectory, and the cost there."""
    covariance = propagator @ block_diag(b, *[q * np.eye(SIZE)] * STEPS) @ propagator.T
    total = covariance[np.ix_(OBSERVED, OBSERVED)] + (np.diag(ERROR**2) if r is None else r)
    innovation = VALUE - BACKGROUND[OBSERVED]
    weights = np.linalg.solve(total, innovation)
    trajectory = BACKGROUND + covariance[:, OBSERVED] @ weights
    return trajectory.reshape(-1, SIZE), innovation @ weights / 2


def gaussian(length):
    return np.exp(-((np.subtract.outer(*[np.arange(SIZE)] * 2) / length) ** 2) / 2)


def climatology():
    states = [FIRST]
    for _ in range(200):
        states.append(M @ states[-1])
    return np.cov(np.array(states).T)


GROUP = np.array([row[4] or -1 for row in ROWS])
CORRELATED = np.outer(ERROR, ERROR) * (0.4 * np.eye(len(ROWS)) + 0.6 * (GROUP[:, None] == GROUP))
PERSISTENCE = np.tile(np.eye(SIZE), (STEPS + 1, STEPS + 1))
ALL_MODES = {"name": "reduced-4dvar", "energy": 1.0, "tolerance": 1e-7}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, smoother()),
        ({"variational": {"model_error": 0.2}}, smoother(q=0.04)),
        ({"ensemble": {"correlation": 1.5, "inflation": 2.0}}, smoother(2 * B @ gaussian(1.5))),
        ({"variational": {"covariance": "climatology"}}, smoother(climatology())),
        ({"observations": {"correlation": 0.6}}, smoother(r=CORRELATED)),
        ({"method": "3dvar"}, smoother(propagator=PERSISTENCE)),
        ({"method": "reduced-4dvar"}, smoother()),
        ({"method": "reduced-4dvar", "variational": {"newton": True}}, smoother()),
    ],
    ids=["strong", "weak", "correlated B", "climate", "correlated R", "3dvar", "BFGS", "Newton"],
)
def test_a_linear_model_gives_the_closed_form(keys, expected, tmp_path, monkeypatch):
    monkeypatch.setattr("hpc_e4dvar.variational.covariance.CLIMATE_STEPS", 200)
    config = on_table(tmp_path, **keys)
    config["method"]["energy"] = 1.0
    np.testing.assert_allclose(analysis(config, tmp_path / "out"), expected[0], atol=1e-6)
    np.testing.assert_allclose(load(tmp_path / "out").cost_analysis, expected[1], rtol=1e-9)
    fitted = load(tmp_path / "out", "observations.nc").sortby("line")
    np.testing.assert_allclose(fitted.analysis, expected[0].ravel()[OBSERVED], atol=1e-6)


def test_newton_takes_one_step_and_finds_the_condition_number(tmp_path):
    keys = on_table(tmp_path, variational={"newton": True}) | {"method": ALL_MODES}
    summary = hpc_e4dvar.run(keys, tmp_path / "out").summary
    whitened = SPREAD * PROPAGATOR[OBSERVED, :SIZE] / ERROR[:, None]
    assert summary["iterations"] == 1
    expected = np.linalg.cond(np.eye(SIZE) + whitened.T @ whitened)
    assert summary["condition_number"] == pytest.approx(expected, rel=1e-7)


def test_with_no_background_term_the_fit_is_least_squares(tmp_path):
    result = analysis(setup(variational={"covariance": "none"}, window={"count": 1}), tmp_path)
    seen = load(tmp_path, "observations.nc")
    design = PROPAGATOR[SIZE * seen.step.values + seen["index"].values, :SIZE]
    np.testing.assert_allclose(result[0], np.linalg.lstsq(design, seen.value)[0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("window", [{}, {"shift": 1}])
def test_the_ensembles_covariance_gives_pod_with_all_modes(window, tmp_path):
    keys = {"ensemble": {"size": 5, "inflation": 1.1}, "window": window}
    pod = analysis(toy(method={"energy": 1.0}, **keys), tmp_path / "pod")
    adjoint = analysis(setup(variational={"covariance": "ensemble"}, **keys), tmp_path / "adjoint")
    np.testing.assert_allclose(adjoint, pod, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["4dvar", "3dvar"])
@pytest.mark.parametrize("shift", [1, 3])
def test_each_window_starts_from_the_analysis(method, shift, tmp_path):
    hpc_e4dvar.run(setup("Transposed", method, window={"shift": shift}), tmp_path)
    result = load(tmp_path)
    start = result.state_window_start[0] if shift == 1 else result.state_analysis[0]
    if method == "3dvar":  # the increment reaches the next start unchanged
        carried = result.state_background[shift].values + start.values
        carried -= result.state_background[0].values
    else:
        carried = POWERS[shift] @ start.values
    np.testing.assert_allclose(result.state_background[4], POWERS[4 - shift] @ carried, atol=1e-12)
    for name in ("free", "truth"):
        run = result[f"state_{name}"].values
        np.testing.assert_allclose(run[1:], run[:-1] @ M.T, atol=1e-12)


def test_a_nonlinear_operator_reaches_the_true_minimum(tmp_path):
    keys = on_table(tmp_path, "CubesWithAdjoint", rows=[(0, 1, 2.0, 0.3, "")])
    best = minimize_scalar(lambda x: ((x - FIRST[1]) / SPREAD) ** 2 + ((x**3 - 2) / 0.3) ** 2).x
    assert analysis(keys, tmp_path / "out")[0, 1] == pytest.approx(best, abs=1e-6)


def test_rejected_and_withheld_observations_have_no_influence(tmp_path):
    rows = [(*row[:4], 0) for row in ROWS] + [(2, 0, 50.0, 0.1, 0), (2, 1, 0.5, 0.1, 1)]
    table = write_table(tmp_path / "table.csv", "step,index,value,error,withheld", rows)
    keys = setup(observations={"files": [table], "background_check": 5}, window={"count": 1})
    expected = smoother()[0]
    np.testing.assert_allclose(analysis(keys, tmp_path / "out"), expected, atol=1e-6)
    seen = load(tmp_path / "out", "observations.nc").sortby("line")
    assert list(seen.fate.values[-2:]) == [Fate.BACKGROUND_CHECK, Fate.WITHHELD]
    np.testing.assert_allclose(seen.analysis[-2:], expected[2, :2], atol=1e-6)


@pytest.mark.parametrize("trajectory", ["background", "truth"])
def test_modes_are_the_weighted_pod_of_the_trajectory(trajectory, tmp_path):
    weights = np.array([1.0, 2.0, 4.0, 3.0]) / 10
    keys = setup(
        "TransposedSheet",
        "reduced-4dvar",
        {"ny": 2, "nx": 5},
        ensemble={"size": 4},
        window={"count": 1},
        variational={"trajectory": trajectory, "snapshot_weights": 10 * weights},
        output={"modes": True},
    )
    keys["method"]["modes"] = 2
    summary = hpc_e4dvar.run(keys, tmp_path).summary
    result, root = load(tmp_path), np.sqrt(np.repeat([1.0, 3.0], 10))
    states = np.hstack([result[f"{name}_{trajectory}"].values.reshape(4, -1) for name in "ab"])
    _, values, vectors = np.linalg.svd(
        np.sqrt(weights)[:, None] * (states - weights @ states) * root
    )
    np.testing.assert_allclose(result.eigenvalues[0], values**2, atol=1e-12)
    modes = hpc_e4dvar.read_modes(tmp_path).values[:, 0]
    np.testing.assert_allclose(np.abs(modes * root @ vectors[:2].T), np.eye(2), atol=1e-9)
    assert any("upper bound" in note for note in summary["notes"]) == (trajectory == "truth")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("intervals", "variance", "listed"), [(1, 0.2, 0.46), (2, 0.1, 0.39), (4, 0.02, 0.37)]
)
def test_lorenz96_scores_as_dapper_lists(intervals, variance, listed):
    keys = {"method.name": "4dvar", "twin.every": 4}
    keys |= {"ensemble.spread": 1.0, "ensemble.inflation": variance}
    keys |= {"window": {"steps": 4 * intervals, "shift": 4, "count": 300, "spin_up": 50}}
    summary, _ = evaluate(load_config("lorenz96-standard", keys))
    assert summary["rmse"]["window_end"] < listed + 0.04


@pytest.mark.slow
@pytest.mark.parametrize("case", ["soil", "lorenz96"])
@pytest.mark.parametrize("method", ["4dvar", "3dvar", "reduced-4dvar"])
def test_a_case_needs_only_the_methods_name(case, method):
    keys = {"method.name": method, "window.count": 8 if case == "soil" else 24}
    summary, windows = evaluate(load_config(case, keys))
    assert windows["converged"].all()
    assert summary["rmse"]["window_end"] < summary["rmse"]["free"]
    assert (windows["cost_analysis"] < windows["cost_background"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["4dvar", "3dvar", "reduced-4dvar"])
def test_a_window_with_no_observations_keeps_its_background(method, tmp_path):
    hpc_e4dvar.run(setup("Transposed", method, twin={"every": 9}), tmp_path)
    result = load(tmp_path)
    assert list(result.n_observations > 0) == [True, False, True, False]
    assert result.converged.all()
    np.testing.assert_allclose(result.state_analysis[4:7], result.state_background[4:7], atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["4dvar", "reduced-4dvar"])
def test_no_spread_leaves_the_background_and_warns(method, tmp_path):
    keys = setup("Transposed", method, ensemble={"spread": 0.0})
    assert any(
        "no spread" in warning for warning in hpc_e4dvar.run(keys, tmp_path).summary["warnings"]
    )
    np.testing.assert_allclose(load(tmp_path).state_analysis, load(tmp_path).state_free, atol=1e-14)


def test_a_steady_run_has_no_modes(tmp_path):
    keys = setup("Still", "reduced-4dvar", variational={"trajectory": "background"})
    assert hpc_e4dvar.run(keys, tmp_path).summary["modes"] == 0
    np.testing.assert_array_equal(load(tmp_path).state_analysis, load(tmp_path).state_free)


def test_the_analysis_keeps_to_the_bounds(tmp_path):
    keys = on_table(
        tmp_path, "TransposedSheet", rows=[(0, 1, -1.6, 0.1, "")], model={"ny": 1, "nx": 3}
    )
    hpc_e4dvar.run(keys, tmp_path / "out")
    assert -1.2 <= load(tmp_path / "out").a_analysis.min() < -1.19


@pytest.mark.slow
def test_a_resumed_run_has_the_same_bits(tmp_path):
    keys = setup("Transposed", "reduced-4dvar")
    hpc_e4dvar.run(keys, tmp_path / "whole")
    hpc_e4dvar.run(keys, tmp_path / "parts", overrides={"window.count": 2})
    assert hpc_e4dvar.run(keys, tmp_path / "parts", resume=True).summary["resumed_at"] == 2
    assert_same_bits(tmp_path / "whole", tmp_path / "parts")


RUN_EACH = """
import sys, hpc_e4dvar
for path in sys.argv[1:]:
    hpc_e4dvar.run(path, path + ".ranks")
"""


@pytest.mark.launched
def test_five_ranks_give_the_same_bits(tmp_path):
    """That is more ranks than runs, modes or row blocks."""
    common = {"model": {"ny": 12, "nx": 30}, "window": {"count": 2, "shift": 2}}
    common |= {"ensemble": {"correlation": 2.0}, "twin": {"stride": 7}}
    rows = [(1 + n % 4, 719 - 23 * n, np.sin(n), 0.3, n % 3) for n in range(30)]
    table = write_table(tmp_path / "table.csv", "step,index,value,error,group", rows)
    cubes = {"files": [table], "correlation": 0.5, "background_check": 2}
    variants = [
        ("4dvar", {"variational": {"model_error": 0.1}}),
        ("4dvar", {"variational": {"covariance": "ensemble"}}),
        ("3dvar", {}),
        ("reduced-4dvar", {"variational": {"newton": True}}),
        ("reduced-4dvar", {"variational": {"trajectory": "truth"}}),
    ]
    configs = [setup("TransposedSheet", method, **common, **keys) for method, keys in variants]
    configs.append(setup("CubesWithAdjoint", model={"size": 720}, observations=cubes))
    paths = [tmp_path / f"{number}.toml" for number in range(len(configs))]
    for path, keys in zip(paths, configs, strict=True):
        path.write_text(dump_config(load_config(keys, {"method.iterations": 5, "method.modes": 3})))
        hpc_e4dvar.run(path, f"{path}.alone")
    done = python("-c", RUN_EACH, *paths, ranks=5, limit=200)
    assert done.returncode == 0, done.stderr
    for path in paths:
        assert_same_bits(f"{path}.alone", f"{path}.ranks")
