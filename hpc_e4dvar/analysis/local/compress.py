"""One domain's weighted observations, S = W^½Z and W^½d, compressed into P + 1 rows.

Observations pass through a buffer of CHUNK rows, so memory does not grow with the radius.
Here lanes run along a row: `rows` and `summary` hold P + 1 columns, padded to whole lanes.
`fresh` marks a domain's first chunk, which replaces what `summary` held.
"""

import math

import numpy as np

from hpc_e4dvar.analysis.local.lanes import WIDTH, fma, fms, inner, peek, poke, read, splat

CHUNK = 96
TILE = 8  # rows of the Gram matrix whose sums stay in registers
NEGLIGIBLE = 1e-200  # a sum of squares this small is taken as zero, before it can underflow


@inner
def weigh(
    responses: np.ndarray,
    innovation: np.ndarray,
    found: np.ndarray,
    roots: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Set the first rows to [Z | d] at the observations `found`, each times its root."""
    modes, stride = responses.shape[1], rows.shape[1] * WIDTH
    whole = modes // WIDTH
    for block in range(whole):
        for k in range(len(found)):
            rows[k, block] = read(responses, found[k] * modes + block * WIDTH) * roots[k]
    for j in range(whole * WIDTH, modes):
        for k in range(len(found)):
            poke(rows, k * stride + j, peek(responses, found[k] * modes + j) * roots[k])
    for k in range(len(found)):
        poke(rows, k * stride + modes, peek(innovation, found[k]) * roots[k])


@inner
def add_gram(rows: np.ndarray, count: int, modes: int, summary: np.ndarray, fresh: bool) -> None:
    """Add `count` rows to the lower triangle of G = SᵀS, and to b in the last row."""
    stride = rows.shape[1] * WIDTH
    blocks = (modes + WIDTH - 1) // WIDTH
    for i in range(0, modes, TILE):
        closing = i + TILE >= modes  # the last tiles span every column, so b is summed with them
        for block in range(min((i + TILE) // WIDTH, blocks)):
            g0 = g1 = g2 = g3 = g4 = g5 = g6 = g7 = b = splat(0.0)
            if not fresh:
                g0, g1, g2 = summary[i, block], summary[i + 1, block], summary[i + 2, block]
                g3, g4, g5 = summary[i + 3, block], summary[i + 4, block], summary[i + 5, block]
                g6, g7, b = summary[i + 6, block], summary[i + 7, block], summary[-1, block]
            for k in range(count):
                row, at = rows[k, block], k * stride + i
                g0 = fma(row, peek(rows, at), g0)
                g1 = fma(row, peek(rows, at + 1), g1)
                g2 = fma(row, peek(rows, at + 2), g2)
                g3 = fma(row, peek(rows, at + 3), g3)
                g4 = fma(row, peek(rows, at + 4), g4)
                g5 = fma(row, peek(rows, at + 5), g5)
                g6 = fma(row, peek(rows, at + 6), g6)
                g7 = fma(row, peek(rows, at + 7), g7)
                if closing:
                    b = fma(row, peek(rows, k * stride + modes), b)
            summary[i, block], summary[i + 1, block], summary[i + 2, block] = g0, g1, g2
            summary[i + 3, block], summary[i + 4, block], summary[i + 5, block] = g3, g4, g5
            summary[i + 6, block], summary[i + 7, block] = g6, g7
            if closing:
                summary[-1, block] = b


@inner
def eliminate(
    summary: np.ndarray, modes: int, dropped: int, precision: float, column: np.ndarray
) -> float:
    """Integrate the first `dropped` unknowns, whose prior has this `precision`, out of G and b.

    What is left is their Schur complement: the problem of the other unknowns, with the dropped
    ones' covariance added to R. `column` is scratch. Returns G's largest diagonal entry before.
    """
    stride, largest = summary.shape[1] * WIDTH, 0.0
    for i in range(modes):
        largest = max(largest, peek(summary, i * stride + i))
    last = (len(summary) - 1) * stride
    for pivot in range(dropped):
        inverse = 1 / (peek(summary, pivot * stride + pivot) + precision)
        for j in range(pivot // WIDTH * WIDTH, stride):
            below = pivot < j < modes
            poke(column, j, peek(summary, j * stride + pivot) * inverse if below else 0.0)
        for i in range(pivot + 1, modes):
            entry = peek(summary, i * stride + pivot)
            for block in range(pivot // WIDTH, i // WIDTH + 1):
                summary[i, block] = fms(column[0, block], entry, summary[i, block])
        entry = peek(summary, last + pivot)
        for block in range(pivot // WIDTH, (modes - 1) // WIDTH + 1):
            summary[-1, block] = fms(column[0, block], entry, summary[-1, block])
    return largest


@inner
def start_qr(summary: np.ndarray, modes: int, dropped: int, precision: float) -> None:
    """Start the triangle from the prior of the first `dropped` unknowns alone.

    The triangle's last rows will then be the problem that `eliminate` leaves.
    """
    for i in range(modes):
        for block in range(modes // WIDTH + 1):
            summary[i, block] = splat(0.0)
    for i in range(dropped):
        poke(summary, i * summary.shape[1] * WIDTH + i, math.sqrt(precision))


@inner
def add_qr(rows: np.ndarray, count: int, modes: int, summary: np.ndarray) -> None:
    """Fold `count` rows, which are destroyed, into the triangle [R | c] of a QR factorisation.

    Then RᵀR = G and Rᵀc = b, though nothing was squared. Each Householder reflection acts on
    one row of the triangle and on all the new rows. Entries below the diagonal mean nothing.
    """
    blocks, stride = modes // WIDTH + 1, rows.shape[1] * WIDTH
    sums = (len(summary) - 1) * stride
    for i in range(modes):
        for block in range(i // WIDTH, blocks):
            even = odd = splat(0.0)
            for pair in range(count // 2):
                at = 2 * pair * stride
                even = fma(read(rows, at + block * WIDTH), peek(rows, at + i), even)
                odd = fma(read(rows, at + stride + block * WIDTH), peek(rows, at + stride + i), odd)
            if count % 2:
                even = fma(rows[count - 1, block], peek(rows, (count - 1) * stride + i), even)
            summary[-1, block] = even + odd
        below, corner = peek(summary, sums + i), peek(summary, i * stride + i)
        if below < NEGLIGIBLE:
            continue
        norm = math.copysign(math.sqrt(corner * corner + below), corner)
        head = corner + norm
        scale = 1 / (norm * head)
        for back in range(blocks - i // WIDTH):
            block = blocks - 1 - back  # column i defines the reflection, so it changes last
            share = fma(summary[i, block], head, summary[-1, block]) * scale
            summary[i, block] = fms(share, head, summary[i, block])
            for k in range(count):
                rows[k, block] = fms(share, peek(rows, k * stride + i), rows[k, block])
        # What is left of column i is round-off, which later reflections would drive to underflow.
        for k in range(count):
            poke(rows, k * stride + i, 0.0)
