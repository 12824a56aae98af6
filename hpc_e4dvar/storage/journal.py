"""Small records as they come, such as each window's scores, in append-only column files.

One rank keeps them. In format 1, the states and the observations were here too.
"""

import math
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.disk.files import sync, verify, writing

#: Bytes that wait in memory before they are written, and that are read back at once.
BUFFER_BYTES = 1 << 22

#: The fields of each `Column`, by table and name, as JSON can hold them.
Mark = dict[str, dict[str, dict[str, Any]]]


@dataclass
class Column:
    """The type and shape of one record, how many there are, and the CRC-32 of those written."""

    dtype: np.dtype
    shape: tuple[int, ...]
    count: int = 0
    checksum: int = 0

    @property
    def record_bytes(self) -> int:
        """The size of one record."""
        return self.dtype.itemsize * math.prod(self.shape)

    @property
    def bytes(self) -> int:
        """The size of all records."""
        return self.count * self.record_bytes


class Journal:
    """Tables of named columns, in `folder`, or with no folder in memory.

    `guard` is called before each write, and raises if the folder is no longer this run's.
    """

    def __init__(self, folder: Path | None, guard: Callable[[], None] = lambda: None) -> None:
        self.folder, self._guard = folder, guard
        self.tables: dict[str, dict[str, Column]] = {}
        self._pending: dict[tuple[str, str], bytearray] = {}
        self._unsynced: set[Path] = set()
        self._waiting = 0

    def append(self, tables: Mapping[str, Mapping[str, np.ndarray]]) -> None:
        """Add records. Each array's first axis counts them.

        A column that joins a table late holds NaN, or 0, for the records before.
        """
        for table, columns in tables.items():
            known = self.tables.setdefault(table, {})
            for name, values in columns.items():
                if name not in known:
                    self._add_column(table, name, values)
            for name, values in columns.items():
                self._extend(table, name, values)
        if self._waiting > BUFFER_BYTES:
            self.flush()

    def _add_column(self, table: str, name: str, like: np.ndarray) -> None:
        earlier = self.count(table)
        self.tables[table][name] = Column(like.dtype.newbyteorder("<"), like.shape[1:])
        self._pending[table, name] = bytearray()
        blank = np.array(np.nan if like.dtype.kind == "f" else 0, like.dtype)
        self._extend(table, name, np.broadcast_to(blank, (earlier, *like.shape[1:])))

    def _extend(self, table: str, name: str, values: np.ndarray) -> None:
        column = self.tables[table][name]
        self._pending[table, name] += (
            np.ascontiguousarray(values, column.dtype).ravel().view("u1").data
        )
        column.count += len(values)
        self._waiting += values.nbytes

    def flush(self) -> None:
        """Write what is waiting. After a failure, the next call takes up where this one was."""
        if self.folder is None:
            return
        self._guard()
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            for (table, name), data in self._pending.items():
                if data:
                    self._write(self.path(table, name), self.tables[table][name], data)
                    data.clear()
        self._waiting = 0

    def _write(self, path: Path, column: Column, data: bytearray) -> None:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            file.seek(column.bytes - len(data))
            file.write(data)
        column.checksum = zlib.crc32(data, column.checksum)
        self._unsynced.add(path)

    def mark(self) -> Mark:
        """Put every record on disk, and say what `rewind` needs to come back to this point."""
        assert self.folder is not None
        self.flush()
        # A file system serves many such requests at once in little more than the time of one.
        with writing(self.folder), ThreadPoolExecutor(8) as pool:
            list(pool.map(sync, (*self._unsynced, self.folder)))
        self._unsynced.clear()
        return {
            table: {name: vars(c) | {"dtype": c.dtype.str} for name, c in columns.items()}
            for table, columns in self.tables.items()
        }

    def check(self, mark: Mark) -> None:
        """Raise `Damaged` unless the files start with the records that they had at `mark`."""
        for table, name, column in columns_of(mark):
            if column.bytes:
                verify(self.path(table, name), 0, column.bytes, column.checksum)

    def rewind(self, mark: Mark) -> None:
        """Carry on from `mark`, dropping any later records."""
        assert self.folder is not None
        self.tables, self._pending, lengths = {}, {}, {}
        for table, name, column in columns_of(mark):
            self.tables.setdefault(table, {})[name] = column
            self._pending[table, name] = bytearray()
            lengths[self.path(table, name)] = column.bytes
        with writing(self.folder):
            for path in self.folder.glob("*.bin"):
                os.truncate(path, lengths.get(path, 0))

    def path(self, table: str, name: str) -> Path:
        """The file of a column."""
        assert self.folder is not None
        return self.folder / f"{table}.{name}.bin"

    @property
    def bytes(self) -> int:
        """The size of all records."""
        return sum(c.bytes for columns in self.tables.values() for c in columns.values())

    def count(self, table: str) -> int:
        """How many records `table` has."""
        return min((column.count for column in self.tables.get(table, {}).values()), default=0)

    def table(self, table: str) -> dict[str, np.ndarray]:
        """Every column of `table`, whole."""
        return {name: self.read(table, name) for name in self.tables[table]}

    def chunks(self, table: str, name: str, count: int) -> Iterator[tuple[int, np.ndarray]]:
        """The first `count` records of a column, in pieces of bounded size with their positions."""
        length = max(BUFFER_BYTES // max(self.tables[table][name].record_bytes, 1), 1)
        for first in range(0, count, length):
            yield first, self.read(table, name, slice(first, min(first + length, count)))

    def read(self, table: str, name: str, records: slice = slice(None)) -> np.ndarray:
        """Consecutive `records` of a column; by default all."""
        column = self.tables[table][name]
        first, last, _ = records.indices(column.count)
        count, offset = (last - first) * math.prod(column.shape), first * column.record_bytes
        if self.folder is None or not count:
            start = offset if count else 0
            values = np.frombuffer(self._pending[table, name], column.dtype, count, start).copy()
        else:
            if self._waiting:
                self.flush()
            values = np.fromfile(self.path(table, name), column.dtype, count, offset=offset)
        return values.reshape(last - first, *column.shape)


def columns_of(mark: Mark) -> Iterator[tuple[str, str, Column]]:
    """Each column of `mark`, after its table and name."""
    for table, columns in mark.items():
        for name, c in columns.items():
            dtype, shape = np.dtype(c["dtype"]), tuple(c["shape"])
            yield table, name, Column(dtype, shape, c["count"], c["checksum"])
