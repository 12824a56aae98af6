"""What holds some fields in a run's folder: a netCDF file, another format, or a user's layout."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.boundary.calls import Inside
from hpc_e4dvar.coupling.calls import unmasked
from hpc_e4dvar.coupling.registry import find_class
from hpc_e4dvar.errors import Error, InputError, ModelFailure, locate_cause, suggest
from hpc_e4dvar.formats.arrays.store import Store, counting_axes, plain_packing
from hpc_e4dvar.formats.fields import Fields
from hpc_e4dvar.formats.netcdf.members import MemberFile, open_member
from hpc_e4dvar.formats.netcdf.packing import Packing
from hpc_e4dvar.formats.times import Times
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Variable

#: Chooses records, given how many there are and any dates that they have.
Pick = Callable[[int, Sequence[Any] | None], list[int]]


class Holder(ABC):
    """The fields `names`, which the configuration's `key` lists. `describe` comes first."""

    def __init__(self, names: Sequence[str], key: str) -> None:
        self.names, self._key = list(names), key
        self._variables: list[Variable] = []
        #: By field, the step of a storage so coarse that it spoilt the latest change.
        self.coarse: dict[str, float] = {}

    @abstractmethod
    def describe(self, path: Path, fields: Fields, parameters: bool) -> list[Variable]:
        """The fields, as `path` and `fields` describe them."""

    @abstractmethod
    def read(self, path: Path, pick: Pick | None = None) -> list[np.ndarray]:
        """For each field, (records, size), by default of the last record.

        NaN is missing. Where the format can tell that from a number that is unsound, this is inf.
        """

    @abstractmethod
    def write(self, path: Path, arrays: Sequence[np.ndarray]) -> list[int]:
        """Change each field's last record to (size,) values, except where those are NaN.

        Returns how many values of each the file cannot hold. With any, it must not be used.
        """

    def follow(self, other: "Holder") -> None:
        """In place of `describe`, lay the fields out as the `other` holder does."""
        self._variables = other._variables

    def held(self, *, writable: bool) -> AbstractContextManager[object]:
        """A stretch of work on one file, which is then opened only once if that is slow."""
        return nullcontext()

    def packings(self, path: Path) -> list[Packing]:
        """How each field is stored."""
        return [plain_packing(np.dtype(float))] * len(self.names)

    def times(self, path: Path) -> Times | None:
        """The dates of the records."""
        return None


class Netcdf(Holder):
    """Variables of one `group` of a netCDF file, which calls them `inside`."""

    def __init__(self, names: Sequence[str], key: str, inside: Sequence[str], group: str) -> None:
        super().__init__(names, key)
        self.inside, self._group = list(inside), group
        self._opener: Callable[[Path], MemberFile] | None = None

    def open(self, path: Path, *, writable: bool = False) -> AbstractContextManager[MemberFile]:
        """The variables in `path`."""
        return nullcontext(self._opener(path)) if self._opener else self._open(path, writable)

    def _open(self, path: Path, writable: bool) -> AbstractContextManager[MemberFile]:
        return open_member(path, self.inside, self._key, writable=writable, group=self._group)

    @contextmanager
    def held(self, *, writable: bool) -> Iterator[None]:
        with ExitStack() as stack:
            self._opener = cache(lambda path: stack.enter_context(self._open(path, writable)))
            stack.callback(setattr, self, "_opener", None)
            yield

    def describe(self, path: Path, fields: Fields, parameters: bool) -> list[Variable]:
        with self.open(path) as file:
            self._variables = [
                replace(own, name=name) if parameters or fields.keys(name).path else own
                for name, own in zip(self.names, file.grid.variables.values(), strict=True)
            ]
        self._grid = Grid(self._variables)
        return fields.describe(self._variables, path, -1, parameters=parameters, maskable=True)

    def read(self, path: Path, pick: Pick | None = None) -> list[np.ndarray]:
        with self.open(path) as file:
            chosen = pick(file.levels, _dates(file.times)) if pick else [-1]
            if len(chosen) > 1 and file.timeless:
                raise ModelFailure(
                    f"with model.history, '{file.timeless[0]}' needs a record for each step, but "
                    f"it has no time dimension in {path.name}."
                )
            levels = [slice(own, own + 1 or None) for own in chosen]
            values = joined([file.read(self._grid, own, unsound=np.inf) for own in levels], 0)
        return [values[:, rows] for rows in self._grid.rows.values()]

    def write(self, path: Path, arrays: Sequence[np.ndarray]) -> list[int]:
        """Where a value is infinite, the variable's own fill value is stored."""
        with self.open(path, writable=True) as file:
            file.write(self._grid, joined(arrays, 0)[None], slice(-1, None), erases=True)
        self.coarse = file.coarse
        return [file.clipped.get(name, 0) for name in self._grid.variables]

    def packings(self, path: Path) -> list[Packing]:
        with self.open(path) as file:
            return list(file.packings().values())

    def times(self, path: Path) -> Times | None:
        with self.open(path) as file:
            return file.times


class Stored(Holder):
    """One field in a `store`. Bare references may name what else its file has, if it `refers`.

    Where one record is wanted of several that need not be times, `doubt` is told so.
    """

    def __init__(
        self, store: Store, key: str, *, refers: bool, doubt: Callable[[str], None] | None
    ) -> None:
        super().__init__([store.name], key)
        self.store, self._refers = store, refers
        self._doubt = doubt if "record" in store.KEYS else None

    def extents(self, path: Path) -> np.ndarray | None:
        """Where the field lies in `path`, as its store gives that."""
        return self.store.extents(path, self._variables[0])

    def describe(self, path: Path, fields: Fields, parameters: bool) -> list[Variable]:
        self._variables, self._packing = [self.store.describe(path)], self.store.packing(path)
        own = path if self._refers else None
        return fields.describe(self._variables, own, -1, parameters=parameters, maskable=True)

    def read(self, path: Path, pick: Pick | None = None) -> list[np.ndarray]:
        if pick is None and self._doubt:
            if len(values := self.store.read(path, self._variables[0])) > 1:
                self._doubt(
                    f"'{self.store.name}' fits several records of {path.name}, which may be other "
                    f"fields or earlier times. Say which it is with fields.{self.store.name}."
                    "record: 1 for the first, or -1 for the last."
                )
            return [values[-1:]]
        if pick is None:
            return [self.store.read(path, self._variables[0], slice(-1, None))]
        values, times = self.store.read(path, self._variables[0]), self.times(path)
        return [values[pick(len(values), _dates(times))]]

    def write(self, path: Path, arrays: Sequence[np.ndarray]) -> list[int]:
        (values,) = arrays
        given = values[~left] if (left := np.isnan(values)).any() else values
        if not (beyond := self._packing.pack(given)[1]):
            self.store.write(path, self._variables[0], values)
        return [beyond]

    def packings(self, path: Path) -> list[Packing]:
        return [self._packing]

    def times(self, path: Path) -> Times | None:
        return self.store.dates(path)


class Layout(Holder):
    """Fields that a user's `hook` reads and writes. Its `path` is the run's folder.

    If they are `stacked`, the arrays that describe them have a first axis of records.
    """

    def __init__(self, names: Sequence[str], key: str, hook: Any, *, stacked: bool) -> None:
        super().__init__(names, key)
        self.hook, self._stacked = hook, stacked

    def _arrays(self, folder: Path) -> list[np.ndarray]:
        found = call_hook(self.hook, "read", folder)
        if not isinstance(found, Mapping):
            raise InputError("model.files: read(folder) must return a dict of arrays, by name.")
        for name in self.names:
            if name not in found:
                raise InputError(
                    f"model.files: read() gives no '{name}', which {self._key} names, for "
                    f"{folder}. {suggest(name, list(map(str, found)))}"
                )
        try:
            return [np.array(unmasked(found[name]), float) for name in self.names]
        except (TypeError, ValueError) as error:
            raise InputError(f"model.files: read() must give arrays of numbers: {error}") from None

    def describe(self, path: Path, fields: Fields, parameters: bool) -> list[Variable]:
        self._variables, self._shapes = [], []
        for name, array in zip(self.names, self._arrays(path), strict=True):
            self._shapes.append(shape := array.shape[self._stacked :])
            self._variables.append(Variable(name, counting_axes(fields.keys(name).shape or shape)))
        return fields.describe(self._variables, parameters=parameters, maskable=True)

    def read(self, path: Path, pick: Pick | None = None) -> list[np.ndarray]:
        found = []
        for own, array in zip(self._variables, self._arrays(path), strict=True):
            if not (array.size and own.size) or array.size % own.size:
                raise InputError(
                    f"model.files: read() gives '{own.name}' the shape {array.shape}, where "
                    f"{own.shape} is expected."
                )
            records = array.reshape(-1, own.size)
            found.append(records[pick(len(records), None) if pick else [-1]])
        return found

    def shaped(self, arrays: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """Flat `arrays` as the hook takes them."""
        return {
            name: own.reshape(shape if np.prod(shape) == own.size else variable.shape).copy()
            for name, own, shape, variable in zip(
                self.names, arrays, self._shapes, self._variables, strict=True
            )
        }

    def write(self, path: Path, arrays: Sequence[np.ndarray]) -> list[int]:
        call_hook(self.hook, "write", path, self.shaped(arrays))
        return [0] * len(arrays)


def build_hook(name: str, *methods: str) -> Any:
    """An instance of the user's layout `name`, which needs `methods`."""
    constructor = find_class(name, "model.files")
    with Inside("the constructor of model.files"):
        try:
            hook = constructor()
        except (Exception, SystemExit) as error:
            cause = locate_cause(error)
            raise InputError(f"model.files: {name} could not be built: {cause}") from error
    for method in methods:
        if not callable(getattr(hook, method, None)):
            raise InputError(f"model.files: {name} has no method {method}(). Add it.")
    return hook


def call_hook(hook: Any, name: str, folder: Path, *arguments: Any) -> Any:
    """What the method `name` of a user's layout gives for `folder`."""
    with Inside(f"{name}() of model.files"):
        try:
            return getattr(hook, name)(folder, *arguments)
        except (Error, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            cause = locate_cause(error)
            raise InputError(f"model.files: {name}() failed in {folder}: {cause}") from error


def joined(arrays: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """`arrays` end to end, with no copy of a lone one."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)


def _dates(times: Times | None) -> Sequence[Any] | None:
    return times.dates if times else None
