"""Modes and whole ensembles: each rank writes its rows, and one call reads them back.

A piece is a NumPy .npz archive with `format_version`, `steps`, `size`, and for each row block an
array `rows_<first row>` of shape (modes or members, steps, rows).
"""

import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_e4dvar.disk.files import FORMAT_VERSION, replacing
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.parallel.layout import RowLayout


@dataclass(frozen=True, eq=False)
class Stored:
    """`values`, (modes or members, levels, size), at the `steps` of one `window`."""

    window: int
    steps: np.ndarray
    values: np.ndarray


@contextmanager
def piece_writer(
    folder: Path, window: int, layout: RowLayout, steps: list[int]
) -> Iterator[Callable[[slice, np.ndarray], None]]:
    """A function that stores one row block of this rank's piece."""
    path = folder / f"window-{window:06d}" / f"rows-{layout.own.start}-{layout.own.stop}.npz"
    with replacing(path) as partial:
        path.parent.mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(partial, "w") as archive:

            def store(name: str, values: object) -> None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.lib.format.write_array(entry, np.asarray(values))

            store("format_version", FORMAT_VERSION)
            store("steps", np.array(steps, np.int64))
            store("size", layout.size)
            yield lambda rows, values: store(f"rows_{rows.start}", values)


def read_modes(directory: str | os.PathLike[str], window: int = -1) -> Stored:
    """The modes of one window of a run with `output.modes`, by default the last.

    They span the snapshots' steps. Those of "pod" and "svd" are orthonormal in the run's metric.
    """
    return _read(Path(directory), "modes", window)


def read_ensemble(directory: str | os.PathLike[str], window: int = -1) -> Stored:
    """The analysed members at one window's start and end, from a run with `output.ensemble`."""
    return _read(Path(directory), "ensemble", window)


def _read(directory: Path, kind: str, window: int) -> Stored:
    folders = {int(path.name[7:]): path for path in (directory / kind).glob("window-*[0-9]")}
    if not folders:
        raise InputError(f"{directory} has no stored {kind}. Run with output.{kind} = true.")
    number = window + max(folders) + 1 if window < 0 else window
    if number not in folders:
        raise InputError(f"{directory} has {kind} of windows 0 to {max(folders)}, not {window}.")
    stored, seen = None, np.zeros(1, bool)
    for path in sorted(folders[number].glob("rows-*.npz")):
        try:
            with open(path, "rb") as file, np.load(file) as piece:
                if piece["format_version"] > FORMAT_VERSION:
                    raise ValueError("a later release wrote it, so upgrade hpc_e4dvar")
                for name in (name for name in piece.files if name.startswith("rows_")):
                    block, first = piece[name], int(name[5:])
                    if stored is None:
                        seen = np.zeros(int(piece["size"]), bool)
                        values = np.empty((*block.shape[:2], len(seen)))
                        stored = Stored(number, piece["steps"], values)
                    stored.values[:, :, first : first + block.shape[2]] = block
                    seen[first : first + block.shape[2]] = True
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} cannot be read: {error}.") from None
    if stored is None or not seen.all():
        raise InputError(f"{folders[number]} lacks row {seen.argmin()}. The run did not finish it.")
    return stored
