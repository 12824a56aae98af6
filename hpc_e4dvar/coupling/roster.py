"""The runs of an experiment: their names, their roles and their order."""

from bisect import bisect_left
from enum import IntEnum
from operator import attrgetter
from typing import NamedTuple


class Role(IntEnum):
    """What a run is for. Runs are numbered in this order."""

    MEMBER = 0
    #: Unperturbed, and analysed with the members.
    CONTROL = 1
    #: Never analysed.
    FREE = 2
    #: What a twin experiment observes.
    TRUTH = 3


#: The roles of the runs that an analysis changes.
ANALYSED = Role.MEMBER, Role.CONTROL


class Run(NamedTuple):
    """One integration of a model, with a `number` among the runs of all ranks."""

    number: int
    role: Role

    @property
    def name(self) -> str:
        """What to call its files."""
        return f"member-{self.number:03d}" if self.role == Role.MEMBER else self.role.name.lower()

    @property
    def label(self) -> str:
        """What to call it in a message."""
        others = "the control run", "the free run", "the true run"
        return f"member {self.number}" if self.role == Role.MEMBER else others[self.role - 1]


class Roster:
    """So many `members`, and at most one run of each other role, whose number or None is kept."""

    def __init__(
        self, members: int, *, control: bool = False, free: bool = False, truth: bool = False
    ) -> None:
        others = [
            role for role, has in zip(list(Role)[1:], (control, free, truth), strict=True) if has
        ]
        self.runs = [Run(*pair) for pair in enumerate([Role.MEMBER] * members + others)]
        numbers = {run.role: run.number for run in self.runs[members:]}
        self.control, self.free, self.truth = map(numbers.get, list(Role)[1:])
        self.members, self.analysed, self.total = members, members + control, len(self.runs)
        self._edges = [
            bisect_left(self.runs, n, key=attrgetter("role")) for n in range(len(Role) + 1)
        ]

    def among(self, numbers: range, *roles: Role) -> range:
        """Those of `numbers` that have one of `roles`, which must follow each other."""
        first, stop = self._edges[roles[0]], self._edges[roles[-1] + 1]
        return numbers[max(first - numbers.start, 0) : max(stop - numbers.start, 0)]
