"""Runs whose values are not analysed as the model has them."""

from pathlib import Path

import numpy as np

from hpc_e4dvar.coupling.runs import Failures, Runs
from hpc_e4dvar.disk.files import reading, writing
from hpc_e4dvar.grid.translation import Translation

_FILE = "hpc-e4dvar-values.npy"


class Translated(Runs):
    """Shows the `inner` runs' values through a `translation`, in `values`.

    Their own values are hidden state, since the translation leaves out what lies in its holes.
    """

    def __init__(self, inner: Runs, values: np.ndarray, translation: Translation) -> None:
        super().__init__(inner.runs, values)
        self._inner, self._translation = inner, translation
        self._kept: dict[int, np.ndarray] = {}

    def advance(self, part: slice, step: int, stop: int, may_drop: bool) -> Failures:
        self._translation.write(self._inner.values[part], self.values[part])
        yield from self._inner.advance(part, step, stop, may_drop)
        self.values[part] = self._translation.forward(self._inner.values[part])

    def remember(self, step: int) -> None:
        # A window comes back to at most two steps.
        self._kept = dict(sorted(self._kept.items())[-2:]) | {step: self._inner.values.copy()}
        self._inner.remember(step)

    def recall(self, step: int) -> None:
        self._inner.values[...] = self._kept[step]
        self._inner.recall(step)

    def save(self, folder: Path) -> None:
        self._inner.save(folder)
        for run, state in zip(self.runs, self._inner.values, strict=True):
            with writing(path := folder / run.name / _FILE):
                path.parent.mkdir(parents=True, exist_ok=True)
                np.save(path, state)

    def restore(self, folder: Path, step: int) -> None:
        self._inner.restore(folder, step)
        for run, state in zip(self.runs, self._inner.values, strict=True):
            # Format 1 has no hidden state. Its masked runs are whole without it.
            if (path := folder / run.name / _FILE).exists():
                with reading(path):
                    state[:] = np.load(path)
