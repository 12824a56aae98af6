"""The two ways in which an ensemble is shared out: slices of members, and blocks of rows."""

from collections.abc import Sequence

import numpy as np

#: Rank 0 solves a dense eigenproblem of this order, and every rank holds several such matrices.
MAX_MEMBERS = 4096


def even_shares(count: int, ranks: int) -> np.ndarray:
    """(ranks + 1,) edges that cut `count` items into near-equal runs, the longer ones first."""
    edge = np.arange(ranks + 1)
    return edge * (count // ranks) + np.minimum(edge, count % ranks)


class MemberLayout:
    """Rank r holds whole members `edges[r]` up to `edges[r + 1]`."""

    def __init__(self, counts: Sequence[int] | np.ndarray, rank: int) -> None:
        self.counts = np.asarray(counts, np.int64)
        self.edges = np.concatenate([[0], np.cumsum(self.counts)])
        self.total = int(self.edges[-1])
        self.own = range(int(self.edges[rank]), int(self.edges[rank + 1]))


class RowLayout:
    """Rank r holds rows `edges[r]` up to `edges[r + 1]` of every member, in whole blocks.

    Blocks depend on `size` alone, and all arithmetic on rows is done block by block. That is
    what makes results the same on any number of ranks.
    """

    def __init__(self, size: int, ranks: int, rank: int, least: int = 256) -> None:
        self.size = size
        # Enough blocks to share evenly, yet large enough to hide the cost of a Python call.
        self.block = min(max(1 << (size // 256).bit_length(), least), 8192)
        self.edges = np.minimum(even_shares(-(-size // self.block), ranks) * self.block, size)
        self.own = slice(int(self.edges[rank]), int(self.edges[rank + 1]))
        self.count = self.own.stop - self.own.start
        #: How many ranks hold any rows. They are the first ones.
        self.owners = min(-(-size // self.block), ranks)

    def blocks(self, rows: slice | None = None) -> list[slice]:
        """The blocks within `rows`, which starts on a block's edge; by default this rank's."""
        rows = rows or self.own
        starts = range(rows.start, rows.stop, self.block)
        return [slice(start, min(start + self.block, rows.stop)) for start in starts]

    def local(self, rows: slice) -> slice:
        """`rows` counted from this rank's first row."""
        return slice(rows.start - self.own.start, rows.stop - self.own.start)

    def owner(self, rows: np.ndarray) -> np.ndarray:
        """The rank that holds each of `rows`."""
        return np.searchsorted(self.edges, rows, side="right") - 1
