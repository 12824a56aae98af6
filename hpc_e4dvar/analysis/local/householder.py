"""Orthogonal reduction of WIDTH problems at once, one in each lane.

Both routes end with Q, a lower bidiagonal B and a vector c such that

    G + δI = Q BᵀB Qᵀ,    b = Q Bᵀc.

`bands` holds B's diagonal, its subdiagonal (entry i is B[i, i − 1]) and c in its three rows.
Q is a product of reflections I − uuᵀ. Row i of `matrix` keeps the u that acts on entries
0 to i − 1, followed by a zero. The work runs from the last row to the first, so that every
inner loop starts at zero.
"""

from typing import Any

import numpy as np

from hpc_e4dvar.analysis.local.compress import NEGLIGIBLE
from hpc_e4dvar.analysis.local.lanes import (
    absolute,
    copysign,
    fma,
    fms,
    if_less,
    inner,
    splat,
    sqrt,
)

_OFFSET = 1e-11  # δ/‖G‖: far above the round-off that could make G indefinite


@inner
def _make_reflection(x: np.ndarray, count: int) -> Any:
    """Replace x[:count] by the u that maps it onto its last axis; return its entry there."""
    squares = splat(0.0)
    for j in range(count):
        squares = fma(x[j], x[j], squares)
    last = x[count - 1]
    norm = copysign(sqrt(squares), last)
    x[count - 1] = last + norm
    scale = if_less(squares, NEGLIGIBLE, 0.0, 1.0 / sqrt(fma(norm, last, squares)))
    for j in range(count):
        x[j] = x[j] * scale
    return 0.0 - norm


@inner
def reflect(matrix: np.ndarray, x: np.ndarray, y: np.ndarray, back: bool) -> None:
    """Multiply two vectors, which may be the same, by Qᵀ, or by Q if `back`.

    One pass applies a reflection and takes the products that the next one needs.
    """
    n = len(x)
    along_x = along_y = splat(0.0)
    current = 0 if back else n - 1
    for step in range(n):
        following = min(step + 1, n - 1) if back else n - 1 - step
        next_x = next_y = splat(0.0)
        for j in range(max(current, following)):
            u, v = matrix[current, j], matrix[following, j]
            new_x, new_y = fms(along_x, u, x[j]), fms(along_y, u, y[j])
            x[j], y[j] = new_x, new_y
            next_x, next_y = fma(new_x, v, next_x), fma(new_y, v, next_y)
        along_x, along_y, current = next_x, next_y, following


@inner
def _tridiagonalize(matrix: np.ndarray, bands: np.ndarray, work: np.ndarray) -> None:
    """Reduce the lower triangle of `matrix` to the two diagonals of T = QᵀGQ.

    A step subtracts uwᵀ + wuᵀ. That is put off until the next step's product p = Gv, so that
    each step reads and writes the triangle once.
    """
    n = bands.shape[1]
    u, w, p = work[0], work[1], work[2]
    for j in range(n):
        u[j] = w[j] = splat(0.0)
    for done in range(n):
        i = n - 1 - done
        v = matrix[i]
        for j in range(i + 1):
            v[j] = fms(u[i], w[j], fms(w[i], u[j], v[j]))
        bands[0, i], bands[1, i], v[i] = v[i], splat(0.0), splat(0.0)
        if i == 0:
            break
        bands[1, i] = _make_reflection(v, i)
        if i & 1:
            matrix[0, 0] = fms(u[0], w[0], fms(w[0], u[0], matrix[0, 0]))
            p[0] = matrix[0, 0] * v[0]
        for pair in range(i >> 1):
            r = 2 * pair + (i & 1)
            s = r + 1
            ur, wr, vr, us, ws, vs = u[r], w[r], v[r], u[s], w[s], v[s]
            pr = ps = splat(0.0)
            for j in range(r):
                uj, wj, vj = u[j], w[j], v[j]
                upper = fms(ur, wj, fms(wr, uj, matrix[r, j]))
                lower = fms(us, wj, fms(ws, uj, matrix[s, j]))
                matrix[r, j], matrix[s, j] = upper, lower
                p[j] = fma(upper, vr, fma(lower, vs, p[j]))
                pr, ps = fma(upper, vj, pr), fma(lower, vj, ps)
            upper = fms(ur, wr, fms(wr, ur, matrix[r, r]))
            cross = fms(us, wr, fms(ws, ur, matrix[s, r]))
            lower = fms(us, ws, fms(ws, us, matrix[s, s]))
            matrix[r, r], matrix[s, r], matrix[s, s] = upper, cross, lower
            p[r], p[s] = fma(upper, vr, fma(cross, vs, pr)), fma(cross, vr, fma(lower, vs, ps))
        product = splat(0.0)
        for j in range(i):
            product = fma(p[j], v[j], product)
        for j in range(i):
            u[j], w[j] = v[j], fms(0.5 * product, v[j], p[j])


@inner
def reduce_gram(matrix: np.ndarray, bands: np.ndarray, work: np.ndarray) -> Any:
    """Reduce G, given as a lower triangle, and b, given in bands[2]. Returns δ.

    B is the Cholesky factor of T + δI. Eigenvalues carry an error of about 10⁻¹⁶‖G‖.
    """
    n = bands.shape[1]
    _tridiagonalize(matrix, bands, work)
    reflect(matrix, bands[2], bands[2], np.bool_(False))
    trace = splat(0.0)
    for i in range(n):
        trace = trace + absolute(bands[0, i])
    offset = fma(trace, _OFFSET, 1e-90)
    side = c = splat(0.0)
    for done in range(n):
        i = n - 1 - done
        diagonal = sqrt(fms(side, side, bands[0, i] + offset))
        inverse = 1.0 / diagonal
        c = fms(side, c, bands[2, i]) * inverse
        side = bands[1, i] * inverse
        bands[0, i], bands[1, i], bands[2, i] = diagonal, side, c
    return offset


@inner
def reduce_factor(matrix: np.ndarray, bands: np.ndarray, work: np.ndarray) -> Any:
    """Reduce a square R with RᵀR = G, and c in bands[2], by Golub and Kahan's method. δ is 0.

    Singular values carry an error of about 10⁻¹⁶‖G‖^½, so small eigenvalues survive.
    """
    n = bands.shape[1]
    left, sums, c = work[0], work[1], bands[2]
    for done in range(n):
        i = n - 1 - done
        for r in range(i + 1):
            left[r], sums[r] = matrix[r, i], splat(0.0)
        bands[0, i], bands[1, i] = _make_reflection(left, i + 1), splat(0.0)
        along = splat(0.0)
        for r in range(i + 1):
            share = left[r]
            along = fma(share, c[r], along)
            for j in range(i):
                sums[j] = fma(share, matrix[r, j], sums[j])
        for r in range(i + 1):
            c[r] = fms(along, left[r], c[r])
        right = matrix[i]
        right[i] = splat(0.0)
        if i == 0:
            break
        for j in range(i):
            right[j] = fms(left[i], sums[j], right[j])
        bands[1, i] = _make_reflection(right, i)
        for r in range(i):
            share, along = left[r], splat(0.0)
            for j in range(i):
                matrix[r, j] = entry = fms(share, sums[j], matrix[r, j])
                along = fma(entry, right[j], along)
            for j in range(i):
                matrix[r, j] = fms(along, right[j], matrix[r, j])
    return splat(0.0)
