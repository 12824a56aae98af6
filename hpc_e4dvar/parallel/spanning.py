"""The transpose for members that span ranks, once their rows are known to fit together."""

from itertools import groupby

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.parallel.layout import Holding, MemberLayout, RowLayout, cut, even_shares
from hpc_e4dvar.parallel.transpose import Source, Transposer, sharing
from hpc_e4dvar.parallel.world import World

RULE = "The ranks of `comm` must hold each row exactly once."


def spanning(world: World, count: int, holding: Holding) -> Transposer:
    """For `count` runs, dealt out evenly to teams of ranks. Every rank calls this.

    Each rank learns only who holds the rows that it analyses, and checks only those.
    """
    span, size = holding.team.size, holding.total
    if span == 1:
        return sharing(world, count, size)
    members = MemberLayout(np.diff(even_shares(count, world.size // span)), world.rank, span)
    starts = _starts(world, holding) if span == world.size else None
    layout = RowLayout(size, world.size, world.rank, starts=starts)
    shared, outgoing = slice(holding.size, size), []
    for first, stop in zip(layout.edges[:-1].tolist(), layout.edges[1:].tolist(), strict=True):
        parts = (holding.rows, False), (shared, not holding.team.is_root)
        sources = [
            Source(world.rank, rows, copy)
            for held, copy in (parts if members.own else ())
            if (rows := cut(held, slice(first, stop))) is not None
        ]
        outgoing.append(sources or None)
    sources = [source for part in world.exchange(outgoing) for source in part]
    with world.together():
        originals = (source for source in sources if not source.copy)
        teams = {team: list(own) for team, own in groupby(originals, lambda s: s.rank // span)}
        for team in np.flatnonzero(members.counts).tolist():
            _require_each_once(teams.get(team, []), layout.own, span)
    return Transposer(world, members, size, spanning=(holding, layout, sources))


def _starts(world: World, holding: Holding) -> list[int] | None:
    """Where each rank's rows start, if they are consecutive and follow the ranks' order."""
    starts, reached = [], 0
    for rows in world.allgather(holding.rows if isinstance(holding.rows, slice) else None):
        if rows is None or (rows.stop > rows.start and rows.start != reached):
            return None
        starts.append(reached)
        reached += rows.stop - rows.start
    return starts if reached == holding.size else None


def _require_each_once(sources: list[Source], own: slice, span: int) -> None:
    holders = np.full(own.stop - own.start, -1, np.int32)
    for rank, rows, _ in sources:
        places = cut(rows, own, own.start)
        if (taken := holders[places] >= 0).any():
            place = int(np.arange(len(holders))[places][taken.argmax()])
            raise InputError(
                f"model: `rows` overlap: ranks {holders[place]} and {rank % span} both hold row "
                f"{own.start + place}. {RULE}"
            )
        holders[places] = rank % span
    if (holders < 0).any():
        row = own.start + int(holders.argmin())
        raise InputError(f"model: `rows` leave a gap: no rank holds row {row}. {RULE}")
