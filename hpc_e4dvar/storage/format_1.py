"""Taking over the states and observations that format 1 kept in the journal."""

import numpy as np

from hpc_e4dvar.disk.files import reading
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.storage.journal import Journal, Mark, columns_of
from hpc_e4dvar.storage.observations import ObservationTable
from hpc_e4dvar.storage.observed_places import PLACES
from hpc_e4dvar.storage.result import STATES, store_states
from hpc_e4dvar.storage.shared import PIECE, SharedFile, pieces


class EarlierRecords:
    """Those that the `journal` has at `mark`. It is false if there are none."""

    def __init__(self, journal: Journal, mark: Mark) -> None:
        self._path = journal.path
        self._columns = {
            (table, name): column
            for table, name, column in columns_of(mark)
            if (table, name) in STATES or table == "observation"
        }
        steps = self._columns.get(("observation", "step"))
        self.observations = steps.count if steps else 0

    def __bool__(self) -> bool:
        return bool(self._columns)

    def leave(self, journal: Journal) -> None:
        """Take them out of the `journal`. Their files stay, for the checkpoints that name them."""
        for table, name in self._columns:
            del journal.tables[table][name]

    def _read(self, key: tuple[str, str], records: slice, rows: slice = slice(None)) -> np.ndarray:
        column, path = self._columns[key], self._path(*key)
        with reading(path):
            whole = np.memmap(path, column.dtype, "r", shape=(column.count, *column.shape))
            return np.array(whole[records][..., rows])

    def copy_states(self, file: SharedFile, grid: Grid, rows: slice) -> None:
        """Write this rank's `rows` of each state."""
        length = max(PIECE // max(rows.stop - rows.start, 1), 1)
        for (table, name), column in self._columns.items():
            for first in range(0, column.count, length) if (table, name) in STATES else ():
                values = self._read((table, name), slice(first, first + length), rows)
                store_states(file, grid, rows, table, first, {name: values})

    def copy_observations(
        self, world: World, table: ObservationTable, file: SharedFile, on_rows: bool
    ) -> None:
        """Write this rank's share. Unless they lie `on_rows`, their places are unknown."""
        for part in pieces(world, self.observations):
            records = {
                key[1]: self._read(key, part) for key in self._columns if key[0] == "observation"
            }
            unknown = dict.fromkeys(
                () if on_rows else PLACES, np.full(len(records["step"]), np.nan)
            )
            table.store(file, part.start, unknown | records)
