"""The transpose between member slices and row blocks, streamed in bounded chunks."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hpc_e4dvar.parallel.layout import Holding, MemberLayout, RowLayout, Rows, cut, even_shares
from hpc_e4dvar.parallel.world import World

#: Values that a rank assembles at once, where a block is not larger still.
CHUNK_VALUES = 1 << 19

#: A partner's rank, the index of what is swapped with it, and whether that is a mere copy of what
#: another rank holds, which is written but never read.
_Piece = tuple[int, tuple[slice, slice, Rows], bool]
_ALL = slice(None)


class Source(NamedTuple):
    """The ascending `rows`, among those that this rank analyses, that `rank` holds of its runs."""

    rank: int
    rows: Rows
    copy: bool = False


class _Chunk(NamedTuple):
    """One round of messages, in which this rank gets its rows `own` of all members.

    `by_member` indexes this rank's runs, and `by_row` the assembled chunk. Where the runs already
    are that chunk, `view` has its place in them.
    """

    own: slice
    blocks: list[tuple[slice, slice]]
    by_member: list[_Piece]
    by_row: list[_Piece]
    view: slice | None
    idle: range


class Transposer:
    """Shows each rank its row blocks of all members, without a second copy of the ensemble.

    Ranks hold whole members, unless `spanning` gives this rank's `holding` of its members, the
    layout of the `rows` and their sources.
    """

    def __init__(
        self,
        world: World,
        members: MemberLayout,
        size: int,
        least: int = 256,
        spanning: tuple[Holding, RowLayout, list[Source]] | None = None,
    ) -> None:
        self.world, self.members = world, members
        if spanning is None:
            rows = RowLayout(size, world.size, world.rank, least)
            holders = np.flatnonzero(members.counts).tolist()
            spanning = Holding.whole(size), rows, [Source(rank, rows.own) for rank in holders]
        self.holding, self.rows, self._sources = spanning
        self._plans: dict[int, list[_Chunk]] = {}

    def blocks(
        self,
        held: np.ndarray,
        *,
        read: bool = True,
        write: bool = False,
        idle: Callable[[range], None] | None = None,
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each of this rank's blocks as (its rows, an array (all members, levels, rows)).

        `held` is (this rank's members, levels, the rows that it holds). With `write`, changes to
        the blocks go back into it; without `read`, the blocks start with arbitrary values. Every
        rank must run the iterator to its end.

        Block t of every rank comes between the same messages, so ranks may talk in that turn t.
        `idle` is called with the turns in which other ranks have a block and this one has none.
        """
        if self.world.size == 1:
            for rows in self.rows.blocks():
                yield rows, held[:, :, rows]
            return
        total, levels = self.members.total, held.shape[1]
        if levels not in self._plans:
            self._plans[levels] = list(self._plan(levels))
        room = np.empty(0)
        for own, blocks, by_member, by_row, view, turns in self._plans[levels]:
            if view is None:
                count = total * levels * (width := own.stop - own.start)
                room = room if count <= len(room) else np.empty(count)
                chunk = room[:count].reshape(total, levels, width)
            else:
                chunk = held[:, :, view]
            if read and (by_member or by_row):
                self._move(held, _originals(by_member), chunk, _originals(by_row))
            for rows, inside in blocks:
                yield rows, chunk[:, :, inside]
            if idle and turns:
                idle(turns)
            if write and (by_member or by_row):
                self._move(chunk, by_row, held, by_member)

    def _move(
        self, source: np.ndarray, sent: list[_Piece], target: np.ndarray, received: list[_Piece]
    ) -> None:
        """Messages go straight from and into the arrays, unless their rows are scattered."""
        world, here = self.world, self.world.rank
        with world.timer.phase("transpose"):
            outgoing = [(rank, source[index]) for rank, index, _ in sent if rank != here]
            incoming, staged = [], []
            for rank, index, _ in received:
                if rank == here:
                    continue
                if isinstance(rows := index[2], slice):
                    incoming.append((rank, target[index]))
                else:
                    part = np.empty((*target[index[:2]].shape[:2], len(rows)))
                    incoming.append((rank, part))
                    staged.append((index, part))
            with world.swapping(outgoing, incoming):
                kept = ([i for rank, i, _ in side if rank == here] for side in (sent, received))
                for start, end in zip(*kept, strict=True):
                    target[end] = source[start]
            for index, part in staged:
                target[index] = part

    def _plan(self, levels: int) -> Iterator[_Chunk]:
        layout, members, here = self.rows, self.members, self.world.rank
        width = max(CHUNK_VALUES // (levels * members.total * layout.block), 1) * layout.block
        widest = int(np.diff(layout.edges).max())
        for offset in range(0, widest, width):
            starts = np.minimum(layout.edges[:-1] + offset, layout.edges[1:])
            stops = np.minimum(starts + width, layout.edges[1:])
            own = slice(int(starts[here]), int(stops[here]))
            by_member: list[_Piece] = [
                (rank, (_ALL, _ALL, places), copy)
                for rank in (np.flatnonzero(stops > starts).tolist() if members.own else ())
                for places, copy in self.holding.stretches(slice(starts[rank], stops[rank]))
            ]
            by_row: list[_Piece] = [
                (rank, (members.of(rank), _ALL, rows), copy)
                for rank, held, copy in self._sources
                if (rows := cut(held, own, own.start)) is not None
            ]
            view = None
            if [rank for rank, _, _ in by_row] == [here]:
                view, by_row = self.holding.within(own), []
                by_member = [piece for piece in by_member if piece[0] != here]
            blocks = [
                (b, slice(b.start - own.start, b.stop - own.start)) for b in layout.blocks(own)
            ]
            spare = max(offset, layout.count), min(offset + width, widest)
            idle = range(*(-(-row // layout.block) for row in spare))
            yield _Chunk(own, blocks, by_member, by_row, view, idle)

    def to_rows(self, held: np.ndarray) -> np.ndarray:
        """(this rank's members, size) as (all members, this rank's rows); a view on one rank."""
        if self.world.size == 1:
            return held
        result = np.empty((self.members.total, self.rows.count))
        for rows, block in self.blocks(held[:, None]):
            result[:, self.rows.local(rows)] = block[:, 0]
        return result


def _originals(pieces: list[_Piece]) -> list[_Piece]:
    return [piece for piece in pieces if not piece[2]]


def sharing(world: World, count: int, size: int) -> Transposer:
    """The transpose for `count` whole vectors that are dealt out evenly."""
    counts = np.diff(even_shares(count, world.size))
    return Transposer(world, MemberLayout(counts, world.rank), size)
