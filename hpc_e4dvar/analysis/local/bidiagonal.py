"""Functions of BᵀB + sI for a bidiagonal B in each lane, at O(P) operations for each shift s.

`bands` is as `householder` leaves it, with diagonal a and subdiagonal e. From the last row up,
the pivots of BᵀB + sI are aᵢ² + tᵢ, with t = s at first and tᵢ₋₁ = s + eᵢ²tᵢ/(aᵢ² + tᵢ). Nothing
is subtracted, so a small shift keeps all its digits beside entries of any size.
"""

from typing import Any

import numpy as np

from hpc_e4dvar.analysis.local.lanes import (
    WIDTH,
    absolute,
    fma,
    fms,
    if_less,
    inner,
    peek,
    poke,
    splat,
)

_CERTAINTY = 2.0  # of the prior on the inflation; 1 is the original EnKF-N
_SETTLED = 1e-12
_ITERATIONS = 1000


@inner
def norm_bound(bands: np.ndarray) -> Any:
    """Gershgorin's bound on the eigenvalues of BBᵀ. NaN if B holds one."""
    bound = coupling = total = splat(0.0)
    n = bands.shape[1]
    for i in range(n):
        a, e = bands[0, i], bands[1, i]
        following = absolute(a * bands[1, i + 1]) if i + 1 < n else splat(0.0)
        row = fma(a, a, fma(e, e, coupling + following))
        bound, coupling, total = if_less(bound, row, row, bound), following, total + row
    return if_less(bound, total, bound, total)


@inner
def solve(bands: np.ndarray, shift: Any, beta: np.ndarray, links: np.ndarray) -> Any:
    """Set `beta` to (BᵀB + sI)⁻¹Bᵀc and return its squared norm. `links` is scratch.

    Bᵀc is never formed, since its round-off would swamp the weakly observed directions.
    """
    n = bands.shape[1]
    t, carried = shift, splat(0.0)
    for done in range(n):
        i = n - 1 - done
        a, e, c = bands[0, i], bands[1, i], bands[2, i]
        inverse = 1.0 / fma(a, a, t)
        beta[i], links[i] = fma(a, c, carried) * inverse, a * e * inverse
        carried = e * fms(a, carried, t * c) * inverse
        t = fma(e * e * t, inverse, shift)
    entry = squares = splat(0.0)
    for i in range(n):
        beta[i] = entry = fms(links[i], entry, beta[i])
        squares = fma(entry, entry, squares)
    return squares


@inner
def multiply(bands: np.ndarray, shift: Any, x: np.ndarray) -> None:
    """Replace x by (BᵀB + sI)x."""
    n, carried = bands.shape[1], splat(0.0)
    for done in range(n):
        i = n - 1 - done
        row = fma(bands[1, i], x[i - 1], bands[0, i] * x[i]) if i else bands[0, i] * x[i]
        x[i] = fma(shift, x[i], fma(bands[0, i], row, carried))
        carried = bands[1, i] * row


@inner
def _inverse_trace(bands: np.ndarray, shift: Any) -> Any:
    """The trace of (BᵀB + sI)⁻¹, as the derivative in s of the sum of the pivots' logarithms."""
    n = bands.shape[1]
    t, slope, trace = shift, splat(1.0), splat(0.0)
    for done in range(n):
        a, e = bands[0, n - 1 - done], bands[1, n - 1 - done]
        inverse = 1.0 / fma(a, a, t)
        link = a * e * inverse
        trace = fma(slope, inverse, trace)
        t, slope = fma(e * e * t, inverse, shift), fma(link * link, slope, 1.0)
    return trace


@inner
def adapt(bands: np.ndarray, offset: Any, members: int, wanted: Any, work: np.ndarray) -> Any:
    """The finite-size (EnKF-N) inflation, in the lanes where `wanted` is positive.

    With N members it is the smallest fixed point of ρ = (e + |β|²/(N − 1))/c, where
    e = κ(N + 1)/Nm, c = κmN/(N − 1) and κ is the certainty. The correction m = (1 − 1/N²)^(r/2),
    with r the mean eigenvalue of (I + G)⁻¹, takes ρ to 1 as the observations lose their weight.
    |β| grows with ρ, so the iterates rise from e/c. Each lane stops on its own.
    """
    cell = work[2]
    outside = float(members - bands.shape[1])  # directions that keep all of their variance
    cell[0] = (_inverse_trace(bands, 1.0 - offset) + outside) / float(members)
    for lane in range(WIDTH):
        poke(cell, lane, (1 - 1 / (members * members)) ** (peek(cell, lane) / 2))
    e = _CERTAINTY * (members + 1) / members / cell[0]
    c = _CERTAINTY * members / (members - 1) * cell[0]
    rho, moving = e / c, wanted
    for _ in range(_ITERATIONS):
        squares = solve(bands, 1.0 / rho - offset, work[0], work[1])
        new = (e + squares / (members - 1.0)) / c
        rising = if_less(rho * (1 + _SETTLED), new, moving, 0.0)
        rho, moving = if_less(0.0, moving, new, rho), rising
        cell[0], remaining = moving, 0.0
        for lane in range(WIDTH):
            remaining += peek(cell, lane)
        if remaining == 0:
            break
    return rho


@inner
def factor(bands: np.ndarray, terms: np.ndarray, count: int, factors: np.ndarray) -> None:
    """Factor BᵀB + sₖI for `count` terms, whose shifts and weights are terms[0] and terms[1].

    Item (i, 2k) of `factors` becomes the multiplier of row i, and (i, 2k + 1) the weight over
    the pivot. terms[2] is scratch.
    """
    n = bands.shape[1]
    for k in range(count):
        terms[2, k] = terms[0, k]
    for done in range(n):
        i = n - 1 - done
        a, e = bands[0, i], bands[1, i]
        for k in range(count):
            t = terms[2, k]
            inverse = 1.0 / fma(a, a, t)
            factors[i, 2 * k], factors[i, 2 * k + 1] = a * e * inverse, terms[1, k] * inverse
            terms[2, k] = fma(e * e * t, inverse, terms[0, k])


@inner
def apply_terms(factors: np.ndarray, count: int, x: np.ndarray, work: np.ndarray) -> None:
    """Replace x by Σₖ wₖ(BᵀB + sₖI)⁻¹x, for an even `count` of terms. `work` has 3 rows.

    Terms go in pairs, whose recurrences overlap in the processor.
    """
    n = len(x)
    for j in range(n):
        work[2, j], x[j] = x[j], splat(0.0)
    for pair in range(count >> 1):
        k = 4 * pair
        first = second = first_link = second_link = splat(0.0)
        for done in range(n):
            i = np.uint64(n - 1 - done)  # spares numba's test for a negative index
            first, second = fms(first_link, first, work[2, i]), fms(second_link, second, work[2, i])
            first_link, second_link = factors[i, k], factors[i, k + 2]
            work[0, i], work[1, i] = first * factors[i, k + 1], second * factors[i, k + 3]
        first = second = splat(0.0)
        for j in range(n):
            first = fms(factors[j, k], first, work[0, j])
            second = fms(factors[j, k + 2], second, work[1, j])
            x[j] = x[j] + (first + second)
