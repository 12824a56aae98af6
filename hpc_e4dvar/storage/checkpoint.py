"""Checkpoints on disk.

`window-<n>` holds what window n starts from: `manifest.json`, and files `runs-<first>-<stop>.bin`
of whole runs as little-endian float64. Each run has its own checksum, so any number of ranks can
read them. Where runs span ranks, the files are `rows-<first>-<stop>.bin` instead, with those rows
of each run in turn. `hidden/<run>/` has what else a run remembers, if anything, and
`hidden/intervals/` the runs' partial sums of observations whose intervals are open. The
folder is filled under another name, and renamed when it is whole. Window 0 starts
from the seed alone, so its checkpoint has no runs.
"""

import hashlib
import json
import os
import re
import shutil
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.disk.files import (
    FORMAT_VERSION,
    Damaged,
    checksum,
    reading,
    require_known,
    sync,
    verify,
    writing,
)
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.storage.journal import Mark

_FLOAT, _KEY = np.dtype("<f8"), np.dtype("<u8")
#: The name under which partial sums lie among the runs' hidden state.
SUMS = "intervals"


@dataclass(frozen=True)
class Manifest:
    """A checkpoint, but for its runs.

    `checksums` has a list for each file of runs, with the CRC-32 of each run of `rows` values.
    `identity` says what the run was started from, and `seconds` how long it has taken so far.
    `hidden` has the length and CRC-32 of each file of hidden state, by its path in `hidden/`.
    Where the files have rows of all runs, `edges` are the rows between them.
    """

    window: int
    rows: int
    checksums: list[list[int]]
    journal: Mark
    identity: dict[str, Any]
    release: str
    seconds: float
    hidden: dict[str, list[int]] = field(default_factory=dict)
    edges: list[int] = field(default_factory=list)

    @property
    def runs(self) -> int:
        """How many runs it has."""
        return len(self.checksums[0]) if self.edges else sum(map(len, self.checksums))

    def files(self) -> Iterator[tuple[str, range, range, list[int]]]:
        """Each file's name, its runs, its rows and their checksums."""
        first = 0
        for number, checksums in enumerate(self.checksums):
            if self.edges:
                rows = range(*self.edges[number : number + 2])
                yield _name("rows", rows), range(len(checksums)), rows, checksums
            else:
                runs = range(first, first := first + len(checksums))
                yield _name("runs", runs), runs, range(self.rows), checksums


def _name(kind: str, held: range | slice) -> str:
    return f"{kind}-{held.start}-{held.stop}.bin"


def _common(one: range, other: range | slice) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def _digest(contents: object) -> str:
    return hashlib.sha256(json.dumps(contents).encode()).hexdigest()


class Checkpoints:
    """The checkpoints in `folder`. Each rank writes and reads its runs; rank 0 does the rest."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, window: int, stage: str = "window") -> Path:
        """The checkpoint that `window` starts from."""
        return self.folder / f"{stage}-{window:06d}"

    def windows(self, stage: str = "window") -> list[int]:
        """The windows that have a checkpoint, the latest first."""
        found = (re.fullmatch(r"\w+-(\d{6,})", p.name) for p in self.folder.glob(f"{stage}-*"))
        return sorted((int(match[1]) for match in found if match), reverse=True)

    def write_runs(self, window: int, runs: range, states: np.ndarray) -> list[int]:
        """Store the (runs, rows) `states` in an unfinished checkpoint. Returns their checksums."""
        if not runs:
            return []
        path, checksums = self.path(window, "partial") / _name("runs", runs), []
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(path, "wb") as file:
                for state in states:
                    values = np.ascontiguousarray(state, _FLOAT).data
                    checksums.append(zlib.crc32(values))
                    file.write(values)
            sync(path)
        return checksums

    def write_rows(
        self, window: int, rows: slice, blocks: Iterable[tuple[slice, np.ndarray]]
    ) -> list[int]:
        """The same for `rows` of all runs, which come in ascending (runs, 1, rows) `blocks`."""
        if not (count := rows.stop - rows.start):
            return []
        path = self.path(window, "partial") / _name("rows", rows)
        checksums: dict[int, int] = {}
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(path, "wb") as file:
                for own, block in blocks:
                    for run, part in enumerate(block[:, 0]):
                        values = np.ascontiguousarray(part, _FLOAT).data
                        checksums[run] = zlib.crc32(values, checksums.get(run, 0))
                        file.seek((run * count + own.start - rows.start) * _FLOAT.itemsize)
                        file.write(values)
            sync(path)
        return list(checksums.values())

    def hidden(self, window: int, stage: str = "window") -> Path:
        """The folder in which each run with hidden state has a folder of its own."""
        return self.path(window, stage) / "hidden"

    def seal_hidden(self, window: int, names: list[str]) -> dict[str, list[int]]:
        """Put the hidden state of the runs `names` on disk. Returns their part of the manifest."""
        root, files = self.hidden(window, "partial"), {}
        with writing(root):
            for path in (
                (p for name in names for p in (root / name).rglob("*")) if root.exists() else ()
            ):
                sync(path)
                if path.is_file():
                    length = path.stat().st_size
                    files[str(path.relative_to(root))] = [length, checksum(path, 0, length)]
        return files

    def write_sums(self, window: int, keys: np.ndarray, sums: np.ndarray) -> dict[str, list[int]]:
        """Store (runs, intervals) `sums` under their `keys`. Returns their part of the manifest."""
        folder, order = self.hidden(window, "partial") / SUMS, np.argsort(keys)
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "keys.bin").write_bytes(keys[order].astype(_KEY).tobytes())
            (folder / "sums.bin").write_bytes(sums[:, order].astype(_FLOAT).tobytes())
            sync(folder)
        return self.seal_hidden(window, [SUMS])

    def read_sums(self, manifest: Manifest, runs: int) -> tuple[np.ndarray, np.ndarray]:
        """The keys and sums of a checkpoint that has been checked, which may have none."""
        folder = self.hidden(manifest.window) / SUMS
        if f"{SUMS}/keys.bin" not in manifest.hidden:
            return np.empty(0, _KEY), np.empty((runs, 0))
        with reading(folder):
            keys = np.fromfile(folder / "keys.bin", _KEY)
            return keys, np.fromfile(folder / "sums.bin", _FLOAT).reshape(runs, len(keys))

    def check_hidden(self, manifest: Manifest, names: list[str]) -> None:
        """Raise `Damaged` unless the hidden state of the runs `names` is as it was written."""
        for name, (length, expected) in manifest.hidden.items():
            if Path(name).parts[0] in names:
                verify(self.hidden(manifest.window) / name, 0, length, expected)

    def finish(self, manifest: Manifest) -> None:
        """Make the checkpoint count, and only then drop all but the one before it."""
        partial, contents = self.path(manifest.window, "partial"), asdict(manifest)
        stored = {"format_version": FORMAT_VERSION, "sha256": _digest(contents), **contents}
        path = partial / "manifest.json"
        with writing(path):
            partial.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(stored) + "\n", encoding="ascii")
            sync(path)
            sync(partial)
            os.rename(partial, self.path(manifest.window))
            sync(self.folder)
        for window in self.windows()[2:]:
            self.drop(window)

    def drop(self, window: int) -> None:
        """Remove a checkpoint. It is renamed first, so that half of one is never seen."""
        self.tidy()
        with writing(self.folder):
            os.rename(self.path(window), self.path(window, "partial"))
        self.tidy()

    def tidy(self) -> None:
        """Remove what is left of unfinished checkpoints."""
        for window in self.windows("partial"):
            shutil.rmtree(self.path(window, "partial"), ignore_errors=True)

    def manifest(self, window: int) -> Manifest:
        """Read a manifest, or raise `Damaged`."""
        path = self.path(window) / "manifest.json"
        try:
            with reading(path):
                contents = dict(json.loads(path.read_bytes()))
            require_known(version := contents.pop("format_version"), path)
            whole = version >= 1 and contents.pop("sha256") == _digest(contents)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError):
            whole = False
        if not whole or contents["window"] != window:
            raise Damaged(f"{path} does not match its checksum")
        return Manifest(
            **{f.name: contents[f.name] for f in fields(Manifest) if f.name in contents}
        )

    def check_runs(self, manifest: Manifest, rank: int, ranks: int) -> None:
        """Raise `Damaged` unless the share of `rank` among `ranks` is as it was written."""
        counted = 0
        for name, runs, rows, checksums in manifest.files():
            path, length = self.path(manifest.window) / name, len(rows) * _FLOAT.itemsize
            for place in range((rank - counted) % ranks, len(runs), ranks):
                with reading(path):
                    if (found := path.stat().st_size) != (size := len(runs) * length):
                        raise Damaged(f"{path} has {found:,} bytes, not {size:,}")
                verify(path, place * length, length, checksums[place])
            counted += len(runs)

    def read_runs(self, manifest: Manifest, runs: range, rows: slice, states: np.ndarray) -> None:
        """Fill the (`runs`, `rows`) `states` from a checkpoint that has been checked."""
        for name, held_runs, held_rows, _ in manifest.files():
            if not ((wanted := _common(held_runs, runs)) and (part := _common(held_rows, rows))):
                continue
            path = self.path(manifest.window) / name
            places = slice(part.start - rows.start, part.stop - rows.start)
            with reading(path), open(path, "rb") as file:
                for run in wanted:
                    first = (run - held_runs.start) * len(held_rows) + part.start - held_rows.start
                    file.seek(first * _FLOAT.itemsize)
                    states[run - runs.start, places] = np.fromfile(file, _FLOAT, len(part))
