"""Observations once they are placed on a model's steps and rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Self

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
        columns = (getattr(self, column.name) for column in fields(self))
        if isinstance(which, np.ndarray) and which.dtype.kind == "i":  # quicker than indexing
            return type(self)(*(column.take(which, axis=0) for column in columns))
        return type(self)(*(column[which] for column in columns))


def joined(parts: Sequence[Located]) -> Located:
    """The `parts` end to end, with the columns of the first. Short stencils are padded."""
    width = max(part.rows.shape[1] for part in parts)

    def column(part: Located, name: str) -> np.ndarray:
        if name not in ("rows", "weights"):
            return getattr(part, name)
        padding = part.index[:, None].repeat(width - part.rows.shape[1], axis=1) * (name == "rows")
        return np.hstack([getattr(part, name), padding])

    names = [own.name for own in fields(parts[0])]
    return type(parts[0])(*(np.concatenate([column(p, name) for p in parts]) for name in names))
