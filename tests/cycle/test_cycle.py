"""Whole runs against closed forms."""

import numpy as np
import pytest
from launching import load
from scipy.optimize import brentq
from setups import toy, write_table
from toys.linear import Linear

from hpc_e4dvar import InputError, RunError, read_ensemble, read_modes, run

HEADER = "step,index,value,error"
STEP = Linear().advance(np.eye(6), 0, 1).T


def readings(seed=0, last=12):
    random = np.random.default_rng(seed)
    return [
        (step, index, round(random.normal(), 4), round(random.uniform(0.3, 1), 2))
        for step in range(last + 1)
        for index in random.choice(6, 2, replace=False)
    ]


def with_table(tmp_path, rows, name="Linear", header=HEADER, observations=None, **sections):
    files = {"files": [write_table(tmp_path / "o.csv", header, rows)]}
    sections = {"method": {"energy": 1.0}, "output": {"ensemble": True}} | sections
    return toy(name, observations=files | (observations or {}), **sections)


def first_members(tmp_path, **sections):
    """The members at step 0, from a run whose first window has no observations."""
    (tmp_path / "prior").mkdir()
    config = with_table(tmp_path / "prior", [(5, 0, 0, 1)], **sections)
    return read_ensemble(run(config, tmp_path / "prior" / "out").directory, 0).values[:, 0]


def smoother(members, rows, step, correlation=None):
    """The mean and covariance at `step` given all `rows` at once, from the prior `members`."""
    h = np.array([np.linalg.matrix_power(STEP, row[0])[row[1]] for row in rows])
    value, error = np.array([row[2:4] for row in rows]).T
    r = np.outer(error, error) * (np.eye(len(rows)) if correlation is None else correlation)
    mean, b = members.mean(axis=0), np.cov(members.T)
    gain = b @ h.T @ np.linalg.inv(h @ b @ h.T + r)
    forward = np.linalg.matrix_power(STEP, step)
    return forward @ (mean + gain @ (value - h @ mean)), forward @ (b - gain @ h @ b) @ forward.T


def assert_moments(members, expected):
    np.testing.assert_allclose(members.mean(axis=0), expected[0], rtol=0, atol=1e-9)
    np.testing.assert_allclose(np.cov(members.T), expected[1], rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"method.snapshots": "observed"},
        {"method.name": "etkf"},
        {"method.name": "etkf", "window.steps": 1, "window.count": 12},
        {"method.name": "4denvar", "ensemble.update": "transform"},
        {"window.shift": 1, "window.count": 10},
        {"ensemble.rotate": True},
        {"method.iterations": 3, "method.tolerance": 0},
        {"output.every": 0},
    ],
    ids=str,
)
def test_cycling_a_linear_model_gives_the_kalman_smoother(tmp_path, overrides):
    rows, prior = readings(), first_members(tmp_path)
    result = run(with_table(tmp_path, rows), tmp_path / "out", overrides=overrides)
    last = read_ensemble(result.directory)
    assert last.steps[1] == 12
    for level, step in enumerate(last.steps):
        assert_moments(last.values[:, level], smoother(prior, rows, step))
    assert result.summary["observations"] == {"assimilated": len(rows)}


def test_stored_states_and_observations_hold_the_closed_form(tmp_path):
    rows, prior = readings(last=3), first_members(tmp_path)
    folder = run(with_table(tmp_path, rows, window={"count": 1}), tmp_path / "out").directory
    result, seen = load(folder), load(folder, "observations.nc")
    for step in range(4):
        mean, covariance = smoother(prior, rows, step)
        free = np.linalg.matrix_power(STEP, step) @ Linear().initial_state()
        np.testing.assert_allclose(result.state_analysis[step], mean, atol=1e-9)
        np.testing.assert_allclose(result.state_spread[step] ** 2, np.diag(covariance), atol=1e-9)
        np.testing.assert_allclose(result.state_background[step], free, atol=1e-12)
        np.testing.assert_allclose(result.state_free[step], free, atol=1e-12)
    for name in ("analysis", "background", "free"):
        states = result[f"state_{name}"].values
        np.testing.assert_allclose(seen[name], states[seen.step, seen["index"]], atol=1e-12)
    misfit = (((seen.value - seen.background) / seen.error) ** 2).sum() / 2
    assert result.cost_background[0] == pytest.approx(float(misfit))
    assert result.cost_analysis[0] < result.cost_background[0]


def test_reused_observations_count_once_for_each_window_that_covers_them(tmp_path):
    rows, prior = readings(last=4), first_members(tmp_path)
    window = {"shift": 1, "count": 2, "reuse_observations": True}
    result = run(with_table(tmp_path, rows, window=window), tmp_path / "out")
    twice = rows + [row for row in rows if 1 <= row[0] <= 3]
    assert_moments(read_ensemble(result.directory).values[:, 1], smoother(prior, twice, 4))
    assert load(result.directory, "observations.nc").sizes["observation"] == len(rows)


def test_correlated_errors_match_the_full_matrix(tmp_path):
    group = np.array([1, 1, 2, -1, 2, 2, -1, 1])
    rows = [(*row, g if g > 0 else "") for row, g in zip(readings(last=3), group, strict=True)]
    matrix = np.where((group[:, None] == group) & (group > 0), 0.6, 0.0)
    np.fill_diagonal(matrix, 1.0)
    prior, keys = first_members(tmp_path), {"correlation": 0.6}
    config = with_table(tmp_path, rows, header=HEADER + ",group", observations=keys)
    folder = run(config, tmp_path / "out").directory
    assert_moments(read_ensemble(folder, 0).values[:, 1], smoother(prior, rows, 3, matrix))
    seen, states = load(folder, "observations.nc"), load(folder).state_analysis.values
    np.testing.assert_allclose(seen.analysis, states[seen.step, seen["index"]], atol=1e-12)


def test_a_state_far_from_zero_gives_the_same_analysis(tmp_path):
    results = []
    for offset in (0.0, 1e5):
        rows = [(s, i, offset + np.sin(i) + v / 100, e / 100) for s, i, v, e in readings(last=3)]
        sections = {"model": {"offset": offset}, "ensemble": {"spread": 0.01}}
        config = with_table(tmp_path, rows, method={"modes": 4}, **sections)
        results.append(load(run(config, tmp_path / str(offset)).directory).state_analysis - offset)
    np.testing.assert_allclose(*results, rtol=0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pod", "svd", "drp", "4denvar", "etkf", "enkf"])
def test_zero_spread_warns_and_two_members_run(tmp_path, method):
    flat = run(toy(method={"name": method}, ensemble={"spread": 0}), tmp_path / "flat")
    result = load(flat.directory)
    assert np.array_equal(result.state_analysis, result.state_background)
    assert any("no spread" in warning for warning in flat.summary["warnings"])
    pair = load(run(toy(method={"name": method}, ensemble={"size": 2}), tmp_path / "two").directory)
    assert np.isfinite(pair.state_analysis).all()


@pytest.mark.parametrize("snapshots", ["all", "observed"])
def test_a_window_without_observations_keeps_its_background(tmp_path, snapshots):
    sections = {"method": {"snapshots": snapshots}, "ensemble": {"inflation": 2.0}}
    config = with_table(tmp_path, [(1, 0, 3, 1), (11, 2, 3, 1), (99, 1, 0, 1)], **sections)
    done = run(config, tmp_path / "out")
    result = load(done.directory)
    assert result.n_observations.values.tolist() == [1, 0, 0, 1]
    assert np.array_equal(result.state_analysis[4:10], result.state_background[4:10])
    assert done.summary["observations"] == {"assimilated": 2, "outside_time": 1}


@pytest.mark.slow
def test_withheld_and_rejected_observations_have_no_influence(tmp_path):
    rows = [(*row, "no") for row in readings()]
    extra = [(2, 1, 0.5, 0.1, "yes"), (4, 3, 500, 1, "no")]
    results = []
    for name, table in (("plain", rows), ("extra", rows + extra)):
        keys = {"background_check": 50}
        config = with_table(tmp_path, table, header=HEADER + ",withheld", observations=keys)
        results.append(run(config, tmp_path / name))
    np.testing.assert_allclose(*(load(r.directory).state_analysis for r in results), atol=1e-12)
    counts = {"assimilated": len(rows), "withheld": 1, "background_check": 1}
    assert results[1].summary["observations"] == counts
    miss = abs(load(results[1].directory).state_analysis[2, 1] - 0.5)
    assert results[1].summary["fit"]["withheld"]["analysis"] == pytest.approx(float(miss))


@pytest.mark.parametrize("snapshots", ["all", "observed"])
def test_modes_are_the_singular_vectors_in_the_metric(tmp_path, snapshots):
    sections = {"method": {"modes": 5, "snapshots": snapshots}, "twin": {"every": 2}}
    folder = run(toy("Sheet", output={"modes": True}, **sections), tmp_path).directory
    modes = read_modes(folder, 1)
    assert modes.steps.tolist() == ([4, 5, 6] if snapshots == "all" else [4, 6])
    flat = (modes.values * np.repeat([1.0, 3.0**0.5], 600)).reshape(5, -1)
    np.testing.assert_allclose(flat @ flat.T, np.eye(5), atol=1e-10)
    stored = load(folder).a_modes.sel(mode_window=1).values.reshape(3, -1)
    np.testing.assert_allclose(stored, modes.values[:3, -1, :600], atol=1e-12)
    with pytest.raises(InputError, match=r"output\.ensemble"):
        read_ensemble(folder)


def test_bounds_hold_and_clipping_is_counted(tmp_path):
    result = run(
        toy("Sheet", ensemble={"spread": 2}, twin={"error": 9}, output={"ensemble": True}), tmp_path
    )
    assert read_ensemble(tmp_path, 0).values[:, :, :600].min() == -1.2
    assert result.summary["clipped"] == load(tmp_path).clipped.sum() > 0


def test_relaxation_takes_the_spread_part_of_the_way_back(tmp_path):
    rows, prior = readings(last=3), first_members(tmp_path)
    config = with_table(tmp_path, rows, ensemble={"relaxation": 0.25})
    result = load(run(config, tmp_path / "out").directory)
    mean, covariance = smoother(prior, rows, 0)
    expected = 0.25 * prior.std(axis=0, ddof=1) + 0.75 * np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(result.state_spread[0], expected, atol=1e-9)
    np.testing.assert_allclose(result.state_analysis[0], mean, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("key", "value"), [("update", "redraw"), ("noise", 0.3)])
def test_new_perturbations_are_centred_on_the_analysis(tmp_path, key, value):
    rows = [(1, 0, 2.0, 0.1), (9, 0, 2.0, 0.1)]
    config = with_table(tmp_path, rows, ensemble={"size": 800, key: value}, window={"count": 2})
    folder = run(config, tmp_path / "out", overrides={"method.name": "etkf"}).directory
    before, after = read_ensemble(folder, 0).values[:, 1], read_ensemble(folder, 1).values[:, 0]
    np.testing.assert_allclose(after.mean(axis=0), before.mean(axis=0), atol=1e-12)
    variance = 0.5**2 if key == "update" else before.var(axis=0) + 0.3**2
    np.testing.assert_allclose(after.var(axis=0), variance, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("localised", [False, True])
def test_iterations_find_the_minimum_under_a_nonlinear_operator(tmp_path, localised):
    sections = {"model": {"size": 1, "offset": 1.0}, "ensemble": {"spread": 0.01, "size": 4}}
    variance = first_members(tmp_path, **sections).var(ddof=1)
    best = brentq(lambda x: (x - 1) / variance - 3 * x**2 * (8 - x**3) / 0.002**2, 1, 2)
    config = with_table(tmp_path, [(0, 0, 8, 0.002)], "Cubed", window={"count": 1}, **sections)
    place = {"localization.radius": 1 if localised else None}
    once = load(run(config, tmp_path / "once", overrides=place).directory)
    keys = {"method.iterations": 40, "method.tolerance": 1e-6}
    many = load(run(config, tmp_path / "many", overrides=place | keys).directory)
    assert abs(once.state_analysis[0, 0] - best) > 0.1
    assert float(many.state_analysis[0, 0]) == pytest.approx(best, abs=2e-3)
    assert 2 < many.iterations[0] < 40
    short = run(config, tmp_path / "short", overrides=place | keys | {"method.iterations": 2})
    assert any("did not converge" in warning for warning in short.summary["warnings"])


def test_a_function_can_stand_in_for_the_models_operator(tmp_path):
    (tmp_path / "h.py").write_text(
        "def cube(states, step, index):\n    return states[:, index] ** 3"
    )
    run(toy("Cubed"), tmp_path / "method")
    run(toy(observations={"operator": f"{tmp_path}/h.py:cube"}), tmp_path / "function")
    method, function = (load(tmp_path / name).state_analysis for name in ("method", "function"))
    np.testing.assert_array_equal(method, function)


def test_a_parameter_is_learnt_through_its_logarithm(tmp_path):
    sections = {"parameters": {"estimate": ["source"]}, "twin": {"model": {"source": 0.25}}}
    small = {"model": {"ny": 2, "nx": 3}, "window": {"count": 15}, "ensemble": {"size": 30}}
    result = load(run(toy("Sheet", method={"energy": 1}, **small, **sections), tmp_path).directory)
    assert float(result.source_background[0]) == pytest.approx(0.1)
    assert float(result.source_analysis[-1]) == pytest.approx(0.25, abs=0.01)


@pytest.mark.slow
def test_a_dropped_member_leaves_the_analysis_of_the_survivors(tmp_path):
    rows, prior = [(4, 1, 2.0, 0.5), (6, 2, -1.0, 0.5)], first_members(tmp_path)
    lost = prior[:, 0].argmax()
    model = {"fault": "nan", "limit": float(np.sort(prior[:, 0])[-2:].mean())}
    config = with_table(tmp_path, rows, "Faulty", model=model, ensemble={"minimum": 7})
    result = run(config, tmp_path / "out", overrides={"method.modes": 6})
    still = [(0, *row[1:]) for row in rows]  # this model leaves its states as they are
    expected = smoother(np.delete(prior, lost, axis=0), still, 0)
    assert_moments(read_ensemble(result.directory, 1).values[:, 1], expected)
    assert np.argwhere(load(result.directory).dropped.values).tolist() == [[1, lost]]
    replaced = read_ensemble(result.directory, 2).values[:, 0]
    assert np.linalg.norm(replaced[lost] - replaced.mean(axis=0)) > 0.3
    with pytest.raises(RunError, match="only 6 members are left"):
        run(config, tmp_path / "few", overrides={"model.limit": np.sort(prior[:, 0])[-2]})
    assert load(tmp_path / "few").sizes["window"] == 1
