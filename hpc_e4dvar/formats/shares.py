"""One file that all ranks read, a share each, with the result of reading it whole.

A reader infers much from whole columns, such as the decimal mark or the order of day and month.
Whatever it infers from more than one row, it must infer from facts that it has passed through the
functions here. They merge the facts of all shares, so every rank decides as a single reader would.
Outside `in_shares` they return the one reader's own facts, so there is only one code for both.

Nothing is reported from a share. If one fails, or the ranks come to ask different questions, all
give up, and the caller has one rank read the whole file, which finds the first fault if any.
"""

import inspect
import zlib
from collections.abc import Callable, Hashable, Iterable
from contextvars import ContextVar
from itertools import chain
from typing import TypeVar

import numpy as np

from hpc_e4dvar.parallel.dealing import ask
from hpc_e4dvar.parallel.layout import even_shares
from hpc_e4dvar.parallel.world import World

T = TypeVar("T")
H = TypeVar("H", bound=Hashable)

_ALONE = World()
_READERS = ContextVar("readers", default=_ALONE)


class Indivisible(Exception):
    """This rank finds that the file cannot be read in shares."""


class _GivenUp(Exception):
    """Every rank has learnt that the file must be read whole."""


def in_shares(world: World, read: Callable[[], T]) -> T | None:
    """What `read` makes of this rank's share, or None on all ranks. Every rank calls this."""
    token = _READERS.set(world)
    try:
        result = read()
        pooled(None)
    except _GivenUp:
        return None
    except Exception:
        world.allgather((None, None))  # which meets the others at their next question
        return None
    finally:
        _READERS.reset(token)
    return result


def is_shared() -> bool:
    """Whether only a share of the file is being read."""
    return _READERS.get() is not _ALONE


def is_first() -> bool:
    """Whether the start of the file is in this share."""
    return _READERS.get().is_root


def own_stretch(count: int) -> tuple[int, int]:
    """The start and end of this rank's share of `count` bytes or records."""
    world = _READERS.get()
    start, end = even_shares(count, world.size)[world.rank : world.rank + 2].tolist()
    return start, end


def pooled(fact: T) -> list[T]:
    """The `fact` of each share, in the file's order."""
    if (world := _READERS.get()) is _ALONE:
        return [fact]
    # A question is known by the lines of code that led to it.
    question, frame = [], inspect.currentframe()
    while frame and frame.f_code is not in_shares.__code__:
        question.append(frame.f_lineno)
        frame = frame.f_back
    answers = world.allgather((hash(tuple(question)), fact))
    if len({asked for asked, _ in answers}) > 1:
        raise _GivenUp
    return [own for _, own in answers]


def anywhere(holds: object) -> bool:
    """Whether something `holds` in any share."""
    return any(pooled(bool(holds)))


def everywhere(holds: object) -> bool:
    """Whether something `holds` in every share."""
    return all(pooled(bool(holds)))


def counted(count: int) -> tuple[int, int]:
    """The sum of `count` over the earlier shares, and over all."""
    counts = pooled(count)
    return sum(counts[: _READERS.get().rank]), sum(counts)


def pooled_extent(numbers: np.ndarray) -> tuple[int, float, float] | None:
    """How many `numbers` all shares have, if any, and the least and the greatest."""
    own = (len(numbers), numbers.min(), numbers.max()) if len(numbers) else None
    if not (shares := list(filter(None, pooled(own)))):
        return None
    counts, lows, highs = zip(*shares, strict=True)
    return sum(counts), min(lows), max(highs)


def distinct(items: Iterable[H]) -> list[H]:
    """The distinct `items` of all shares, in order of appearance."""
    return list(dict.fromkeys(chain.from_iterable(pooled(list(items)))))


def recoded(codes: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From `codes` into a share's distinct `kinds`, to codes into those of the whole file."""
    if not is_shared():
        return codes, kinds
    number = {kind: code for code, kind in enumerate(distinct(kinds.tolist()))}
    new = np.array([number[kind] for kind in kinds.tolist()], codes.dtype)
    return new[codes], np.array(list(number), kinds.dtype)


def numbered(labels: list[str]) -> np.ndarray:
    """Numbers from 0 that are equal for equal `labels` in all shares. No rank sees all labels."""
    world, own = _READERS.get(), np.array(labels, dtype=object)
    owner = np.zeros(len(own), int)
    if is_shared():
        owner[:] = [zlib.crc32(label.encode()) % world.size for label in labels]

    def number(parts: list[np.ndarray]) -> np.ndarray:
        return np.unique(np.concatenate(parts), return_inverse=True)[1] * world.size + world.rank

    pooled(None)  # all ranks are here, so none is left waiting in the exchange
    return ask(world, owner, own.take, number)
