"""One live model in its own folder, in the rank's process or in a worker's."""

import inspect
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_e4dvar.boundary.calls import Inside
from hpc_e4dvar.coupling.bmi import grids, snapshots
from hpc_e4dvar.coupling.bmi.access import Access, ask
from hpc_e4dvar.coupling.bmi.clock import Timing, require_time, time_of, timing_of
from hpc_e4dvar.coupling.bmi.library import Library, load
from hpc_e4dvar.coupling.bmi.modflow import Modflow, is_modflow
from hpc_e4dvar.errors import Error, ModelFailure, locate_cause
from hpc_e4dvar.grid.variables import Variable

#: Flat arrays by their paths in the model.
Values = dict[str, np.ndarray]
#: A product with a factor is moved by so many units in its last place. See `_scale`.
_MARK = 4
_TO_RETURN = getattr(os, "O_PATH", os.O_RDONLY)


@dataclass(frozen=True)
class Recipe:
    """How to make the model from its `source`, a class's name or a library, and how to drive it.

    `inputs` have one number for each step. Where `timing` is given, the model must keep to it.
    `own` has the first guesses that were read from the model, which it must not change itself.
    """

    source: str | Path
    config: str | None
    register: str
    sizes: Mapping[str, int]
    inputs: Values = field(default_factory=dict)
    timing: Timing | None = None
    own: Values = field(default_factory=dict)


def close(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where values are equal but for rounding to single precision."""
    return np.isclose(one, other, 1e-6, 0, equal_nan=True)


def _same(own: np.ndarray, values: np.ndarray) -> bool:
    """Whether the model's `own` array has these flat `values`, as far as its type holds them."""
    if own.dtype.kind == "f":
        values = values.astype(own.dtype, copy=False)
        if own.size == values.size:
            return own.tobytes() == values.tobytes()
    return bool((own.ravel() == values).all())


def changed_itself(path: str) -> str:
    """What is wrong with an estimated parameter that does not keep its values."""
    return (
        f"the model has changed '{path}' itself, and an estimate of it would undo that in the "
        "members alone. Estimate a factor on it with model.factors, or list it in model.variables."
    )


class Leg(NamedTuple):
    """So many `steps` from `step`, with the `changes` that are made once, before the first.

    Before each step, `held` variables are put back, and others are multiplied by their `factors`.
    """

    step: int
    steps: int
    changes: Values
    held: Values
    factors: Values


class Instance:
    """A model by `recipe`, which works in `folder`. It is used through `do`.

    One that has a process to itself is given a `progress`, which another process can watch.
    """

    def __init__(self, recipe: Recipe, folder: Path, progress: memoryview | None = None) -> None:
        self._recipe, self.folder, self._place = recipe, folder, str(folder)
        self._access = Access(recipe.sizes)
        self._bmi: Any = None
        self._copies: dict[int, Any] = {}
        self._unreadable: set[str] = set()
        #: What the recipe's `own` parameters were last set to, as float64.
        self._given: dict[str, bytes] = {}
        self._visits, self._progress = progress is None, [0] if progress is None else progress

    @property
    def step(self) -> int:
        """The step that its latest update() set out from."""
        return self._progress[0]

    def do(self, action: str, *arguments: Any) -> Any:
        """Call one of the methods below. Whatever goes wrong in the model is a ModelFailure."""
        outside = os.open(".", _TO_RETURN) if self._visits else None
        try:
            if self._visits:
                os.chdir(self._place)
            when = arguments[0][:2] if action == "advance" else ()
            with Inside(_CALLS.get(action, "the model's BMI"), *when):
                try:
                    return getattr(self, action)(*arguments)
                except SystemExit as error:
                    raise ModelFailure(f"it called sys.exit({error.code!r})") from None
        except (Error, MemoryError, ModelFailure):
            raise
        except Exception as error:
            raise ModelFailure(locate_cause(error)) from error
        finally:
            if outside is not None:
                os.fchdir(outside)
                os.close(outside)

    def close(self) -> None:
        """Let the model clean up."""
        with suppress(ModelFailure):
            self.do("finalize")

    def _class(self) -> Any:
        from hpc_e4dvar.coupling.registry import find_class

        return find_class(str(self._recipe.source), "model.class")

    def initialize(self) -> None:
        """Make the model, at step 0."""
        source, config = self._recipe.source, self._recipe.config
        if isinstance(source, Path):
            code = load(source)
            kind = Modflow if is_modflow(code) else Library
            bmi: Any = kind(code, self._recipe.register, self._recipe.sizes)
        else:
            bmi = self._class()()
        arguments = [config or ""]
        if config is None and not isinstance(bmi, Library):
            with suppress(TypeError, ValueError):
                inspect.signature(bmi.initialize).bind()
                arguments = []
        bmi.initialize(*arguments)
        self._bmi, self._place = bmi, os.getcwd()

    def finalize(self) -> None:
        """End the model."""
        ask(self._bmi, "finalize")
        self._bmi, self._copies = None, {}

    def read(self, paths: Sequence[str]) -> np.ndarray:
        """The values of `paths`, one after another."""
        parts = [self._access.get(self._bmi, path).ravel() for path in paths]
        if len(parts) == 1:
            return parts[0].astype(float)
        return np.concatenate(parts, dtype=float) if parts else np.empty(0)

    def write(self, changes: Values) -> None:
        """Set variables."""
        for path, values in changes.items():
            self._access.set(self._bmi, path, values)

    def begin_step(self) -> None:
        """Let a model that takes its step in parts read its inputs."""
        if isinstance(self._bmi, Library):
            self._bmi.begin_step()

    def advance(self, leg: Leg, paths: Sequence[str] = (), stops: Sequence[int] = ()) -> bytes:
        """Take the `leg`. Returns the values of `paths` at each of `stops`, as float64."""
        bmi, access, inputs, found = self._bmi, self._access, self._recipe.inputs, []
        in_parts, wanted = isinstance(bmi, Library), set(stops)
        for step in range(leg.step, leg.step + leg.steps):
            self._progress[0] = step
            if in_parts:
                bmi.begin_step()
            if step == leg.step:
                self.write(leg.changes)
            for path, series in inputs.items():
                access.set(bmi, path, series[step : step + 1])
            for path, values in leg.held.items():
                self._hold(path, values)
            if leg.factors:
                self._update_with(leg.factors)
            else:
                bmi.update()
            if step + 1 in wanted:
                for path in paths:
                    found.append(self._bytes(path))
                if self._recipe.timing:
                    require_time(bmi, self._recipe.timing, step + 1)
        return b"".join(found)

    def _bytes(self, path: str) -> bytes:
        return self._access.get(self._bmi, path).astype(float, copy=False).tobytes()

    def _hold(self, path: str, values: np.ndarray) -> None:
        """Set a variable, unless it has these `values` already."""
        first, now = self._recipe.own.get(path), None
        if first is not None or path not in self._unreadable:
            try:
                now = self._access.get(self._bmi, path)
            except ModelFailure:
                if first is not None:
                    raise
                self._unreadable.add(path)
        if now is not None and _same(now, values):
            return
        if now is not None and first is not None:
            # A model may load the same values again, as MODFLOW does in each stress period.
            last = self._given.get(path) or first.tobytes()
            if (data := now.astype(float, copy=False).tobytes()) != last:
                now, before = np.frombuffer(data), np.frombuffer(last)
                if now.size != first.size or not (close(now, before) | close(now, first)).all():
                    raise ModelFailure(changed_itself(path))
        self._access.set(self._bmi, path, values)
        if first is not None:
            self._given[path] = self._bytes(path)

    def _update_with(self, factors: Values) -> None:
        scaled = [(path, *self._scale(path, factor)) for path, factor in factors.items()]
        self._bmi.update()
        for path, own, given in scaled:
            # What the model has not replaced must not be multiplied again.
            now = self.read([path])
            if (same := now == given).any():
                self._access.set(self._bmi, path, np.where(same, own, now))

    def _scale(self, path: str, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Multiply a variable. Returns its values before and after."""
        own = self._access.get(self._bmi, path).ravel()
        own = own if own.dtype.kind == "f" else own.astype(float)
        # Twice a rain of 1 must not be taken for the rain of 2 that the model loads next.
        mark = 0 if path in self._recipe.inputs else _MARK * float(np.finfo(own.dtype).eps)
        own = own.astype(float)
        self._access.set(self._bmi, path, own * (factor * (1 + mark)))
        return own, self.read([path])

    def describe(self, name: str, path: str) -> tuple[Variable, str, bool]:
        """The variable at `path`, why it has no grid, and whether it holds real numbers."""
        values = self._access.get(self._bmi, path)
        real = values.dtype.kind == "f"
        if not values.size:
            raise ModelFailure(f"'{path}' has no values.")
        if isinstance(self._bmi, Modflow):
            return self._bmi.describe(name, path, values.size), "", real
        return *grids.describe(self._bmi, name, path, values.shape), real

    def units(self, path: str) -> str:
        """The units of a variable, which need not be readable."""
        return grids.units_of(self._bmi, path)

    def obstacle(self, path: str, paths: Sequence[str]) -> str:
        """Why `path` is known not to be heeded if these `paths` are set, or else nothing."""
        return self._bmi.obstacle(path, paths) if isinstance(self._bmi, Modflow) else ""

    def offered(self) -> tuple[list[str], list[str]]:
        """The names of the model's inputs and outputs."""
        return self._access.offered(self._bmi)

    def first_step(self, changes: Values | None = None) -> Timing:
        """Take the first step, after any `changes`, to learn the model's times."""
        before = time_of(self._bmi)
        stated = self._bmi.timing() if isinstance(self._bmi, Modflow) else None
        self.advance(Leg(0, 1, changes or {}, {}, {}))
        return stated or timing_of(self._bmi, before)

    def freeze(self) -> bytes:
        """The model as a pickle."""
        return snapshots.freeze(self._bmi, self.folder)

    def thaw(self, data: bytes, held: Values) -> None:
        """Become the model that was frozen, when it `held` these parameters."""
        self._given = {path: own.tobytes() for path, own in held.items()}
        self._bmi = snapshots.thaw(data, self.folder, self._class().__module__)

    def keep(self, step: int) -> int:
        """Keep a copy under `step`, and of the others only the latest."""
        others = sorted(self._copies.keys() - {step})[-1:]
        self._copies = {own: self._copies[own] for own in others}
        self._copies[step] = snapshots.duplicate(self._bmi)
        return step

    def go_back(self, step: int, held: Values) -> None:
        """Become the copy that was kept under `step`, when it `held` these parameters."""
        self._given = {path: own.tobytes() for path, own in held.items()}
        self._bmi = snapshots.duplicate(self._copies[step])


_CALLS = {
    "advance": "the model's update()",
    "first_step": "the model's update()",
    "initialize": "the model's initialize()",
    "finalize": "the model's finalize()",
}
