"""Observations once they are placed on a model's steps and rows."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np


@dataclass
class Located:
    """Observations on the grid, sorted by (step, index) and then by their contents.

    An observation is simulated as Σ weights · state[rows], both (observations, terms). `index`
    is the nearest row, and decides which rank owns it. `source` counts the tables from 0.
    A `step` or `index` that could not be worked out is -1.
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

    def __len__(self) -> int:
        return len(self.step)

    def take(self, which: np.ndarray | slice) -> Self:
        """The observations that `which` selects."""
        return type(self)(*(getattr(self, column.name)[which] for column in fields(self)))
