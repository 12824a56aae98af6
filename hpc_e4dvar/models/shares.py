"""How a built-in model whose members span ranks shares out its values, and fetches a halo."""

from typing import Any

import numpy as np


class Share:
    """This rank's stretch of `count` items, which the ranks of `comm` hold in ascending order.

    Stretches differ in length by at most one, and the longer ones come first. With more ranks
    than items, the last ranks hold none. `comm` is an mpi4py communicator, or None for one process.
    """

    def __init__(self, count: int, comm: Any = None) -> None:
        self._comm = comm
        self._rank: int = 0 if comm is None else comm.Get_rank()
        ranks = 1 if comm is None else comm.Get_size()
        self._holders = min(ranks, count)
        self._shortest = count // self._holders
        each, extra = divmod(count, ranks)
        self.start = self._rank * each + min(self._rank, extra)
        self.count = each + (self._rank < extra)
        self.stop = self.start + self.count

    def halos(self, states: np.ndarray, behind: int, ahead: int) -> np.ndarray:
        """(members, behind + ahead): the items before and after those of `states`, on a ring.

        Every rank that holds any items must call this. A halo wider than a stretch comes in several
        hops, as each rank passes on what it has received.
        """
        # A line has own items, from the end that a neighbour sees, and then those that follow them.
        # It is (items, members), so that a hop is contiguous. One travels up the ranks, one down.
        up, down = _line(states[:, ::-1], behind), _line(states, ahead)
        for done in range(0, max(behind, ahead), self._shortest):
            requests = []
            for tag, (line, width, way) in enumerate([(up, behind, 1), (down, ahead, -1)]):
                if done < width:
                    hop = slice(done, min(done + self._shortest, width))
                    to, source = ((self._rank + own) % self._holders for own in (way, -way))
                    requests.append(self._comm.Irecv(line[-width:][hop], source, tag))
                    requests.append(self._comm.Isend(line[hop], to, tag))
            for request in requests:
                request.Wait()
        return np.ascontiguousarray(np.vstack([up[-behind:][::-1], down[-ahead:]]).T)


def _line(states: np.ndarray, width: int) -> np.ndarray:
    """The first `width` items of `states`, or all, with room for `width` more."""
    return np.ascontiguousarray(np.vstack([states[:, :width].T, np.empty((width, len(states)))]))
