"""The local solver against eigendecompositions, 80-digit arithmetic and a cycled filter."""

import decimal
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_e4dvar.analysis.local import LocalSolver, rational
from hpc_e4dvar.analysis.local.batches import KEEP, TRANSFORM, UNDO
from hpc_e4dvar.grid.taper import Taper

RADIUS = 2.0


@dataclass
class Problem:
    """Observations and domains on a line."""

    sites: np.ndarray
    responses: np.ndarray
    innovation: np.ndarray
    points: np.ndarray
    domain: np.ndarray
    vectors: np.ndarray
    inflation: float | None

    @property
    def members(self):
        return self.responses.shape[1] + 1

    def solve(self, **options):
        """Increments, inflations and transformed vectors."""
        observations = self.sites[:, None], self.responses, self.innovation
        solver = LocalSolver(
            Taper(RADIUS), *observations, inflation=self.inflation, members=self.members
        )
        vectors = self.vectors.copy(order="K")
        return *solver.solve(self.points[:, None], self.domain, vectors, **options), vectors

    def weights(self, index):
        z = 2 * abs(self.sites - self.points[index]) / RADIUS
        near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
        far = (2 - z) ** 4 * (2 * z**2 + 4 * z - 1) / (24 * np.maximum(z, 1))
        return np.select([z < 1, z < 2], [near, far])


def make(modes, observations, *, error=1.0, inflation=1.1, points=21, seed=0):
    """A twin experiment whose observations have the given errors, in units of the spread."""
    rng = np.random.default_rng(seed)
    responses = rng.normal(size=(observations, modes)) / np.sqrt(modes) / np.reshape(error, (-1, 1))
    return Problem(
        rng.uniform(0, 10, observations),
        responses,
        responses @ rng.normal(size=modes) + rng.normal(size=observations),
        rng.uniform(-3, 13, points),
        rng.integers(0, points, 3 * points),
        rng.normal(size=(3 * points, modes)) / np.sqrt(modes),
        inflation,
    )


def finite_size_inflation(eigenvalues, b, n):
    retained = np.sum(1 / (1 + eigenvalues)) + n - len(eigenvalues)
    m = (((n + 1) / n) / (n / (n - 1))) ** (retained / n / 2)
    rho, previous = 1e-9, 0
    while rho - previous > 1e-14 * rho:
        squares = np.sum((b / (1 / rho + eigenvalues)) ** 2)
        rho, previous = (2 * (n + 1) / n / m + squares / (n - 1)) / (2 * m * n / (n - 1)), rho
    return rho


def by_eigh(z, d):
    eigenvalues, basis = np.linalg.eigh(z.T @ z)
    return eigenvalues, basis, d @ z @ basis


def by_svd(z, d):
    modes = z.shape[1]
    u, s, vt = np.linalg.svd(np.vstack([z, np.zeros((modes, modes))]), full_matrices=False)
    return s**2, vt.T, s * (d @ u[: len(d)])


def check(problem, decompose):
    increments, inflations, vectors = problem.solve()
    for index in range(len(problem.points)):
        own, roots = problem.domain == index, np.sqrt(problem.weights(index))
        if not roots.any():
            assert np.isnan(inflations[index])
            assert not increments[own].any()
            assert np.array_equal(vectors[own], problem.vectors[own])
            continue
        eigenvalues, basis, b = decompose(
            roots[:, None] * problem.responses, roots * problem.innovation
        )
        rho = problem.inflation or finite_size_inflation(eigenvalues, b, problem.members)
        parts, variances = problem.vectors[own] @ basis, 1 / (1 / rho + eigenvalues)
        assert inflations[index] == pytest.approx(rho, rel=1e-8)
        beta = variances * b
        assert np.allclose(increments[own], parts @ beta, rtol=0, atol=1e-9 * max(1, *abs(beta)))
        expected = parts * np.sqrt(variances) @ basis.T
        assert np.allclose(vectors[own], expected, rtol=0, atol=1e-9 * np.sqrt(rho))


inflations = st.sampled_from([1.0, 0.5, 1.3, None])


@settings(derandomize=True, deadline=None, max_examples=80)
@given(st.integers(1, 42), st.integers(0, 600), inflations, st.integers(1, 20))
def test_matches_the_eigendecomposition(modes, observations, inflation, points):
    check(make(modes, observations, inflation=inflation, points=points), by_eigh)


@pytest.mark.parametrize("inflation", [1.1, None])
@pytest.mark.parametrize("error", [1e3, 0.1, 1e-2, 3e-3, 1e-3, 1e-4, 1e-6])
@pytest.mark.parametrize(("modes", "observations"), [(1, 9), (8, 12), (40, 60), (17, 700)])
def test_matches_the_svd_at_any_precision(modes, observations, error, inflation):
    check(make(modes, observations, error=error, inflation=inflation), by_svd)


@pytest.mark.parametrize("error", [1.0, 1e-5])
def test_hundreds_of_modes(error):
    check(make(203, 300, error=error, points=3), by_svd)


@pytest.mark.parametrize("scale", [0.0, 1e-170, 1e-80, 1.0, 1e3])
def test_identical_and_vanishing_responses(scale):
    problem = make(33, 300)
    check(replace(problem, responses=np.full((300, 33), scale)), by_svd)


def test_gross_innovations_raise_the_adaptive_inflation():
    problem = make(10, 40, inflation=None)
    problem.innovation *= 1e3
    check(problem, by_svd)
    assert np.nanmax(problem.solve()[1]) > 1e5


def inverse_root(matrix):
    """The inverse square root of a matrix of decimals, by the Newton–Schulz iteration."""
    identity, scale = np.eye(len(matrix), dtype=object), matrix.trace()
    root, inverse = matrix / scale, identity
    for _ in range(60):
        step = (3 * identity - inverse @ root) / 2
        root, inverse = root @ step, step @ inverse
    return inverse / scale.sqrt()


@pytest.mark.parametrize("precise", [2, 8, 30])
def test_precise_observations_against_80_digits(precise):
    problem = make(7, 30, error=np.where(np.arange(30) < precise, 1e-6, 1), points=6)
    problem.points = np.linspace(1, 9, 6)
    problem.responses -= problem.responses.mean(axis=1, keepdims=True)
    problem.innovation = problem.responses @ np.linspace(-1, 1, 7) + np.sin(np.arange(30))
    increments, _, vectors = problem.solve()
    exact = np.frompyfunc(decimal.Decimal, 1, 1)
    with decimal.localcontext(prec=80):
        z, d = exact(problem.responses), exact(problem.innovation)
        for index in range(6):
            weighted, own = z.T * exact(problem.weights(index)), problem.domain == index
            root = inverse_root(weighted @ z + np.eye(7, dtype=object) / exact(problem.inflation))
            expected = exact(problem.vectors[own]) @ root
            assert np.allclose(vectors[own], expected.astype(float), rtol=0, atol=1e-9)
            expected = expected @ root @ weighted @ d
            assert np.allclose(increments[own], expected.astype(float), rtol=0, atol=1e-8)


@pytest.mark.parametrize("condition", [4.0, 64.0, 1e6, 1e16, 4.0**54])
def test_rational_approximation(condition):
    poles, weights = rational.approximation(condition)
    x = np.geomspace(1, condition, 5000)
    error = (1 / (x[:, None] + poles)) @ weights * np.sqrt(x) - 1
    assert abs(error).max() < 1.1 * rational.TOLERANCE


def misaligned(array, doubles):
    copy = np.empty(array.size + doubles)[doubles:].reshape(array.shape)
    copy[...] = array
    return copy


@pytest.mark.parametrize("power", [TRANSFORM, KEEP, UNDO])
@pytest.mark.parametrize("inflation", [1.1, None])
@pytest.mark.parametrize("modes", [7, 40])
def test_bits_depend_only_on_the_domain_and_its_neighbours(modes, inflation, power):
    problem = make(modes, 400, inflation=inflation, points=60)
    # Precision rises along the line, so one batch mixes short and long rules and both routes.
    gain = 10 ** np.maximum(problem.sites - 5, 0)
    problem.responses *= gain[:, None]
    problem.innovation *= gain
    increments, inflations, vectors = problem.solve(power=power)
    for index, point in enumerate(problem.points):
        near, own = abs(problem.sites - point) < RADIUS + 0.1, problem.domain == index
        alone = Problem(
            problem.sites[near],
            misaligned(problem.responses[near], index % 8),
            misaligned(problem.innovation[near], index % 5),
            np.array([point]),
            np.zeros(own.sum(), dtype=int),
            np.asfortranarray(problem.vectors[own]),
            inflation,
        ).solve(power=power)
        for part, whole in zip(
            alone, (increments[own], inflations[[index]], vectors[own]), strict=True
        ):
            assert part.tobytes() == whole.tobytes()


def test_without_transform_vectors_stay_and_increments_agree():
    problem = make(12, 80)
    increments, _, vectors = problem.solve(power=KEEP)
    assert np.array_equal(vectors, problem.vectors)
    np.testing.assert_allclose(increments, problem.solve()[0], atol=1e-13)


@pytest.mark.parametrize("inflation", [1.1, None])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
def test_a_bad_response_spoils_only_the_domains_in_its_reach(value, inflation):
    problem = make(9, 50, inflation=inflation)
    clean = problem.solve()
    problem.responses[0, 3] = value
    increments, _, vectors = problem.solve()
    reached = abs(problem.points - problem.sites[0])[problem.domain] < RADIUS
    assert reached.any()
    assert not np.isfinite(increments[reached]).any()
    assert np.array_equal(increments[~reached], clean[0][~reached])
    assert np.array_equal(vectors[~reached], clean[2][~reached])


def test_empty_and_mismatched_input():
    problem = make(4, 10)
    nothing = replace(
        problem, points=np.empty(0), domain=np.empty(0, int), vectors=np.empty((0, 4))
    )
    assert [len(part) for part in nothing.solve()] == [0, 0, 0]
    with pytest.raises(ValueError, match="domains"):
        replace(problem, domain=problem.domain + 21).solve()
    with pytest.raises(ValueError, match="vectors"):
        replace(problem, vectors=problem.vectors[:, :3]).solve()
    with pytest.raises(ValueError, match="innovation"):
        replace(problem, innovation=problem.innovation[1:]).solve()


def lorenz96_step(x):
    def rate(x):
        ring = np.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - x + 8

    a = rate(x)
    b = rate(x + 0.025 * a)
    c = rate(x + 0.025 * b)
    return x + 0.05 / 6 * (a + 2 * b + 2 * c + rate(x + 0.05 * c))


def filter_error(members, radius, inflation, steps=2000, seed=0):
    """The mean analysis RMSE of a local ETKF on the standard Lorenz-96 problem."""
    rng = np.random.default_rng(seed)
    geometry, coords, rows = Taper(radius, (40.0,)), np.arange(40.0)[:, None], np.arange(40)
    truth = rng.normal(size=40)
    for _ in range(300):
        truth = lorenz96_step(truth)
    ensemble, scale, errors = (
        truth[:, None] + rng.normal(size=(40, members)),
        (members - 1) ** 0.5,
        [],
    )
    for _ in range(steps):
        truth, ensemble = lorenz96_step(truth), lorenz96_step(ensemble)
        mean = ensemble.mean(axis=1)
        vectors, innovation = (ensemble - mean[:, None]) / scale, truth + rng.normal(size=40) - mean
        solver = LocalSolver(
            geometry, coords, vectors.copy(), innovation, inflation=inflation, members=members
        )
        mean += solver.solve(coords, rows, vectors)[0]
        ensemble = mean[:, None] + scale * vectors
        errors.append(np.sqrt(np.mean((mean - truth) ** 2)))
    return np.mean(errors[200:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("members", "radius", "inflation", "limit"),
    [(7, 14.56, 1.04**2, 0.235), (10, 14.56, None, 0.22), (24, 30.0, None, 0.21)],
)
def test_filter_tracks_lorenz96(members, radius, inflation, limit):
    assert filter_error(members, radius, inflation) < limit
