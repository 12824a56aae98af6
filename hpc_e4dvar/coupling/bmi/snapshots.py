"""Copies of a Python model: as bytes that can go to another folder or rank, or in memory."""

import copy
import io
import pickle
import re
import sys
from pathlib import Path, PurePath
from typing import Any

import numpy as np


def _owner(array: np.ndarray) -> np.ndarray:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def _view(owner: np.ndarray, offset: int, like: tuple[Any, Any, Any]) -> np.ndarray:
    """Stored pickles call this by its name and module, so both must stay."""
    shape, kind, strides = like
    return np.ndarray(shape, kind, owner.ravel("K"), offset, strides)


class _Freezer(pickle.Pickler):
    """Keeps views between arrays, and stores paths into `folder` without it."""

    def __init__(self, file: io.BytesIO, folder: Path) -> None:
        super().__init__(file, protocol=4)
        self._folder = str(folder)

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, str | PurePath) and str(value).startswith(self._folder):
            return isinstance(value, PurePath), str(value).removeprefix(self._folder)
        return None

    def reducer_override(self, value: Any) -> Any:
        if type(value) is not np.ndarray or (owner := _owner(value)) is value:
            return NotImplemented
        if type(owner) is not np.ndarray or owner.dtype.hasobject or not owner.flags.forc:
            return NotImplemented
        offset = value.ctypes.data - owner.ctypes.data
        return _view, (owner, offset, (value.shape, value.dtype, value.strides))


class _Thawer(pickle.Unpickler):
    def __init__(self, data: bytes, folder: Path, home: str) -> None:
        super().__init__(io.BytesIO(data))
        self._folder, self._home = str(folder), home

    def persistent_load(self, stored: Any) -> Any:
        is_path, rest = stored
        return (Path if is_path else str)(self._folder + rest)

    def find_class(self, module: str, name: str) -> Any:
        # The name that a user's file is loaded under changes when the file is moved.
        moved = module not in sys.modules and re.search(r"_[0-9a-f]{16}$", module)
        return super().find_class(self._home if moved else module, name)


def freeze(model: Any, folder: Path) -> bytes:
    """`model`, which works in `folder`, as a pickle."""
    file = io.BytesIO()
    _Freezer(file, folder).dump(model)
    return file.getvalue()


def thaw(data: bytes, folder: Path, home: str) -> Any:
    """The model that was frozen, now working in `folder`. Its class is in the module `home`."""
    return _Thawer(data, folder, home).load()


def duplicate(model: Any) -> Any:
    """A deep copy of `model`. Raises if arrays that shared memory would no longer do so."""
    memo: dict[int, Any] = {}
    result = copy.deepcopy(model, memo)
    arrays = {id(own): own for own in memo.get(id(memo), ()) if isinstance(own, np.ndarray)}
    if len({id(_owner(own)) for own in arrays.values()}) < len(arrays):
        raise TypeError("its arrays are views of each other")
    return result
