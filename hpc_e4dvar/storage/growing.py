"""A result file that is filled as a run goes, and that holds its checkpoints' records meanwhile.

It is laid out for the whole run. Its description is written once, before it gets its name, and
records are only ever added. So whenever a run is killed, a checkpoint's records are there.
When it is full, a hard link makes it the result, and it is never written to again. In any other
case, such as a stop or a longer run, all ranks copy the records to a file of the right size.
"""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from hpc_e4dvar.disk.files import Damaged, sync, writing
from hpc_e4dvar.errors import RunError
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.storage.netcdf import Outline, find_extents
from hpc_e4dvar.storage.shared import (
    Draft,
    SharedFile,
    checksum,
    everywhere,
    pieces,
    remove_drafts,
    temporary,
    write_whole,
)

#: The `count` of records, and the `checksum` of their values, for each variable.
Mark = dict[str, dict[str, int]]
_WORD = 1 << 64


class GrowingFile:
    """The file at `path`. Every rank calls each method, unless it says otherwise."""

    def __init__(self, world: World, path: Path) -> None:
        self._world, self.path = world, path
        #: What holds the records so far. It can be written to once it is arranged.
        self.file: SharedFile | None = None
        #: How many records each variable has.
        self.counts: dict[str, int] = {}
        #: The records as they were when they were last known to be on disk.
        self.mark: Mark = {}
        self._outline: Outline | None = None

    def close(self) -> None:
        """This waits for no other rank."""
        if self.file:
            self.file.close()

    def check(self, mark: Mark) -> None:
        """Raise `Damaged` unless the file starts with the records that it had at `mark`."""
        if not mark:
            return
        world, file = self._world, self._opened(mark)

        def read() -> list[int]:
            sums = [
                sum(checksum(file.get(name, part), part.start) for part in pieces(world, size))
                for name, size in _sizes(file, _counts(mark)).items()
            ]
            self._forget(file)
            return sums

        try:
            everywhere(world, file.open)
            totals = zip(*everywhere(world, read), strict=True)
        finally:
            file.close()
        if [sum(parts) % _WORD for parts in totals] != [own["checksum"] for own in mark.values()]:
            raise Damaged(f"{self.path} does not match its checksums")

    def _opened(self, mark: Mark) -> SharedFile:
        world, path = self._world, self.path
        found = everywhere(world, lambda: find_extents(path, list(mark)) if world.is_root else {})
        return SharedFile(path, found[0], os.O_RDONLY, path)

    def rewind(self, mark: Mark) -> None:
        """Carry on from a `mark` that has been checked. Later records will be replaced."""
        self.mark, self.counts = mark, _counts(mark)
        if mark:
            self.file = self._opened(mark)
            everywhere(self._world, self.file.open)

    def arrange(self, outline: Outline) -> SharedFile:
        """Give the file this `outline`, which has room for the records so far and for more."""
        if self.file and outline is self._outline:
            return self.file
        world = self._world
        self.settle()
        draft = Draft(world, self.path, outline)
        if self._is_as_planned(draft, outline):
            draft.discard()
            file = SharedFile(self.path, draft.file.extents, os.O_RDWR, self.path)
            everywhere(world, file.open)
        else:
            with draft.filling() as file:
                everywhere(world, lambda: self._copy(file, outline))
            world.on_root(self._sync_name)
        self.close()
        self.file, self._outline, file.checked = file, outline, True
        return file

    def _is_as_planned(self, draft: Draft, outline: Outline) -> bool:
        """Whether an earlier launch left this very file, and did not make it the result."""
        if self._outline or not self.counts or self.counts.keys() != _growing(outline).keys():
            return False
        unlinked = self._world.on_root(lambda: self.path.stat().st_nlink == 1)
        return unlinked and draft.is_like(self.path)

    def _sync_name(self) -> None:
        with writing(self.path):
            sync(self.path.parent)

    def _forget(self, file: SharedFile) -> None:
        if self._world.size > 1:
            file.forget()

    def _copy(self, target: SharedFile, outline: Outline) -> None:
        """This rank's share of the records. A variable that is new has NaN, or 0, for them."""
        if not (source := self.file):
            return
        growing = _growing(outline)
        if lost := [name for name, count in self.counts.items() if count and name not in growing]:
            raise RunError(f"{self.path} has the variable '{lost[0]}', which this run has not.")
        self._forget(source)
        lengths = {growing[name]: count for name, count in self.counts.items() if name in growing}
        counts = {name: lengths.get(along, 0) for name, along in growing.items()}
        for name, size in _sizes(target, counts).items():
            blank = np.nan if target.extents[name].dtype.kind == "f" else 0
            target.checked = name not in self.counts  # the others' checksums are known
            for part in pieces(self._world, size):
                length = part.stop - part.start
                values = np.full(length, blank) if target.checked else source.get(name, part)
                target.put(name, part.start, values)

    def commit(self, lengths: Mapping[str, int]) -> None:
        """All ranks have written the records up to these `lengths` of the dimensions."""
        if self._outline:
            self.counts = {name: lengths[along] for name, along in _growing(self._outline).items()}

    @property
    def bytes(self) -> int:
        """About the size of the records."""
        return 8 * sum(_sizes(self.file, self.counts).values()) if self.file else 0

    def settle(self) -> None:
        """Put every record on disk, and bring `mark` up to date."""
        if not (self._outline and (file := self.file)):
            return
        everywhere(self._world, file.sync)
        before = {name: own["checksum"] for name, own in self.mark.items()}
        own = np.array([file.checksums[name] % _WORD for name in self.counts], np.uint64)
        added = self._world.sum(own.view(np.int64)).tolist()
        file.checksums.clear()
        self.mark = {
            name: {"count": count, "checksum": (before.get(name, 0) + more) % _WORD}
            for (name, count), more in zip(self.counts.items(), added, strict=True)
        }

    def publish(self, path: Path, outline: Outline, finish: Callable[[SharedFile], None]) -> None:
        """Make `path` a whole file of the records. All ranks call `finish`, to add the rest."""
        world = self._world
        if outline is self._outline and (file := self.file):
            file.checked = False
            finish(file)
            everywhere(world, lambda: file.put_known(world, outline))
            everywhere(world, file.sync)
            if world.on_root(lambda: self._link(path)):
                return
        self.settle()

        def fill(file: SharedFile) -> None:
            everywhere(world, lambda: self._copy(file, outline))
            finish(file)

        write_whole(world, path, outline, fill)

    def _link(self, path: Path) -> bool:
        partial = temporary(path)
        try:
            os.link(self.path, partial)
        except OSError:  # not every file system has hard links
            return False
        try:
            with writing(path):
                os.replace(partial, path)
        finally:
            remove_drafts(path)
        return True

    def remove(self) -> None:
        """Give up the file, which no checkpoint needs. One rank calls this."""
        with suppress(OSError):
            self.path.unlink()


def _growing(outline: Outline) -> dict[str, str]:
    """The dimension along which each variable grows."""
    return {name: entry.dimensions[0] for name, entry in outline.items() if entry.grows}


def _counts(mark: Mark) -> dict[str, int]:
    return {name: own["count"] for name, own in mark.items()}


def _sizes(file: SharedFile, counts: Mapping[str, int]) -> dict[str, int]:
    return {name: count * file.extents[name].width for name, count in counts.items()}
