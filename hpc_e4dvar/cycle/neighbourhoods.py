"""Where the rows lie, and so which observations each rank needs for a local analysis."""

from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from hpc_e4dvar.grid.taper import Region, Taper, domains
from hpc_e4dvar.parallel.layout import RowLayout
from hpc_e4dvar.parallel.world import World


class Domains(NamedTuple):
    """A row block's domains: their `coords`, that `of_row`, and which are `placed`."""

    coords: np.ndarray
    of_row: np.ndarray
    placed: np.ndarray


class Neighbourhoods:
    """The `domains` of each of this rank's blocks of `rows`, and the `regions` of all ranks' rows.

    If some rows are `placeless`, they are one domain that every observation reaches in full.
    `kernels` is the package of the local solver, which takes a while to compile or load.
    """

    def __init__(
        self,
        world: World,
        taper: Taper,
        coords: Callable[[slice], np.ndarray],
        rows: RowLayout,
        placeless: bool = False,
    ) -> None:
        """Every rank calls this. Rank 0 compiles the solver, and the rest load its cache."""
        self.world, self.taper, self.rows, self.placeless = world, taper, rows, placeless
        self.kernels: Any = world.root_first(lambda: import_module("hpc_e4dvar.analysis.local"))
        own = coords(rows.own)
        #: The coordinates of no points.
        self.nowhere = own[:0].copy()
        self.regions = world.allgather(taper.region(own))
        found = (domains(own[rows.local(block)]) for block in rows.blocks())
        self.domains = [Domains(at, of_row, ~taper.placeless(at)) for at, of_row in found]
        #: The most blocks on any rank. In turn t, each rank is at its block t.
        self.turns = -(-int(np.diff(rows.edges).max()) // rows.block)

    def turn(self, rows: slice) -> int:
        """The place of the block `rows` among this rank's."""
        return (rows.start - self.rows.own.start) // self.rows.block

    @cached_property
    def variation(self) -> float:
        """At most how far the taper falls below 1 between any two rows."""
        return self.taper.variation(self.regions)

    @cached_property
    def _boxes(self) -> tuple[Region, np.ndarray]:
        """All ranks' boxes, and whose each is."""
        lower = np.vstack([region.lower for region in self.regions])
        upper = np.vstack([region.upper for region in self.regions])
        counts = [len(region.lower) for region in self.regions]
        return Region(lower, upper), np.repeat(np.arange(len(counts)), counts)

    def reached(self, coords: np.ndarray) -> dict[int, np.ndarray]:
        """For each other rank, which of the observations at `coords` may reach its rows."""
        if self.world.size == 1 or not len(coords):
            return {}
        boxes, owners = self._boxes
        ranks = set(owners[self.taper.touched(boxes, coords)].tolist()) - {self.world.rank}
        near = {r: np.flatnonzero(self.taper.near(self.regions[r], coords)) for r in sorted(ranks)}
        return {rank: which for rank, which in near.items() if len(which)}


class Nearby:
    """The observations that may reach this rank's rows, in order of rank, with so many `modes`.

    Every rank makes one from the `coords` of its observations, fills in its `own` part of the
    `responses` and the `innovation`, and then calls `complete`. So no response is copied here.
    """

    def __init__(self, local: Neighbourhoods, coords: np.ndarray, modes: int) -> None:
        self._world = world = local.world
        self._sent = local.reached(coords)
        outgoing: list[tuple[int, np.ndarray] | None] = [None] * world.size
        for rank, which in self._sent.items():
            outgoing[rank] = world.rank, coords[which]
        outgoing[world.rank] = world.rank, coords  # sorting out the far ones would not pay
        arrived, count = world.exchange(outgoing), 0
        self._parts = {}
        for rank, part in arrived:
            self._parts[rank] = slice(count, count := count + len(part))
        self.own = self._parts.pop(world.rank)
        self.coords = np.concatenate([part for _, part in arrived]) if self._parts else coords
        self.responses, self.innovation = np.empty((count, modes)), np.empty(count)

    def complete(self) -> None:
        """Get the other ranks' parts."""
        if self._sent or self._parts:
            columns, first = (self.responses, self.innovation), self.own.start
            sent = [(r, c[first + which]) for r, which in self._sent.items() for c in columns]
            wanted = [(r, c[part]) for r, part in self._parts.items() for c in columns]
            with self._world.swapping(sent, wanted):
                pass
