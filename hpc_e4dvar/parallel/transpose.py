"""The transpose between member slices and row blocks, streamed in bounded chunks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpc_e4dvar.parallel.layout import MemberLayout, RowLayout, even_shares
from hpc_e4dvar.parallel.world import World

#: Values that a rank sends or receives in one Alltoall, where a block is not larger still.
CHUNK_VALUES = 1 << 19


class _Chunk(NamedTuple):
    """One Alltoall, in which this rank gets its rows `own` of all members.

    `spans` has the rows that go to each other rank, and their place in the message. `sizes` and
    `expected` count the values for and from each rank, and `sent` and `received` are their sums.
    """

    own: slice
    spans: list[tuple[slice, slice]]
    sizes: np.ndarray
    expected: np.ndarray
    sent: int
    received: int


class Transposer:
    """Shows each rank its row blocks of all members, without a second copy of the ensemble."""

    def __init__(self, world: World, members: MemberLayout, size: int, least: int = 256) -> None:
        self.world = world
        self.members = members
        self.rows = RowLayout(size, world.size, world.rank, least)
        self._plans: dict[int, list[_Chunk]] = {}

    def blocks(
        self, held: np.ndarray, *, read: bool = True, write: bool = False
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each of this rank's blocks as (its rows, an array (all members, levels, rows)).

        `held` is (this rank's members, levels, size). With `write`, changes to the blocks go
        back into it; without `read`, the blocks start with arbitrary values. Every rank must
        run the iterator to its end.
        """
        if self.world.size == 1:
            for rows in self.rows.blocks():
                yield rows, held[:, :, rows]
            return
        count, levels, _ = held.shape
        if levels not in self._plans:
            self._plans[levels] = list(self._plan(levels))
        chunks = self._plans[levels]
        by_member, by_row = np.empty(chunks[0].sent), np.empty(chunks[0].received)
        for own, spans, sizes, expected, sent, received in chunks:
            packed, flat = by_member[:sent], by_row[:received]
            pieces = [
                (held[:, :, rows], packed[place].reshape(count, levels, -1))
                for rows, place in spans
            ]
            chunk = flat.reshape(self.members.total, levels, own.stop - own.start)
            pieces.append((held[:, :, own], chunk[self.members.own.start : self.members.own.stop]))
            if read:
                with self.world.timer.phase("transpose"):
                    for source, piece in pieces:
                        piece[...] = source
                    self.world.alltoall(packed, sizes, flat, expected)
            for rows in self.rows.blocks(own):
                yield rows, chunk[:, :, rows.start - own.start : rows.stop - own.start]
            if write:
                with self.world.timer.phase("transpose"):
                    self.world.alltoall(flat, expected, packed, sizes)
                    for target, piece in pieces:
                        target[...] = piece

    def _plan(self, levels: int) -> Iterator[_Chunk]:
        """The chunks for so many `levels`. None is larger than the first."""
        layout, counts, rank = self.rows, self.members.counts, self.world.rank
        widest = max(int(np.diff(layout.edges).max()), 1)
        per_row = levels * max(self.members.total, int(counts.max()) * layout.owners)
        width = min(max(CHUNK_VALUES // (per_row * layout.block), 1) * layout.block, widest)
        for offset in range(0, widest, width):
            starts = np.minimum(layout.edges[:-1] + offset, layout.edges[1:])
            stops = np.minimum(starts + width, layout.edges[1:])
            widths, ends = stops - starts, np.cumsum(counts[rank] * levels * (stops - starts))
            sizes, expected = counts[rank] * levels * widths, counts * levels * widths[rank]
            spans = [
                (slice(starts[r], stops[r]), slice(ends[r] - sizes[r], ends[r]))
                for r in np.flatnonzero(sizes)
                if r != rank
            ]
            own = slice(int(starts[rank]), int(stops[rank]))
            yield _Chunk(own, spans, sizes, expected, int(ends[-1]), int(expected.sum()))

    def to_rows(self, held: np.ndarray) -> np.ndarray:
        """(this rank's members, size) as (all members, this rank's rows); a view on one rank."""
        if self.world.size == 1:
            return held
        result = np.empty((self.members.total, self.rows.count))
        for rows, block in self.blocks(held[:, None]):
            result[:, self.rows.local(rows)] = block[:, 0]
        return result


def sharing(world: World, count: int, size: int) -> Transposer:
    """The transpose for `count` whole vectors that are dealt out evenly."""
    counts = np.diff(even_shares(count, world.size))
    return Transposer(world, MemberLayout(counts, world.rank), size)
