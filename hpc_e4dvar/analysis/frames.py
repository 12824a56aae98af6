"""Arithmetic on one block of rows, in tiles that fit the cache.

A frame holds each member's difference from the last member, and then the last member itself.
Those differences are exact where members are close, so a state near 10⁵ with a spread of 10⁻²
keeps its digits, and no pass over memory is spent on the mean. Centring happens afterwards,
in the small matrices.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np

TILE_VALUES = 1 << 17
#: Keeps the members of a frame from lying a power of two apart, where they would share cache sets.
_PADDING = 8
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _unbuffered(function: _Function) -> _Function:
    """NumPy copies rows that are shorter than its buffer, which doubles the cost of a frame."""

    @wraps(function)
    def call(values: np.ndarray, *others: Any) -> Any:
        if values.size < 8192:  # changing the buffer would take longer than filling it once
            return function(values, *others)
        with np.errstate():  # which also restores the buffer's size
            np.setbufsize(512)
            return function(values, *others)

    return cast(_Function, call)


def frame(members: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """The frame of (members, ...) values."""
    if out is None:
        out = np.empty(members.shape)
    np.subtract(members[:-1], members[-1], out=out[:-1])
    out[-1] = members[-1]
    return out


def on_frame(weights: np.ndarray, total: float) -> np.ndarray:
    """(..., members) `weights` that sum to `total`, as weights on the rows of a frame."""
    result = weights.copy()
    result[..., -1] = total
    return result


def _tile_width(members: int) -> int:
    return max(TILE_VALUES // members // 64, 4) * 64


def _tiles(block: np.ndarray) -> Iterator[tuple[np.ndarray, slice, slice, np.ndarray]]:
    """Cut (members, levels, rows) into views, each with its levels, its rows and its frame."""
    members, levels, rows = block.shape
    width = _tile_width(members)
    depth = max(width // rows, 1)
    buffer = np.empty((members, min(width, levels * rows) + _PADDING))
    for level in range(0, levels, depth):
        for start in range(0, rows, width):
            deep, part = slice(level, level + depth), slice(start, start + width)
            tile = block[:, deep, part]
            room = buffer[:, : tile.size // members].reshape(tile.shape)
            yield tile, deep, part, frame(tile, room)


@_unbuffered
def state_gram(block: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
    """FFᵀ for the frame F of (members, levels, rows), each row multiplied by `scale`."""
    gram = np.zeros((len(block), len(block)))
    for _, _, part, framed in _tiles(block):
        if scale is not None:
            framed *= scale[part]
        flat = framed.reshape(len(block), -1)
        gram += flat @ flat.T
    return gram


@_unbuffered
def observation_gram(predicted: np.ndarray, value: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """SSᵀ, where S is the frame of (members, observations) `predicted` and one more row.

    That row is `value` minus the last member. `scale` is 1/error, and multiplies all of S.
    """
    count = len(predicted) + 1
    gram, width = np.zeros((count, count)), _tile_width(count)
    buffer = np.empty(count * min(width, len(value)))
    for start in range(0, len(value), width):
        part = slice(start, start + width)
        stack = buffer[: count * len(value[part])].reshape(count, -1)
        frame(predicted[:, part], stack[:-1])
        np.subtract(value[part], stack[-2], out=stack[-1])
        stack *= scale[part]
        gram += stack @ stack.T
    return gram


@_unbuffered
def transform(block: np.ndarray, matrix: np.ndarray) -> None:
    """Replace (members, levels, rows) by `matrix` times its frame."""
    for tile, _, _, framed in _tiles(block):
        flat = framed.reshape(len(block), -1)
        if tile.shape[1] == 1:
            np.matmul(matrix, flat, out=tile[:, 0])
        else:
            tile[...] = (matrix @ flat).reshape(tile.shape)


def with_means(matrix: np.ndarray, members: int, rotation: np.ndarray | None) -> np.ndarray:
    """The weights that `transform_and_measure` needs for `matrix` and then `rotation`.

    They give each run's departure from the new members' mean, that mean, and the old members' mean
    less the last run.
    """
    runs = len(matrix)
    weights = np.zeros((runs + 2, runs))
    weights[-2] = np.add.reduce(matrix[:members]) / members
    np.subtract(matrix, weights[-2], out=weights[:-2])
    if rotation is not None:
        weights[:members] = rotation.dot(frame(weights[:members]))
    weights[-1, :-1] = 1 / members
    return weights


@_unbuffered
def transform_and_measure(
    block: np.ndarray, weights: np.ndarray, members: int, found: np.ndarray, prior: bool
) -> None:
    """`transform` and `estimate` in one pass over (runs, levels, rows), by `with_means`.

    `found`, (4, levels, rows), takes the estimate and spread before, and then those after. The
    spread before is left out, unless the `prior` is wanted.
    """
    runs = len(block)
    for tile, levels, rows, framed in _tiles(block):
        flat, shape, own = framed.reshape(runs, -1), tile.shape[1:], found[:, levels, rows]
        product = np.empty((runs + 2, flat.shape[1] + _PADDING))[:, :-_PADDING]
        np.matmul(weights, flat, out=product)
        if prior:
            own[1] = _spread(flat[:-1], product[-1], members).reshape(shape)
        squares = np.einsum("ij,ij->j", product[:members], product[:members])
        np.sqrt(squares.reshape(shape) / (members - 1), out=own[3])
        product = product.reshape(runs + 2, *shape)
        np.add(product[:-2], product[-2], out=tile)
        if runs > members:
            own[0], own[2] = framed[-1], tile[-1]
        else:
            own[0], own[2] = framed[-1] + product[-1], product[-2]


def estimate(runs: np.ndarray, members: int) -> tuple[np.ndarray, np.ndarray]:
    """The state that `runs` stand for, and the spread of those that are `members`.

    That state is the control run, if one follows the members, or else their mean.
    """
    centre, spread = moments(runs[:members])
    return runs[-1] if len(runs) > members else centre, spread


@_unbuffered
def combine(members: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`weights`, (..., members), times the frame of (members, ...) values."""
    flat = weights.dot(frame(members).reshape(len(members), -1))
    return flat.reshape(weights.shape[:-1] + members.shape[1:])


def mean(members: np.ndarray) -> np.ndarray:
    """The mean over the first axis."""
    return combine(members, on_frame(_equal_weights(len(members)), 1.0))


@_unbuffered
def moments(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation over the first axis."""
    count = len(members)
    differences = np.subtract(members, members[-1], order="C").reshape(count, -1)
    shift, shape = _equal_weights(count).dot(differences), members.shape[1:]
    return members[-1] + shift.reshape(shape), _spread(differences, shift, count).reshape(shape)


def _spread(differences: np.ndarray, shift: np.ndarray, count: int) -> np.ndarray:
    """Of `count` members, from their `differences` from the last one and the mean of those."""
    variance = np.einsum("ij,ij->j", differences, differences) / count - shift * shift
    return np.sqrt(np.maximum(variance, 0.0) * (count / (count - 1)))


@lru_cache(4)
def _equal_weights(count: int) -> np.ndarray:
    return np.full(count, 1 / count)
