"""Checkpoints on disk.

`window-<n>` holds what window n starts from: `manifest.json`, and files `runs-<first>-<stop>.bin`
of whole runs as little-endian float64. Each run has its own checksum, so any number of ranks can
read them. `hidden/<run>/` has what else a run remembers, if anything, and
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
from collections.abc import Iterator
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
    """

    window: int
    rows: int
    checksums: list[list[int]]
    journal: Mark
    identity: dict[str, Any]
    release: str
    seconds: float
    hidden: dict[str, list[int]] = field(default_factory=dict)

    def places(self, runs: range) -> Iterator[tuple[str, int, int, int]]:
        """For each of `runs`: its file's name and size, its offset there, and its checksum."""
        first, size = 0, self.rows * _FLOAT.itemsize
        for checksums in self.checksums:
            held = range(first, first + len(checksums))
            for run in range(max(runs.start, first), min(runs.stop, held.stop)):
                yield _name(held), len(held) * size, (run - first) * size, checksums[run - first]
            first = held.stop


def _name(runs: range) -> str:
    return f"runs-{runs.start}-{runs.stop}.bin"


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
        path, checksums = self.path(window, "partial") / _name(runs), []
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(path, "wb") as file:
                for state in states:
                    values = np.ascontiguousarray(state, _FLOAT).data
                    checksums.append(zlib.crc32(values))
                    file.write(values)
            sync(path)
        return checksums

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

    def check_runs(self, manifest: Manifest, runs: range) -> None:
        """Raise `Damaged` unless `runs` are as they were written."""
        for name, size, offset, expected in manifest.places(runs):
            path = self.path(manifest.window) / name
            with reading(path):
                if (found := path.stat().st_size) != size:
                    raise Damaged(f"{path} has {found:,} bytes, not {size:,}")
            verify(path, offset, manifest.rows * _FLOAT.itemsize, expected)

    def read_runs(self, manifest: Manifest, runs: range, states: np.ndarray) -> None:
        """Fill the (runs, rows) `states` from a checkpoint that has been checked."""
        for row, (name, _, offset, _) in enumerate(manifest.places(runs)):
            path = self.path(manifest.window) / name
            with reading(path):
                states[row] = np.fromfile(path, _FLOAT, manifest.rows, offset=offset)
