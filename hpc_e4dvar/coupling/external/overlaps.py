"""Refusing fields that would be one and the same part of a file."""

from collections.abc import Iterable, Iterator
from itertools import combinations
from pathlib import Path

import numpy as np

from hpc_e4dvar.coupling.external.holders import Holder, Stored
from hpc_e4dvar.errors import InputError

#: A field's name inside its file, or its (pieces, 2) extents there.
_Place = tuple[str, int | None] | np.ndarray


def refuse_overlaps(held: Iterable[tuple[Holder, Path]]) -> None:
    """Raise if two of the fields that these holders have in these files share any value."""
    files: dict[Path, list[Stored]] = {}
    for holder, path in held:
        if isinstance(holder, Stored):
            files.setdefault(path, []).append(holder)
    for path, holders in files.items():
        for (name, own), (other, its) in combinations(_places(holders, path), 2):
            if _meet(own, its):
                raise InputError(
                    f"fields: '{name}' and '{other}' overlap in {path.name}. Give each its own "
                    "record, offset or path, or a file of its own."
                )


def _places(holders: list[Stored], path: Path) -> Iterator[tuple[str, _Place]]:
    for holder in holders if len(holders) > 1 else ():
        store, extents = holder.store, holder.extents(path)
        yield store.name, (store.inside, store.keys.record) if extents is None else extents


def _meet(first: _Place, second: _Place) -> bool:
    if isinstance(first, tuple) or isinstance(second, tuple):
        return isinstance(first, tuple) and isinstance(second, tuple) and first == second
    begun = np.searchsorted(first[:, 0], second[:, 1])
    return bool((begun > np.searchsorted(first[:, 1], second[:, 0], side="right")).any())
