"""`analyze` against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpc_e4dvar import InputError, Localization, analyze

METHODS = ["pod", "svd", "drp", "4denvar", "etkf", "enkf"]
# These observations are drawn with no regard to the members. test_warnings.py tests the warnings.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def linear_problem(seed=0, count=12, size=5, levels=3, observations=7):
    random = np.random.default_rng(seed)
    model = random.normal(size=(size, size)) / np.sqrt(size)
    start = random.normal(size=(count, size))
    members = np.stack([start @ np.linalg.matrix_power(model, k) for k in range(levels)], axis=1)
    operator = random.normal(size=(levels * size, observations))
    predicted = members.reshape(count, -1) @ operator
    return (
        members,
        predicted,
        random.normal(size=observations),
        random.uniform(0.3, 2, observations),
    )


def kalman(members, predicted, observed, error, inflation=1.0):
    """The smoother's mean and covariance, in observation space."""
    flat = members.reshape(len(members), -1)
    size = flat.shape[1]
    joint = inflation * np.cov(np.hstack([flat, predicted]).T)
    gain = np.linalg.solve(joint[size:, size:] + np.diag(error**2), joint[size:, :size]).T
    mean = flat.mean(axis=0) + gain @ (observed - predicted.mean(axis=0))
    return mean, joint[:size, :size] - gain @ joint[size:, :size]


def assert_moments(analysis, expected, tolerance=1e-9):
    flat = analysis.members.reshape(len(analysis.members), -1)
    np.testing.assert_allclose(flat.mean(axis=0), expected[0], rtol=0, atol=tolerance)
    np.testing.assert_allclose(np.cov(flat.T), expected[1], rtol=0, atol=tolerance)


@given(
    seed=st.integers(0, 1000),
    count=st.integers(2, 30),
    size=st.integers(2, 9),
    observations=st.integers(1, 40),
    inflation=st.floats(0.8, 2),
    method=st.sampled_from(["pod", "4denvar", "etkf"]),
)
def test_all_modes_give_the_kalman_smoother(seed, count, size, observations, inflation, method):
    problem = linear_problem(seed, count, size, observations=observations)
    analysis = analyze(*problem, method=method, energy=1.0, inflation=inflation)
    assert_moments(analysis, kalman(*problem, inflation))


def test_many_row_blocks_give_the_kalman_mean_and_the_singular_values():
    random = np.random.default_rng(1)
    members = random.normal(size=(70, 2, 3000))
    predicted, observed = members[:, 1, ::3], random.normal(size=1000)
    analysis = analyze(members, predicted, observed, 2.0, energy=1)
    a = (members - members.mean(axis=0)).reshape(70, -1)
    y = predicted - predicted.mean(axis=0)
    weights = y @ np.linalg.solve(
        y.T @ y + 69 * 4 * np.eye(1000), observed - predicted.mean(axis=0)
    )
    expected = members.mean(axis=0).ravel() + weights @ a
    np.testing.assert_allclose(analysis.members.mean(axis=0).ravel(), expected, atol=1e-10)
    np.testing.assert_allclose(analysis.eigenvalues, np.linalg.svdvals(a) ** 2, atol=1e-8)


@pytest.mark.parametrize("weighted", [False, True])
def test_truncation_analyses_the_leading_modes_and_keeps_the_rest(weighted):
    members, predicted, observed, error = linear_problem()
    weights = np.array([1, 100, 0.01, 4, 9.0]) if weighted else np.ones(5)
    a = members - members.mean(axis=0)
    left, singular, _ = np.linalg.svd((a * np.sqrt(weights)).reshape(12, -1))
    share = np.cumsum(singular**2) / np.sum(singular**2)
    analysis = analyze(members, predicted, observed, error, energy=0.9, weights=weights)
    assert analysis.n_modes == 1 + np.count_nonzero(share < 0.9) < 5

    keep = left[:, : analysis.n_modes] @ left[:, : analysis.n_modes].T
    dropped = np.tensordot(np.eye(12) - keep, a, 1)
    flat, y = (members - dropped).reshape(12, -1), predicted - predicted.mean(axis=0)
    r = np.diag(error**2) + np.cov((y - keep @ y).T)  # with the dropped modes' covariance
    joint = np.cov(np.hstack([flat, keep @ y]).T)
    gain = np.linalg.solve(joint[15:, 15:] + r, joint[15:, :15]).T
    mean = flat.mean(axis=0) + gain @ (observed - predicted.mean(axis=0))
    covariance = joint[:15, :15] - gain @ joint[15:, :15]
    assert_moments(analysis, (mean, covariance + np.cov(dropped.reshape(12, -1).T)))


def test_a_large_offset_loses_no_digits():
    members, predicted, observed, error = linear_problem()
    large = [1e5 + 1e-2 * part for part in (members, predicted, observed)]
    small = [part - 1e5 for part in large]
    for settings in ({"energy": 1.0}, {"modes": 3}):
        expected = analyze(*small, 1e-2 * error, **settings)
        analysis = analyze(*large, 1e-2 * error, **settings)
        np.testing.assert_allclose(analysis.members - 1e5, expected.members, rtol=0, atol=3e-11)
        np.testing.assert_allclose(analysis.eigenvalues, expected.eigenvalues, rtol=1e-12)


def test_duplicate_members_add_no_modes():
    members, predicted, observed, error = linear_problem(count=4)
    problem = np.tile(members, (3, 1, 1)), np.tile(predicted, (3, 1)), observed, error
    analysis = analyze(*problem, modes=8)
    assert analysis.n_modes == 3
    assert_moments(analysis, kalman(*problem))


@pytest.mark.parametrize("method", METHODS)
def test_zero_spread_and_no_observations_leave_the_members_alone(method):
    members, predicted, observed, error = linear_problem()
    same = np.repeat(members[:1], 12, axis=0)
    analysis = analyze(same, np.repeat(predicted[:1], 12, axis=0), observed, error, method=method)
    assert np.array_equal(analysis.members, same)
    assert np.array_equal(
        analyze(members, np.empty((12, 0)), [], [], method=method).members, members
    )


def test_very_precise_observations_are_met():
    members, predicted, observed, _ = linear_problem(observations=3)
    error = np.full(3, 1e-7)
    assert_moments(
        analyze(members, predicted, observed, error, method="etkf"),
        kalman(members, predicted, observed, error),
    )


def test_drp_minimises_the_cost_of_its_paper():
    members, predicted, observed, error = linear_problem()
    x = (members - members.mean(axis=0)).reshape(12, -1).T
    y = ((predicted - predicted.mean(axis=0)) / error).T
    u = np.linalg.svd(y)[2][:3].T
    u *= np.sign(u[np.abs(u).argmax(axis=0), range(3)])
    b = (np.eye(3) - 1 / 4) / np.sqrt(3)
    d = (observed - predicted.mean(axis=0)) / error
    alpha = np.linalg.solve(np.linalg.inv(b @ b.T) + u.T @ y.T @ y @ u, u.T @ y.T @ d)
    analysis = analyze(members, predicted, observed, error, method="drp", modes=3)
    increment = (analysis.members - members).mean(axis=0).ravel()
    np.testing.assert_allclose(increment, x @ u @ alpha, atol=1e-10)


def test_svd_is_a_least_squares_fit_of_uncentred_modes():
    members, predicted, observed, error = linear_problem()
    flat = members.reshape(12, -1)
    v = np.linalg.svd(flat)[0][:, :3]
    alpha = np.linalg.lstsq((predicted / error).T @ v, observed / error)[0]
    analysis = analyze(members, predicted, observed, error, method="svd", modes=3)
    np.testing.assert_allclose(analysis.members.mean(axis=0).ravel(), v @ alpha @ flat, atol=1e-9)


def test_perturbed_observations_give_the_kalman_covariance_on_average():
    problem = linear_problem(size=2, levels=1, observations=2)
    mean, covariance = kalman(*problem, inflation=1.5)
    runs = [analyze(*problem, method="enkf", inflation=1.5, seed=s).members for s in range(400)]
    np.testing.assert_allclose(runs[0].mean(axis=0)[0], mean, atol=1e-10)
    average = np.mean([np.cov(run[:, 0].T) for run in runs], axis=0)
    np.testing.assert_allclose(average, covariance, atol=0.06 * covariance.max())


@pytest.mark.parametrize("method", ["pod", "4denvar", "etkf"])
def test_each_point_is_a_kalman_analysis_with_tapered_errors(method):
    random = np.random.default_rng(2)
    members, places = random.normal(size=(9, 2, 30)), np.array([2.0, 3.0, 6.0])
    predicted, observed = members[:, 1, [2, 3, 6]], random.normal(size=3)
    where = Localization(4.0, np.arange(30.0)[:, None], places[:, None])
    result = analyze(members, predicted, observed, 0.5, method=method, energy=1, localization=where)
    taper = {0: 1.0, 1: 263 / 384, 2: 5 / 24, 3: 19 / 1152}  # Gaspari and Cohn's equation 4.10
    for point in range(10):
        weights = np.array([taper.get(int(abs(point - place)), 0.0) for place in places])
        near, own = weights > 0, members[:, :, point]
        mean, covariance = kalman(
            own, predicted[:, near], observed[near], 0.5 / weights[near] ** 0.5
        )
        np.testing.assert_allclose(result.members[:, :, point].mean(axis=0), mean, atol=1e-8)
        np.testing.assert_allclose(np.cov(result.members[:, :, point].T), covariance, atol=1e-8)
    assert np.array_equal(result.members[:, :, 10:], members[:, :, 10:])


@pytest.mark.parametrize("layout", [np.copy, np.asfortranarray])
def test_only_overwrite_changes_the_input(layout):
    members, *rest = linear_problem(size=600, levels=2)
    given_members = layout(members)
    expected = analyze(given_members, *rest).members
    assert np.array_equal(given_members, members)
    assert analyze(given_members, *rest, overwrite=True).members is given_members
    np.testing.assert_allclose(given_members, expected, atol=1e-12)


@pytest.mark.parametrize("method", ["pod", "etkf"])
@pytest.mark.parametrize("which", [0, 1])
def test_a_nan_is_named_and_nothing_is_overwritten(method, which):
    problem = linear_problem()
    problem[which][7, ..., -1] = np.nan
    before = problem[0].copy()
    with pytest.raises(InputError, match="member 7 is nan"):
        analyze(*problem, method=method, overwrite=True)
    np.testing.assert_array_equal(problem[0], before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "pdo"}, "Did you mean 'pod'"),
        ({"modes": 13}, "12 members"),
        ({"modes": 2, "energy": 0.9}, "Keep one"),
        ({"energy": 99}, "at most 1"),
        ({"inflation": "auto"}, "adaptive"),
        ({"error": 0.0}, "positive"),
        ({"observed": [np.nan] * 7}, r"observed\[0\]"),
        ({"predicted": np.zeros((7, 12))}, r"must be \(12, 7\)"),
        ({"members": np.zeros((1, 3, 5)), "predicted": np.zeros((1, 7))}, "Give 2 to"),
        ({"method": "enkf", "localization": Localization(1, [0] * 5, [0] * 7)}, "localised"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = dict(
        zip(["members", "predicted", "observed", "error"], linear_problem(), strict=True)
    )
    with pytest.raises(InputError, match=message):
        analyze(**{**arguments, **change})
