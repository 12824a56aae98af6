"""Where the rows lie, and so which observations each rank needs for a local analysis."""

from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from hpc_e4dvar.grid.taper import Region, Taper, domains
from hpc_e4dvar.parallel.layout import RowLayout
from hpc_e4dvar.parallel.world import World

#: Observations' coordinates, responses and innovations.
Whitened = tuple[np.ndarray, ...]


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

    def nearby(self, own: list[Whitened]) -> Whitened | None:
        """All ranks' observations that may reach this rank's rows, from its `own` blocks of them.

        They keep the order of ranks and blocks. Every rank calls this.
        """
        world, taper = self.world, self.taper
        outgoing: list[list[Whitened] | None] = [None] * world.size
        if own and world.size > 1:
            coords = np.vstack([part[0] for part in own])
            starts = np.cumsum([0, *(len(part[0]) for part in own)])
            boxes, ranks = self._boxes
            for rank in set(ranks[taper.touched(boxes, coords)].tolist()) - {world.rank}:
                near = taper.near(self.regions[rank], coords)
                blocks = np.flatnonzero(np.logical_or.reduceat(near, starts[:-1])).tolist()
                outgoing[rank] = [
                    tuple(column[near[starts[k] : starts[k + 1]]] for column in own[k])
                    for k in blocks
                ] or None
        outgoing[world.rank] = own  # sorting out the far ones would cost more than it saves
        parts = [part for rank in world.exchange(outgoing) for part in rank]
        if len(parts) < 2:
            return parts[0] if parts else None
        return tuple(np.concatenate(columns) for columns in zip(*parts, strict=True))
