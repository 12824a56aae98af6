"""Each point's neighbours on the grid, in forms that XLA compiles well in both directions.

Left alone, XLA fuses a chain of stencils into one loop that repeats each stage for every neighbour
and is too branched to vectorise. That is worst in the adjoint, where each slice turns into a
padding. So every stencil here reads a stored array, and has a transpose that does the same.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import linear_call

MEAN, DIFFERENCE = (0.5, 0.5), (-1.0, 1.0)


def stored(q: Array) -> Array:
    """`q`, written to memory instead of being computed again wherever it is used."""
    return lax.optimization_barrier(q)


def _linear(forward: Callable, transpose: Callable, q: Any) -> Any:
    return linear_call(lambda _, x: forward(x), lambda _, y: transpose(y), (), q)


def join(*parts: Array) -> Array:
    """Stack blocks of rows."""
    return stored(jnp.concatenate([stored(part) for part in parts]))


def split(q: Array, *rows: int) -> list[Array]:
    """Blocks with these numbers of rows."""
    return _linear(lambda x: list(lax.split(stored(x), rows)), lambda y: join(*y), q)


def cut(q: Array, rows: int) -> list[Array]:
    """The first `rows` rows, those in between, and the last `rows`."""
    return split(q, rows, len(q) - 2 * rows, rows)


def opposite(rows: Array) -> Array:
    """The values on the far side of the pole."""
    return jnp.concatenate(jnp.split(rows, 2, axis=1)[::-1], axis=1)


def _columns(q: Array, first: int, last: int) -> list[Array]:
    columns, q = q.shape[1], stored(q)
    wide = stored(jnp.concatenate([q[:, columns + first :], q, q[:, :last]], axis=1))
    return [wide[:, k : k + columns] for k in range(last - first + 1)]


def _rows(q: Array, count: int) -> list[Array]:
    q = stored(q)
    return [q[k : len(q) - count + 1 + k] for k in range(count)]


def _rows_beyond(q: Array, count: int) -> list[Array]:
    """`_rows` of `q` with zeros past each end, so that each view has `count` − 1 more rows."""
    zeros = jnp.zeros((count - 1, q.shape[1]))
    return _rows(join(zeros, q, zeros), count)


def _total(terms: Sequence[Array]) -> Array:
    return sum(terms[1:], terms[0])


def _weigh(weights: Sequence[float], terms: Sequence[Array]) -> Array:
    return _total([weight * term for weight, term in zip(weights, terms, strict=True)])


def along_row(q: Array, first: int, last: int) -> list[Array]:
    """`q` as seen `first`, ..., `last` columns to the east of each point."""

    def transpose(views: list[Array]) -> Array:
        return stored(_total([_columns(y, -last, -first)[-1 - k] for k, y in enumerate(views)]))

    return _linear(lambda x: _columns(x, first, last), transpose, q)


def along_meridian(q: Array, sign: int = 1) -> list[Array]:
    """The six rows of `q` around each edge. `sign` is −1 for a wind, which flips over a pole."""

    def transpose(views: list[Array]) -> Array:
        return _total([_rows_beyond(y, 6)[-1 - k] for k, y in enumerate(views)])

    south, _, north = cut(q, 3)
    tall = join(sign * opposite(south[:0:-1]), q, sign * opposite(north[-2::-1]))
    return _linear(lambda x: _rows(x, 6), transpose, tall)


def _zonal(weights: Sequence[float], q: Array, first: int) -> Array:
    return _linear(
        lambda x: _weigh(weights, _columns(x, first, first + 1)),
        lambda y: _weigh(weights[::-1], _columns(y, -first - 1, -first)),
        q,
    )


def to_east(weights: Sequence[float], q: Array) -> Array:
    """The MEAN or DIFFERENCE of neighbours, half a cell east of the points of `q`."""
    return _zonal(weights, q, 0)


def to_west(weights: Sequence[float], q: Array) -> Array:
    """The same half a cell to the west. Differences are always east minus west."""
    return _zonal(weights, q, -1)


def between(weights: Sequence[float], q: Array) -> Array:
    """The same between each row and the next."""
    return _linear(
        lambda x: _weigh(weights, _rows(x, 2)),
        lambda y: _weigh(weights[::-1], _rows_beyond(y, 2)),
        q,
    )
