"""Observations once they are placed on a model's steps and rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import numpy as np


@dataclass
class Located:
    """Observations on the grid, sorted by (step, index) and then by their contents.

    An observation is simulated as Σ weights · state[rows], both (observations, terms). `index`
    is the nearest row, and decides which rank owns it. `source` counts the tables from 0.
    A `step` or `index` that could not be worked out is -1. `place` is as in a `Stencil`.
    `interval` has the columns that `intervals.py` names, or none if all are instants. The `step`
    of an interval is the last that it takes.
    """

    step: np.ndarray
    index: np.ndarray
    rows: np.ndarray
    weights: np.ndarray
    value: np.ndarray
    error: np.ndarray
    fate: np.ndarray
    source: np.ndarray
    line: np.ndarray
    place: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    interval: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    def __post_init__(self) -> None:
        if not self.place.shape[1]:
            self.place = np.empty((len(self), 0))
        if not self.interval.shape[1]:
            self.interval = np.empty((len(self), 0))

    def __len__(self) -> int:
        return len(self.step)

    def take(self, which: np.ndarray | slice) -> Self:
        """The observations that `which` selects."""
        taken = object.__new__(type(self))  # with no checks, since every window calls this
        if isinstance(which, np.ndarray) and which.dtype.kind == "i":  # quicker than indexing
            taken.__dict__ = {name: own.take(which, 0) for name, own in vars(self).items()}
        else:
            taken.__dict__ = {name: own[which] for name, own in vars(self).items()}
        return taken

    def widths(self) -> list[int]:
        """The number of terms, of coordinates, and of an interval's columns."""
        return [own.shape[1] for own in (self.rows, self.place, self.interval)]

    def widened(self, terms: int, coordinates: int, interval: int) -> Self:
        """The same observations, padded to these `widths`."""
        changes = {}
        for name, width, padding in (
            ("rows", terms, self.index[:, None]),
            ("weights", terms, 0.0),
            ("place", coordinates, np.nan),
            ("interval", interval, 0.0),
        ):
            if more := width - (own := getattr(self, name)).shape[1]:
                changes[name] = np.hstack([own, np.broadcast_to(padding, (len(self), more))])
        return replace(self, **changes) if changes else self


L = TypeVar("L", bound=Located)


def joined(parts: Sequence[L]) -> L:
    """The `parts` end to end, with the columns of the first. Narrow ones are padded."""
    if len(parts) == 1:
        return parts[0]
    widths = np.max([part.widths() for part in parts], axis=0)
    columns = [vars(part.widened(*widths)) for part in parts]
    return type(parts[0])(**{n: np.concatenate([own[n] for own in columns]) for n in columns[0]})
