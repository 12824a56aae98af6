"""Sharing among a team's ranks the making of fields that can only be made from start to end.

A random stream is such a field: it cannot skip ahead, since a normal number takes a varying share
of it. So each of a few neighbouring ranks makes another field, and hands the rest their rows.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hpc_e4dvar.parallel.layout import Holding, cut

#: The most fields that are made at once. Taking in more would cost more than making one.
CREW = 8


class Crew:
    """This rank's neighbours in the team of its `holding`. Fields come in pieces on the `spans`.

    Every rank of the team makes one, and calls `assemble` with the same fields.
    """

    def __init__(self, holding: Holding, spans: Sequence[slice]) -> None:
        self._holding, self._spans, team = holding, spans, holding.team
        last = max(team.size // CREW - 1, 0) * CREW  # that crew takes the ranks that are left over
        first = min(team.rank - team.rank % CREW, last)
        self._ranks = range(first, team.size if first == last else first + CREW)
        own = np.packbits([cut(holding.numbers, span) is not None for span in spans])
        outgoing = [own if rank in self._ranks else None for rank in range(team.size)]
        #: For each rank of the crew, whether it holds any row of each span.
        self._wants = dict(
            zip(self._ranks, map(np.unpackbits, team.exchange(outgoing)), strict=True)
        )

    def assemble(self, fields: Sequence[Iterator[np.ndarray]]) -> list[np.ndarray]:
        """The (1, rows) that this rank holds of each of `fields`. It makes only its share."""
        holding, team, ranks = self._holding, self._holding.team, self._ranks
        makers = [ranks[number % len(ranks)] for number in range(len(fields))]
        held = [np.empty((1, holding.width)) for _ in fields]
        for turn, span in enumerate(self._spans):
            takers = [rank for rank in ranks if self._wants[rank][turn]]
            pieces = {n: next(fields[n]) for n, rank in enumerate(makers) if rank == team.rank}
            outgoing = [(r, piece) for piece in pieces.values() for r in takers if r != team.rank]
            incoming = []
            for number, rank in enumerate(makers) if team.rank in takers else ():
                if rank != team.rank:
                    pieces[number] = np.empty(span.stop - span.start)
                    incoming.append((rank, pieces[number]))
            if outgoing or incoming:
                with team.swapping(outgoing, incoming):
                    pass
            if (wanted := cut(holding.numbers, span, span.start)) is not None:
                for number, piece in pieces.items():
                    held[number][0, holding.within(span)] = piece[wanted]
        return held
