"""A netCDF file that all ranks fill, each with plain writes to its own stretches of bytes."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import numpy as np

from hpc_e4dvar.disk.files import Damaged, reading, sync_descriptor, writing
from hpc_e4dvar.errors import Error
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.storage.netcdf import Extent, Outline, lay_out

T = TypeVar("T")

#: Work is shared in multiples of this many values, and done on at most so many at once.
GRAIN, PIECE = 1 << 12, 1 << 18


def everywhere(world: World, action: Callable[[], T]) -> list[T]:
    """What `action` gives on each rank. A failure is raised on all, however slow their disks."""
    result: T | Exception
    try:
        result = action()
    except (Error, Damaged) as failure:
        result = failure
    results = world.allgather(result)
    for result in results:
        if isinstance(result, Exception):
            raise result
    return results  # type: ignore[return-value]


def pieces(world: World, count: int) -> Iterator[slice]:
    """This rank's even share of `count` values, in pieces of bounded size."""
    grains = -(-count // GRAIN)
    first, last = (
        min(grains * r // world.size * GRAIN, count) for r in (world.rank, world.rank + 1)
    )
    return (slice(start, min(start + PIECE, last)) for start in range(first, last, PIECE))


def checksum(values: np.ndarray, first: int) -> int:
    """Σ (position + 1) · word, for contiguous `values` that start at `first` in their variable.

    Words have up to 32 bits. Unlike a CRC, it adds up over stretches however they were cut, and
    whoever wrote them. Unlike a plain sum, it changes when values change places.
    """
    words = values.view(f"u{min(values.itemsize, 4)}")
    start, whole = int(first) * max(values.itemsize // 4, 1) + 1, len(words) - len(words) % GRAIN
    # The sums of a table's rows and columns need no product with each word.
    table = words[:whole].reshape(-1, GRAIN)
    rows, columns = table.sum(axis=1, dtype=np.uint64), table.sum(axis=0, dtype=np.uint64)
    columns[: len(words) - whole] += (rest := words[whole:])
    within, down = (int(s @ np.arange(len(s), dtype=np.uint64)) for s in (columns, rows))
    return start * int(columns.sum()) + within + GRAIN * down + whole * int(rest.sum(dtype="u8"))


class SharedFile:
    """This rank's handle on the file at `path`. Messages call it `name`.

    `checksums` has those of what this rank has `put` into each variable, if it is `checked`.
    """

    def __init__(self, path: Path, extents: dict[str, Extent], flags: int, name: Path) -> None:
        self.path, self.extents, self.name = path, extents, name
        self.checked = False
        self.checksums: Counter[str] = Counter()
        self._flags = flags
        self._descriptor: int | None = None

    def open(self) -> None:
        """From here on, the file may be renamed."""
        with reading(self.name) if self._flags == os.O_RDONLY else writing(self.name):
            self._descriptor = os.open(self.path, self._flags)

    def close(self) -> None:
        """Whatever had to last has been synced, so a failure no longer matters."""
        if self._descriptor is not None:
            with suppress(OSError):
                os.close(self._descriptor)
        self._descriptor = None

    def put(self, name: str, first: int, values: np.ndarray) -> None:
        """Store `values` from position `first` of the flattened variable `name`."""
        offset, dtype, shape = self.extents[name]
        values = np.ascontiguousarray(values, dtype).reshape(-1)
        room = self.extents[name].width * (shape[0] if shape else 1)
        assert self._descriptor is not None and first + len(values) <= room  # noqa: PT018
        rest, offset = values.view(np.uint8).data, offset + first * dtype.itemsize
        with writing(self.name):
            while rest:
                done = os.pwrite(self._descriptor, rest, offset)
                rest, offset = rest[done:], offset + done
        if self.checked:
            self.checksums[name] += checksum(values, first)

    def get(self, name: str, part: slice) -> np.ndarray:
        """A `part` of the flattened variable `name`."""
        assert self._descriptor is not None
        offset, dtype, _ = self.extents[name]
        offset, length = offset + part.start * dtype.itemsize, part.stop - part.start
        data = b""
        with reading(self.name):
            while missing := length * dtype.itemsize - len(data):
                if not (more := os.pread(self._descriptor, missing, offset + len(data))):
                    raise Damaged(f"{self.name} is cut short")
                data += more
        return np.frombuffer(data, dtype)

    def sync(self) -> None:
        """Wait until this rank's writes are on disk."""
        assert self._descriptor is not None
        with writing(self.name):
            sync_descriptor(self._descriptor)

    def forget(self) -> None:
        """Drop this node's cached pages, which on NFS may lack what other nodes have written.

        Those that wait to be written start on their way, so that a later `sync` has less to do.
        """
        if self._descriptor is not None and hasattr(os, "posix_fadvise"):
            with suppress(OSError):
                os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_DONTNEED)

    def put_known(self, world: World, outline: Outline) -> None:
        """Store this rank's share of the values that the `outline` has."""
        for name, entry in outline.items():
            if entry.values is not None and entry.shape and entry.dtype != object:
                values = entry.values  # a range spares every rank the whole of a long count
                flat = values if isinstance(values, range) else np.asarray(values).reshape(-1)
                for part in pieces(world, len(flat)):
                    own = flat[part]
                    if isinstance(own, range):
                        own = np.arange(own.start, own.stop, own.step)
                    self.put(name, part.start, own)


class Draft:
    """A new `file` with this `outline`, under a temporary name until it is fit to be `path`.

    Every rank makes it and calls each method. The name is never used twice, so that no node can
    take it for a file that it remembers.
    """

    def __init__(self, world: World, path: Path, outline: Outline) -> None:
        self._world, self._path = world, path
        self._spans: list[tuple[int, int]] = []
        partial, extents = world.on_root(lambda: self._lay_out(outline))
        self.file = SharedFile(partial, extents, os.O_RDWR, path)

    def _lay_out(self, outline: Outline) -> tuple[Path, dict[str, Extent]]:
        partial = temporary(self._path)
        try:
            with writing(self._path):
                partial.parent.mkdir(parents=True, exist_ok=True)
                extents, self._spans = lay_out(partial, outline)
        except BaseException:
            remove_drafts(self._path)
            raise
        return partial, extents

    def is_like(self, other: Path) -> bool:
        """Whether HDF5 has written the very same bytes to the `other` file."""

        def compare() -> bool:
            with suppress(OSError), open(self.file.path, "rb") as new, open(other, "rb") as old:
                return all(
                    os.pread(new.fileno(), length, at) == os.pread(old.fileno(), length, at)
                    for at, length in self._spans
                )
            return False

        return self._world.on_root(compare)

    @contextmanager
    def filling(self) -> Iterator[SharedFile]:
        """The open file. After the block it is on disk under its name, or after a failure gone."""
        try:
            everywhere(self._world, self.file.open)
            yield self.file
            everywhere(self._world, self.file.sync)
            self._world.on_root(self._rename)
        except BaseException:
            self.discard()
            raise
        self.file.path = self._path

    def _rename(self) -> None:
        with writing(self._path):
            os.replace(self.file.path, self._path)

    def discard(self) -> None:
        """Remove the file. This waits for no other rank."""
        self.file.close()
        if self._world.is_root:
            remove_drafts(self._path)


def temporary(path: Path) -> Path:
    """A new name beside `path`. What a killed run left under such names is removed."""
    remove_drafts(path)
    return path.with_name(f".{os.urandom(4).hex()}.{path.name}.partial")


def remove_drafts(path: Path) -> None:
    """Remove the unfinished versions of `path`."""
    for left in path.parent.glob(f".*{path.name}.partial"):
        with suppress(OSError):
            left.unlink()


def write_whole(
    world: World, path: Path, outline: Outline, fill: Callable[[SharedFile], None]
) -> SharedFile:
    """A file that appears at `path` when it is whole, and is returned closed.

    Every rank calls this, and then `fill`.
    """
    with Draft(world, path, outline).filling() as file:
        fill(file)
        everywhere(world, lambda: file.put_known(world, outline))
    file.close()
    return file
