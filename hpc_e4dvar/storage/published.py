"""Knowing whether result files are still as a run left them, so that no edit is overwritten.

The records have their checksums already. Only the bytes between them are read to make a seal.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpc_e4dvar.disk.files import Damaged, checksum, reading, verify, write_text, writing
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.storage.growing import GrowingFile, Mark
from hpc_e4dvar.storage.netcdf import find_extents


class Seals:
    """Those of the result files in a run's `folder`. Every rank calls each method."""

    def __init__(self, world: World, folder: Path) -> None:
        self._world, self._folder = world, folder
        self._path = folder / "checkpoint" / "published.json"

    def remove(self) -> None:
        """The files are about to be replaced."""

        def unlink() -> None:
            with writing(self._path):
                self._path.unlink(missing_ok=True)

        self._world.on_root(unlink)

    def write(self, marks: Mapping[str, Mark]) -> None:
        """Seal the files that have just been written, with the `marks` of their records."""

        def seal() -> None:
            seals = {name: _seal(self._folder / name, mark) for name, mark in marks.items()}
            write_text(self._path, json.dumps(seals) + "\n")

        self._world.on_root(seal)

    def require_unbroken(self) -> None:
        """Refuse a file that has changed. One that is gone can be written again."""
        world = self._world
        for name, seal in world.on_root(self._read).items():
            path = self._folder / name
            try:
                if world.on_root(lambda: _rest_is_intact(path, seal)):  # noqa: B023
                    GrowingFile(world, path).check(seal["records"])
                    continue
            except Damaged:
                pass
            raise InputError(
                f"{path} has been edited or damaged since the run wrote it, and resuming would "
                "replace it. Copy the original back over it, with `cp`. Or move it away to have "
                "it made again. An edit in place can change the checkpoints too, and the run must "
                "then be repeated, with --overwrite if none of them is whole."
            )

    def _read(self) -> dict[str, Any]:
        with suppress(Damaged, ValueError, TypeError), reading(self._path):
            seals = dict(json.loads(self._path.read_bytes()))
            return {name: seal for name, seal in seals.items() if (self._folder / name).exists()}
        return {}


def _seal(path: Path, mark: Mark) -> dict[str, Any]:
    size, rest, reached = path.stat().st_size, [], 0
    records = sorted(
        (extent.offset, mark[name]["count"] * extent.width * extent.dtype.itemsize)
        for name, extent in find_extents(path, list(mark)).items()
    )
    for start, length in [*(span for span in records if span[1]), (size, 0)]:
        if start > reached:
            rest.append([reached, start - reached, checksum(path, reached, start - reached)])
        reached = start + length
    return {"size": size, "records": mark, "rest": rest}


def _rest_is_intact(path: Path, seal: dict[str, Any]) -> bool:
    with suppress(Damaged), reading(path):
        for start, length, expected in seal["rest"]:
            verify(path, start, length, expected)
        return bool(path.stat().st_size == seal["size"])
    return False
