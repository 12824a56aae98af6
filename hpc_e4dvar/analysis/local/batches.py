"""The loop over domains: fill the lanes, reduce, solve, and update each domain's vectors."""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from hpc_e4dvar.analysis.local import bidiagonal
from hpc_e4dvar.analysis.local.compress import (
    CHUNK,
    TILE,
    add_gram,
    add_qr,
    eliminate,
    start_qr,
    weigh,
)
from hpc_e4dvar.analysis.local.householder import reduce_factor, reduce_gram, reflect
from hpc_e4dvar.analysis.local.lanes import (
    WIDTH,
    fma,
    if_less,
    inner,
    peek,
    poke,
    splat,
    sqrt,
    stamped,
    zeros,
)
from hpc_e4dvar.analysis.local.search import INDEX, Index, new_neighbours, search
from hpc_e4dvar.compiled import kernel

# Forming G costs a relative error of about 10⁻¹⁶ρ‖G‖. Beyond this, a domain goes through QR.
GRAM_LIMIT = 2.0**18
#: What becomes of the vectors: the power of the transform that multiplies them.
KEEP, TRANSFORM, UNDO = 0, 1, -1


class _Work(NamedTuple):
    """Arrays of lanes."""

    matrix: np.ndarray  # (P, P or P + 1)
    bands: np.ndarray  # (3, P)
    scratch: np.ndarray  # (3, P)
    vectors: np.ndarray  # (3, P): a pair of vectors, and β
    terms: np.ndarray  # (3, terms)
    factors: np.ndarray  # (P, 2·terms)
    values: np.ndarray  # (1, 2), through which single lanes are read


@inner
def _interleave(summaries: np.ndarray, dropped: int, accurate: bool, work: _Work) -> None:
    """Move each lane's summary, a block of rows of `summaries`, into that lane of the matrix.

    The first `dropped` rows and columns are left behind.
    """
    matrix, bands = work.matrix, work.bands
    modes, stride = len(matrix), summaries.shape[1] * WIDTH
    size, corner = len(summaries) // WIDTH * stride, dropped * stride + dropped
    for i in range(modes):
        if accurate:
            for j in range(i):
                matrix[i, j] = splat(0.0)
        for j in range(i if accurate else 0, modes if accurate else i + 1):
            for lane in range(WIDTH):
                value = peek(summaries, lane * size + corner + i * stride + j)
                poke(matrix, (i * matrix.shape[1] + j) * WIDTH + lane, value)
        source = corner + i * stride + modes if accurate else size - stride + dropped + i
        for lane in range(WIDTH):
            poke(bands, (2 * modes + i) * WIDTH + lane, peek(summaries, lane * size + source))


@inner
def _factor_root(rules: np.ndarray, rho: Any, bound: Any, offset: Any, work: _Work) -> int:
    """Factor the terms of (I/ρ + G)^(−½) ≈ Σₖ wₖρ^(−½)((1 + pₖ)I/ρ + G)⁻¹; return their count.

    Each lane takes the rule for its own condition number. Shorter rules end in zero weights.
    """
    terms, values = work.terms, work.values
    values[0, 0] = fma(rho, bound, 1.0)
    most = terms.shape[1]
    for k in range(most):
        terms[0, k] = terms[1, k] = splat(0.0)
    count = 0
    for lane in range(WIDTH):
        level, covered = 0, 4.0
        while covered < peek(values, lane) and level + 1 < len(rules):
            level, covered = level + 1, 4 * covered
        k = 0
        while rules[level, 1, k] > 0:
            poke(terms, k * WIDTH + lane, rules[level, 0, k])
            poke(terms, (most + k) * WIDTH + lane, rules[level, 1, k])
            k += 1
        count = max(count, k + k % 2)
    shift = 1.0 / rho
    for k in range(count):
        terms[0, k] = fma(terms[0, k], shift, shift - offset)
        terms[1, k] = terms[1, k] * sqrt(shift)
    bidiagonal.factor(work.bands, terms, count, work.factors)
    return count


@inner
def _update(
    spans: np.ndarray,
    owned: np.ndarray,
    vectors: np.ndarray,
    increments: np.ndarray,
    terms: int,
    undo: bool,
    shift: Any,
    work: _Work,
) -> None:
    """Find the increments of each lane's vectors, two at a time, and transform them if `terms`.

    Lane l has the spans[WIDTH + l] vectors that are listed in `owned` from spans[l]. To `undo`,
    the transform is followed by a product with I/ρ + G, and increments are those of the result.
    """
    pair, values, modes = work.vectors, work.values, vectors.shape[1]
    most = 0
    for lane in range(WIDTH):
        most = max(most, spans[WIDTH + lane])
    if not terms:  # one rotation of β then serves every vector
        reflect(work.matrix, pair[2], pair[2], np.bool_(True))
    for first in range(0, most, 2):
        sides = min(most - first, 2)
        for side in range(sides):
            for j in range(modes):
                pair[side, j] = splat(0.0)
            for lane in range(WIDTH):
                if first + side < spans[WIDTH + lane]:
                    row = owned[spans[lane] + first + side]
                    for j in range(modes):
                        poke(pair, (side * modes + j) * WIDTH + lane, vectors[row, j])
        if terms:
            reflect(work.matrix, pair[0], pair[sides - 1], np.bool_(False))
        for side in range(sides):
            if undo:
                bidiagonal.apply_terms(work.factors, terms, pair[side], work.scratch)
                bidiagonal.multiply(work.bands, shift, pair[side])
            product = splat(0.0)
            for j in range(modes):
                product = fma(pair[side, j], pair[2, j], product)
            values[0, side] = product
            if terms and not undo:
                bidiagonal.apply_terms(work.factors, terms, pair[side], work.scratch)
        if terms:
            reflect(work.matrix, pair[0], pair[sides - 1], np.bool_(True))
        for side in range(sides):
            for lane in range(WIDTH):
                if first + side < spans[WIDTH + lane]:
                    row = owned[spans[lane] + first + side]
                    increments[row] = peek(values, side * WIDTH + lane)
                    for j in range(modes if terms else 0):
                        vectors[row, j] = peek(pair, (side * modes + j) * WIDTH + lane)


def _given(dimensions: int, kind: Any = types.float64) -> Any:
    return types.Array(kind, dimensions, "C", readonly=True)


_SIGNATURE: Any = types.intp(
    *(INDEX, _given(2), _given(1), _given(3), types.intp, types.intp),
    *(_given(2), _given(1, types.intp), _given(1, types.intp), types.intp[::1], types.boolean),
    *(types.float64[:, :], types.intp, types.float64[::1], types.float64[::1]),
    types.float64[:, ::1],
)


@kernel(_SIGNATURE)
@stamped
def analyse(
    index: Index,
    responses: np.ndarray,
    innovation: np.ndarray,
    rules: np.ndarray,
    members: int,
    dropped: int,
    points: np.ndarray,
    starts: np.ndarray,
    owned: np.ndarray,
    queue: np.ndarray,
    accurate: bool,
    vectors: np.ndarray,
    power: int,
    increments: np.ndarray,
    inflations: np.ndarray,
    coefficients: np.ndarray,
) -> int:
    """Analyse the domains in `queue`, through QR if `accurate` and else through G.

    Domain i lies at points[:, i] and owns vectors[owned[starts[i] : starts[i + 1]]]. Its inflation
    is inflations[i], where a 0 is replaced by the adaptive value, and anything by NaN if no
    observation is in reach. Observations beyond those in `index` reach every domain in full.
    The first `dropped` columns of the responses count as observation error. coefficients[i] takes
    β, unless there are none. Domains too ill conditioned for G are left untouched and moved to the
    front of `queue`; the result is their count.
    """
    columns, most, three = responses.shape[1], rules.shape[2], np.intp(3)
    modes, height = columns - dropped, (columns + TILE - 1) // TILE * TILE + 1
    blocks = (height + WIDTH - 1) // WIDTH
    rows, summaries = zeros(np.intp(CHUNK), blocks), zeros(WIDTH * height, blocks)
    # Odd row lengths keep a column's entries in different sets of the cache.
    work = _Work(
        zeros(modes, modes | 1),
        zeros(three, modes),
        zeros(three, modes),
        zeros(three, modes),
        zeros(three, most),
        zeros(modes, 2 * most + 1),
        zeros(np.intp(1), np.intp(2)),
    )
    neighbours, values = new_neighbours(index, len(responses)), work.values
    batch, spans = np.empty(WIDTH, np.int64), np.empty(2 * WIDTH, np.int64)
    taken = deferred = 0
    while taken < len(queue):
        filled = 0
        while filled < WIDTH and taken < len(queue):
            batch[filled] = domain = queue[taken]
            taken += 1
            count = search(index, points, batch[filled], neighbours)
            for placeless in range(len(index.keys), len(responses)):
                neighbours.found[count], neighbours.roots[count] = placeless, 1.0
                count += 1
            if not count:
                inflations[domain] = np.nan
                continue
            summary = summaries[filled * height : (filled + 1) * height]
            given = inflations[domain]
            if accurate:
                start_qr(summary, columns, dropped, 1 / given)
            for start in range(0, count, CHUNK):
                stop = min(start + CHUNK, count)
                found, roots = neighbours.found[start:stop], neighbours.roots[start:stop]
                weigh(responses, innovation, found, roots, rows)
                if accurate:
                    add_qr(rows, stop - start, columns, summary)
                else:
                    add_gram(rows, stop - start, columns, summary, start == 0)
            if dropped and not accurate:
                largest = eliminate(summary, columns, dropped, 1 / given, rows)
                if not largest * max(given, 1.0) < GRAM_LIMIT:
                    queue[deferred] = domain
                    deferred += 1
                    continue
            filled += 1
        if not filled:
            break

        _interleave(summaries, dropped, accurate, work)
        if accurate:
            offset = reduce_factor(work.matrix, work.bands, work.scratch)
        else:
            offset = reduce_gram(work.matrix, work.bands, work.scratch)
        for lane in range(WIDTH):
            poke(values, lane, inflations[batch[min(lane, filled - 1)]])
        bound, rho = bidiagonal.norm_bound(work.bands), values[0, 0]
        if peek(values, 0) == 0:
            wanted = splat(1.0) if accurate else if_less(bound, GRAM_LIMIT, 1.0, 0.0)
            rho = bidiagonal.adapt(work.bands, offset, members, wanted, work.scratch)
        values[0, 0], values[0, 1] = rho, bound * if_less(rho, 1.0, 1.0, rho)
        for lane in range(WIDTH):
            spans[WIDTH + lane] = 0
        before = deferred
        for lane in range(filled):
            domain = batch[lane]
            if accurate or peek(values, WIDTH + lane) < GRAM_LIMIT:
                inflations[domain] = peek(values, lane)
                spans[lane] = starts[domain]
                spans[WIDTH + lane] = starts[domain + 1] - starts[domain]
            else:
                queue[deferred] = domain
                deferred += 1
        if deferred - before < filled:
            shift = 1.0 / rho - offset
            bidiagonal.solve(work.bands, shift, work.vectors[2], work.scratch[0])
            terms = _factor_root(rules, rho, bound, offset, work) if power != KEEP else 0
            _update(spans, owned, vectors, increments, terms, power == UNDO, shift, work)
            if len(coefficients):
                if terms:
                    reflect(work.matrix, work.vectors[2], work.vectors[2], np.bool_(True))
                for lane in range(filled):
                    for j in range(modes):
                        at = (2 * modes + j) * WIDTH + lane
                        coefficients[batch[lane], j] = peek(work.vectors, at)
    return deferred
