"""Runs whose values are not analysed as the model has them."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from hpc_e4dvar.coupling.runs import Failures, Runs
from hpc_e4dvar.disk.files import reading, writing
from hpc_e4dvar.grid.translation import Translation
from hpc_e4dvar.parallel.layout import Holding

_FILE = "hpc-e4dvar-values.npy"
#: Beside the values of a run that spans ranks, in a folder for each rank, the rows that they are.
_ROWS = "hpc-e4dvar-rows.npy"


class Translated(Runs):
    """Shows the `inner` runs' values through a `translation`, in `values`.

    Their own values are hidden state, since the translation leaves out what lies in its holes.
    """

    def __init__(
        self, inner: Runs, values: np.ndarray, translation: Translation, holding: Holding
    ) -> None:
        super().__init__(inner.runs, values)
        self._inner, self._translation, self._holding = inner, translation, holding
        self._kept: dict[int, np.ndarray] = {}

    def advance(self, part: slice, step: int, stop: int, may_drop: bool) -> Failures:
        self._translation.write(self._inner.values[part], self.values[part])
        yield from self._inner.advance(part, step, stop, may_drop)
        self.values[part] = self._translation.forward(self._inner.values[part])

    def expect(self, stops: Sequence[int], returns: Collection[int]) -> None:
        self._inner.expect(stops, returns)
        self._kept = {}

    def remember(self, step: int) -> None:
        self._kept[step] = self._inner.values.copy()
        self._inner.remember(step)

    def recall(self, step: int) -> None:
        self._inner.values[...] = self._kept[step]
        self._inner.recall(step)

    def hidden_bytes(self) -> int:
        return self._inner.values.nbytes + self._inner.hidden_bytes()

    def save(self, place: int, folder: Path) -> None:
        self._inner.save(place, folder)
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            np.save(folder / _FILE, self._inner.values[place])
            if self._holding.spans:
                np.save(folder / _ROWS, np.r_[self._holding.numbers])

    def restore(self, place: int, folder: Path, step: int) -> None:
        state, wanted = self._inner.values[place], self._holding.numbers
        # Format 1 has no hidden state. Its masked runs are whole without it.
        if (path := folder / _FILE).exists():
            with reading(path):
                state[:] = np.load(path, mmap_mode="r")[wanted]
        for path in folder.glob(f"*/{_ROWS}"):
            with reading(path):
                rows, values = (np.load(path.with_name(n), mmap_mode="r") for n in (_ROWS, _FILE))
                if len(rows):
                    places = self._holding.within(slice(rows[0], rows[-1] + 1))
                    numbers = np.r_[wanted][places]
                    found = np.searchsorted(rows, numbers)
                    np.copyto(state[places], values[found], where=rows[found] == numbers)
        self._inner.restore(place, folder, step)
