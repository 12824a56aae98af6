"""Records as they come, in append-only column files. A window's cost never grows with the run."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_e4dvar.storage.files import writing

#: Bytes that wait in memory before they are written, and that are read back at once.
BUFFER_BYTES = 1 << 22


@dataclass
class Column:
    """The type and shape of one record, and how many have been appended."""

    dtype: np.dtype
    shape: tuple[int, ...]
    count: int = 0

    @property
    def record_bytes(self) -> int:
        """The size of one record."""
        return self.dtype.itemsize * math.prod(self.shape)


class Journal:
    """Tables of named columns, in `folder`, or with no folder in memory."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.tables: dict[str, dict[str, Column]] = {}
        self._pending: dict[tuple[str, str], bytearray] = {}
        self._waiting = 0

    def append(self, tables: Mapping[str, Mapping[str, np.ndarray]]) -> None:
        """Add records. Each array's first axis counts them."""
        for table, columns in tables.items():
            known = self.tables.setdefault(table, {})
            for name, values in columns.items():
                if name not in known:
                    known[name] = Column(values.dtype.newbyteorder("<"), values.shape[1:])
                    self._pending[table, name] = bytearray()
                self._pending[table, name] += values.astype(known[name].dtype, copy=False).tobytes()
                known[name].count += len(values)
                self._waiting += values.nbytes
        if self._waiting > BUFFER_BYTES:
            self.flush()

    def flush(self) -> None:
        """Write what is waiting."""
        if self.folder is None:
            return
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            for (table, name), data in self._pending.items():
                with open(self._path(table, name), "ab") as file:
                    file.write(data)
                data.clear()
        self._waiting = 0

    def _path(self, table: str, name: str) -> Path:
        assert self.folder is not None
        return self.folder / f"{table}.{name}.bin"

    def count(self, table: str) -> int:
        """How many records `table` has."""
        return min((column.count for column in self.tables.get(table, {}).values()), default=0)

    def chunks(self, table: str, name: str) -> Iterator[tuple[slice, np.ndarray]]:
        """A column in pieces of bounded size, each with the records that it covers."""
        column = self.tables[table][name]
        length = max(BUFFER_BYTES // column.record_bytes, 1)
        for first in range(0, column.count, length):
            records = slice(first, min(first + length, column.count))
            yield records, self.read(table, name, records)

    def read(self, table: str, name: str, records: slice = slice(None)) -> np.ndarray:
        """Consecutive `records` of a column; by default all."""
        column = self.tables[table][name]
        first, last, _ = records.indices(column.count)
        count, offset = (last - first) * math.prod(column.shape), first * column.record_bytes
        if self.folder is None:
            values = np.frombuffer(self._pending[table, name], column.dtype, count, offset).copy()
        else:
            if self._waiting:
                self.flush()
            values = np.fromfile(self._path(table, name), column.dtype, count, offset=offset)
        return values.reshape(last - first, *column.shape)
