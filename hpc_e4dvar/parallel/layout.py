"""The two ways in which an ensemble is shared out: slices of members, and blocks of rows."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hpc_e4dvar.parallel.world import World

#: Rank 0 solves a dense eigenproblem of this order, and every rank holds several such matrices.
MAX_MEMBERS = 4096

#: Ascending row numbers, as a slice wherever they are consecutive.
Rows = slice | np.ndarray


def even_shares(count: int, ranks: int) -> np.ndarray:
    """(ranks + 1,) edges that cut `count` items into near-equal runs, the longer ones first."""
    edge = np.arange(ranks + 1)
    return edge * (count // ranks) + np.minimum(edge, count % ranks)


def compact(numbers: np.ndarray) -> Rows:
    """Strictly ascending `numbers` as `Rows`."""
    if not len(numbers):
        return slice(0, 0)
    first, last = int(numbers[0]), int(numbers[-1])
    return slice(first, last + 1) if last - first == len(numbers) - 1 else numbers


def cut(rows: Rows, span: slice, origin: int = 0) -> Rows | None:
    """Those of `rows` that lie in `span`, counted from `origin`, or None if there are none."""
    if isinstance(rows, slice):
        first, stop = max(rows.start, span.start), min(rows.stop, span.stop)
        return slice(first - origin, stop - origin) if first < stop else None
    first, stop = np.searchsorted(rows, [span.start, span.stop])
    return compact(rows[first:stop] - origin) if first < stop else None


class MemberLayout:
    """Team t, which is `span` consecutive ranks, holds members `edges[t]` up to `edges[t + 1]`."""

    def __init__(self, counts: Sequence[int] | np.ndarray, rank: int, span: int = 1) -> None:
        self.counts, self.span = np.asarray(counts, np.int64), span
        self.edges = np.concatenate([[0], np.cumsum(self.counts)])
        self.total = int(self.edges[-1])
        self.own = range(self.total)[self.of(rank)]

    def of(self, rank: int) -> slice:
        """The members of which `rank` holds rows."""
        team = rank // self.span
        return slice(int(self.edges[team]), int(self.edges[team + 1]))


class Holding:
    """What this rank of a `team` holds of each of the team's runs, in ascending order.

    That is `count` of the first `size` rows, its own `rows`, and then all others up to `total`,
    of which each rank has a copy. Together they are `width` values, the rows `numbers`.
    """

    def __init__(self, team: World, rows: Rows, size: int, total: int) -> None:
        self.team, self.rows, self.size, self.total = team, rows, size, total
        #: Whether runs span ranks.
        self.spans = team.size > 1
        self.count: int = rows.stop - rows.start if isinstance(rows, slice) else len(rows)
        self.width = self.count + total - size
        self.numbers = rows
        if isinstance(rows, slice) and rows.stop == size:
            self.numbers = slice(rows.start, total)
        elif total > size:
            self.numbers = compact(np.r_[rows, size:total])

    @classmethod
    def whole(cls, size: int) -> "Holding":
        """All of `size` rows."""
        return cls(World(), slice(0, size), size, size)

    def matches(self, other: "Holding") -> bool:
        """Whether it has the same rows as `other`."""
        if isinstance(self.rows, slice) or isinstance(other.rows, slice):
            return type(self.rows) is type(other.rows) and bool(self.rows == other.rows)
        return np.array_equal(self.rows, other.rows)

    def within(self, rows: slice) -> slice:
        """The places of those of `rows` that it holds."""
        if isinstance(own := self.numbers, slice):
            ends = [min(max(end - own.start, 0), self.width) for end in (rows.start, rows.stop)]
            return slice(*map(int, ends))
        return slice(*np.searchsorted(own, [rows.start, rows.stop]).tolist())

    def stretches(self, rows: slice) -> list[tuple[slice, bool]]:
        """`within`, parted where the shared rows start. With each, whether it is a mere copy."""
        places = self.within(rows)
        edge = min(max(self.count, places.start), places.stop)
        parts = (slice(places.start, edge), False), (slice(edge, places.stop), self.team.rank > 0)
        return [(part, copy) for part, copy in parts if part.stop > part.start]

    def places(self, rows: np.ndarray) -> np.ndarray:
        """Where it holds each of `rows`, or -1 for one that it does not."""
        if isinstance(own := self.numbers, slice):
            return np.where((own.start <= rows) & (rows < own.stop), rows - own.start, -1)
        found = own.searchsorted(rows).clip(max=len(own) - 1)
        return np.where(own[found] == rows, found, -1)

    def number(self, place: int) -> int:
        """The row that it holds at `place`."""
        own = self.numbers
        return int(own.start + place if isinstance(own, slice) else own[place])

    def assembled(self, values: np.ndarray) -> np.ndarray:
        """(..., size) from each rank's (..., count) `values`. Every rank of the team calls this."""
        if not self.spans:
            return values
        whole = np.empty((*values.shape[:-1], self.size))
        for rows, part in self.team.allgather((self.rows, values)):
            whole[..., rows] = part
        return whole


class RowLayout:
    """Rank r holds rows `edges[r]` up to `edges[r + 1]` of every member, in whole blocks.

    Blocks depend on `size` alone, and all arithmetic on rows is done block by block. That is
    what makes results the same on any number of ranks. Ranks get even shares, or else begin at
    the block edges nearest to their `starts`.
    """

    def __init__(
        self, size: int, ranks: int, rank: int, least: int = 256, starts: list[int] | None = None
    ) -> None:
        self.size = size
        # Enough blocks to share evenly, yet large enough to hide the cost of a Python call.
        self.block = min(max(1 << (size // 256).bit_length(), least), 8192)
        count = -(-size // self.block)
        edges = even_shares(count, ranks)
        if starts is not None and count > ranks:
            before = np.arange(ranks)  # each of those ranks gets a block at least
            spare = (np.array(starts) + self.block // 2) // self.block - before
            edges[:-1] = np.maximum.accumulate(spare).clip(max=count - ranks) + before
        self.edges = np.minimum(edges * self.block, size)
        self.own = slice(int(self.edges[rank]), int(self.edges[rank + 1]))
        self.count = self.own.stop - self.own.start
        #: How many ranks hold any rows. They are the first ones.
        self.owners = min(count, ranks)

    def blocks(self, rows: slice | None = None) -> list[slice]:
        """The blocks within `rows`, which starts on a block's edge; by default this rank's."""
        if rows is None:
            return self._own_blocks
        starts = range(rows.start, rows.stop, self.block)
        return [slice(start, min(start + self.block, rows.stop)) for start in starts]

    @cached_property
    def _own_blocks(self) -> list[slice]:
        return self.blocks(self.own)

    def local(self, rows: slice) -> slice:
        """`rows` counted from this rank's first row."""
        return slice(rows.start - self.own.start, rows.stop - self.own.start)

    def owner(self, rows: np.ndarray) -> np.ndarray:
        """The rank that holds each of `rows`."""
        return np.searchsorted(self.edges, rows, side="right") - 1
