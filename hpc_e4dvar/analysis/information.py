"""What the observations say of each direction, to full accuracy however precise some of them are.

Forming G = ZR⁻¹Zᵀ squares the condition number, so beside one very precise observation the others
are lost in round-off. Where that threatens, the observations are reduced by QR instead. With rows
sorted by size and columns pivoted, Householder's method perturbs each row by round-off of that
row alone (Cox and Higham 1998, Stability of Householder QR factorization for weighted least
squares problems).
"""

from dataclasses import dataclass

import numpy as np

from hpc_e4dvar.analysis.frames import frame

#: G is used up to this condition number of I/ρ + G, at which it leaves errors of about 10⁻¹⁰.
GRAM_CONDITION = 2.0**20
#: Exact sums keep 120 bits below their largest entry. Beyond this, too few lie below 1.
GRAM_RANGE = 2.0**70
_EPSILON = 2.0**-52


@dataclass(frozen=True)
class Information:
    """G = `vectors` · diag(`values`) · `vectors`ᵀ, largest first, and ZR⁻¹d in those vectors."""

    values: np.ndarray
    vectors: np.ndarray
    projected: np.ndarray


def spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues of a Gram matrix, largest first, and its eigenvectors as columns.

    Forming the matrix squared the condition number, so eigenvalues below n·ε times the largest
    are round-off and come back as 0.
    """
    values, vectors = np.linalg.eigh(matrix)
    values[values <= len(values) * _EPSILON * max(float(values[-1]), 0.0)] = 0.0
    return values[::-1].copy(), vectors[:, ::-1].copy()


def signed(vectors: np.ndarray) -> np.ndarray:
    """The columns of `vectors`, each turned so that its largest entry is positive."""
    return vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])])


def from_gram(gram: np.ndarray, response: np.ndarray, innovation: np.ndarray) -> Information:
    """From the stack's Gram matrix, and weights that give Z from its first rows and d from all."""
    rows = response.shape[1]
    products = response.dot(gram[:rows])
    values, vectors = spectrum(products[:, :rows].dot(response.T))
    return Information(values, vectors, products.dot(innovation).dot(vectors) * (values > 0))


def from_factor(factor: np.ndarray, response: np.ndarray, innovation: np.ndarray) -> Information:
    """The same from the stack's `factor`.

    The decomposition is that of (I + G)^(−½), whose small singular values belong to the precise
    observations. Round-off in them changes nothing that matters.
    """
    count = len(response)
    rows = np.column_stack([factor[:, : response.shape[1]] @ response.T, factor @ innovation])
    triangle = reduce_rows(np.vstack([rows, np.eye(count, count + 1)]), count)[:count]
    root = np.linalg.inv(triangle[:, :-1])  # its pivoting finds the triangle again
    vectors, singular, _ = np.linalg.svd(root)
    vectors, variance = vectors[:, ::-1], np.maximum(singular[::-1], 1e-70) ** 2
    values = 1 / variance - 1
    noise = count * _EPSILON
    values[values <= 4 * noise + noise**2 * np.square(rows[:, :-1]).sum()] = 0.0
    projected = vectors.T @ (root @ triangle[:, -1]) / variance
    return Information(values, vectors, projected)


def least_squares(rows: np.ndarray) -> np.ndarray:
    """The shortest x that minimises |Zx − d|, for `rows` [Z | d] of very different sizes."""
    _, singular, directions = np.linalg.svd(rows[:, :-1], full_matrices=False)
    seen = directions[singular > 16 * len(singular) * _EPSILON * singular[0]].T
    count = seen.shape[1]
    triangle = reduce_rows(np.column_stack([rows[:, :-1] @ seen, rows[:, -1]]), count)[:count]
    return seen @ np.linalg.solve(triangle[:, :-1], triangle[:, -1])


def may_need_factor(gram: np.ndarray, inflation: float) -> bool:
    """A quick test on the stack's Gram matrix that ordinary problems fail, alike on all ranks."""
    squares = gram.diagonal().tolist()
    return bool(inflation * max(squares[:-2]) > GRAM_CONDITION or max(squares) > GRAM_RANGE)


def needs_factor(gram: np.ndarray, inflation: float) -> bool:
    """Whether the stack's Gram matrix is too coarse for a prior of this `inflation`."""
    values = np.linalg.eigvalsh(gram[:-2, :-2]) * inflation / (len(gram) - 2)
    spread = (1 + values[-1]) / (1 + max(values[0], 0.0))
    return bool(spread > GRAM_CONDITION or gram.diagonal().max() > GRAM_RANGE)


def observation_factor(predicted: np.ndarray, value: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Few rows F with FᵀF equal to `observation_gram` of the same arguments."""
    stack = np.vstack([frame(predicted), value - predicted[-1]]) * scale
    return reduce_rows(stack.T, len(predicted) - 1)


def reduce_rows(rows: np.ndarray, unknowns: int) -> np.ndarray:
    """QᵀA for the `rows` A, without its rows of zeros: at most as many as there are columns.

    The first `unknowns` columns are pivoted, and come out as a triangle in their own order. The
    others are right-hand sides, and may be of any size.
    """
    from scipy.linalg import lapack, qr

    rows = rows[np.argsort(-np.abs(rows[:, :unknowns]).max(axis=1), kind="stable")]
    (reflections, scales), triangle, order = qr(rows[:, :unknowns], mode="raw", pivoting=True)
    count = len(scales)
    sides = lapack.dormqr("L", "T", reflections[:, :count], scales, rows[:, unknowns:], 4096)[0]
    rest = np.linalg.qr(sides[count:], mode="r")
    result = np.zeros((count + len(rest), rows.shape[1]))
    result[:count, order] = triangle
    result[:count, unknowns:], result[count:, unknowns:] = sides[:count], rest
    return result
