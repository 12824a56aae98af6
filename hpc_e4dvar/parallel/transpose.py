"""The transpose between member slices and row blocks, streamed in bounded chunks."""

from collections.abc import Iterator

import numpy as np

from hpc_e4dvar.parallel.layout import MemberLayout, RowLayout
from hpc_e4dvar.parallel.world import World

#: Values that a rank sends or receives in one Alltoall, where a block is not larger still.
CHUNK_VALUES = 1 << 19


class Transposer:
    """Shows each rank its row blocks of all members, without a second copy of the ensemble."""

    def __init__(self, world: World, members: MemberLayout, size: int) -> None:
        self.world = world
        self.members = members
        self.rows = RowLayout(size, world.size, world.rank)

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
        layout, total, rank = self.rows, self.members.total, self.world.rank
        widest = int(np.diff(layout.edges).max())
        owners = layout.owners
        per_row = levels * max(total, int(self.members.counts.max()) * owners)
        width = min(max(CHUNK_VALUES // (per_row * layout.block), 1) * layout.block, widest)
        by_member = np.empty(count * levels * width * owners)
        by_row = np.empty(total * levels * min(width, layout.count))
        for offset in range(0, widest, width):
            starts = np.minimum(layout.edges[:-1] + offset, layout.edges[1:])
            widths = np.minimum(starts + width, layout.edges[1:]) - starts
            sizes, expected = count * levels * widths, self.members.counts * levels * widths[rank]
            packed, flat = by_member[: sizes.sum()], by_row[: expected.sum()]
            pieces = [
                (held[:, :, start : start + n], packed[end - size : end].reshape(count, levels, n))
                for start, n, size, end in zip(
                    starts[:owners], widths, sizes, np.cumsum(sizes), strict=False
                )
                if size
            ]
            if read:
                with self.world.timer.phase("transpose"):
                    for source, piece in pieces:
                        piece[...] = source
                    self.world.alltoall(packed, sizes, flat, expected)
            first, chunk = int(starts[rank]), flat.reshape(total, levels, widths[rank])
            for rows in layout.blocks(slice(first, first + chunk.shape[2])):
                yield rows, chunk[:, :, rows.start - first : rows.stop - first]
            if write:
                with self.world.timer.phase("transpose"):
                    self.world.alltoall(flat, expected, packed, sizes)
                    for target, piece in pieces:
                        target[...] = piece

    def to_rows(self, held: np.ndarray) -> np.ndarray:
        """(this rank's members, size) as (all members, this rank's rows); a view on one rank."""
        if self.world.size == 1:
            return held
        result = np.empty((self.members.total, self.rows.count))
        for rows, block in self.blocks(held[:, None]):
            result[:, self.rows.local(rows)] = block[:, 0]
        return result
