"""The coupling that keeps a live BMI instance for each run."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.bmi import guards, keys, support
from hpc_e4dvar.coupling.bmi.clock import chosen_clock
from hpc_e4dvar.coupling.bmi.forcing import Forcing, read_inputs
from hpc_e4dvar.coupling.bmi.grids import apart, counted
from hpc_e4dvar.coupling.bmi.habitat import Habitat, Live
from hpc_e4dvar.coupling.bmi.instance import Recipe, Values
from hpc_e4dvar.coupling.bmi.library import REGISTER
from hpc_e4dvar.coupling.bmi.lives import Life, Lives, Plan
from hpc_e4dvar.coupling.bmi.settings import Settings
from hpc_e4dvar.coupling.bmi.trial import STEPS, Abilities, Trial
from hpc_e4dvar.coupling.registry import find_class, resolve_code
from hpc_e4dvar.coupling.roster import Run
from hpc_e4dvar.coupling.runs import Coupling, Decoder, Needs, Runs
from hpc_e4dvar.errors import InputError, ModelFailure
from hpc_e4dvar.formats.fields import Fields
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.translation import transformed
from hpc_e4dvar.grid.variables import Axis, Variable

#: Beyond this, a diagnostic that is yet to be worked out holds a code or stray memory.
_ABSURD = 1e19


class Bmi(Coupling):
    """A Python `class` or a shared `library`, initialised with `config` in a copy of `template`.

    The state is its `variables`, followed by its `diagnostics`. One update() is one step. The
    manual's page on BMI describes the other keys.
    """

    takes_fields = remembers = True

    def __init__(
        self,
        *,
        class_: str | None = None,
        library: Path | None = None,
        template: Path | None = None,
        config: str | Path | None = None,
        variables: list[str] | None = None,
        diagnostics: list[str] | None = None,
        substitute: list[str] | None = None,
        inputs: dict[str, str] | None = None,
        factors: dict[str, str] | None = None,
        register: str = REGISTER,
        isolate: bool | None = None,
        replay: bool = False,
        start_time: datetime | None = None,
        step_seconds: float | None = None,
        time_limit: float | None = None,
        workspace: Path | None = None,
        fields: Fields | None = None,
    ) -> None:
        variables, diagnostics, factors = variables or [], diagnostics or [], factors or {}
        self._fields = fields = fields or Fields()
        self._names, self._replay = [*variables, *diagnostics], replay
        for key, holds, fix in (
            ("class", bool(class_) != bool(library), "give either it or model.library"),
            ("library", not library or library.is_file(), f"there is no file {library}"),
            ("variables", self._names, "name what is analysed, or what is observed as diagnostics"),
            ("variables", len({*self._names}) == len(self._names), "list each name only once"),
            (
                "variables",
                not any("/" in name or name.startswith(".") for name in self._names),
                'give each a plain name, and its address as in [fields.head] path = "GWF/X"',
            ),
            ("register", library or register == REGISTER, "only a library has one. Remove it"),
            (
                "isolate",
                isolate is not False or not (library or time_limit),
                f"model.{'library' if library else 'time_limit'} needs a process for each run, so "
                "this cannot be false",
            ),
            ("step_seconds", step_seconds is None or 0 < step_seconds < 1e12, "make it positive"),
            ("time_limit", time_limit is None or 0 < time_limit < 1e12, "make it positive"),
        ):
            if not holds:
                raise InputError(f"model.{key}: {fix}.")
        keys.check_fields(fields)
        if class_:
            find_class(class_, "model.class")
        self.notes: list[str] = []
        self._axes: dict[str, Axis] = {}
        self._factors = {name: self._path(target) for name, target in factors.items()}
        self._constants = {n: s.value for n, s in fields.sections.items() if s.value is not None}
        if both := self._constants.keys() & self._names:
            raise InputError(f"fields.{min(both)}.value: only a parameter or constant has one.")
        tables = read_inputs(inputs or {}, template, self.notes)
        known = [*self._names, *fields.sections]
        recipe = Recipe(
            library or class_ or "",
            None if config is None else str(config),
            register,
            {self._path(name): keys.stated_size(fields, name) for name in known},
        )
        self._habitat = habitat = Habitat(
            recipe, template, substitute or [], self._constants, workspace, time_limit or 3600.0
        )
        habitat.isolated = bool(library or isolate or time_limit)
        self._constants = dict.fromkeys(factors, 1.0) | self._constants
        paths = {name: self._path(name) for name in self._constants}
        # With a path, a number's placeholder has its first guess, and the rest goes by the path.
        in_text = [name for name in habitat.numbers if not fields.keys(name).path]
        self._settings = Settings(self._constants, in_text, self._factors, paths)
        #: The lives of runs that no one holds any longer, such as a rehearsal's, are ended.
        self._started: dict[weakref.ref[Lives], list[Life]] = {}
        self._written = {name: self._path(name) for name in variables}
        #: By path, the keys that set a variable which no parameter may then hold.
        self._taken = dict.fromkeys(self._written.values(), "model.variables")
        for name, table in tables.items():
            if other := self._taken.get(self._path(name)):
                raise InputError(f"{table.key}: {other} sets '{name}' too. Keep only one.")
            self._taken[self._path(name)] = table.key
        hint = (
            "" if template or not config else " It has no model.template, so its folder is empty."
        )
        with self._trying("at its start", hint):
            series = self._series(tables, start_time, step_seconds) if tables else {}
        habitat.recipe = recipe = replace(recipe, inputs=series)
        with self._trying("at its start", hint), habitat.trial() as live:
            own = [self._describe(live, "model.variables", name) for name in variables]
            guards.require_heeded(live, self._taken)
            early = {name: self._early(live, name) for name in self._names}
            timing = live.do("first_step")
            for name in diagnostics:
                found = self._describe(live, "model.diagnostics", name)
                own.append(replace(found, weight=float(not variables), diagnostic=True))
            for name, path in self._factors.items():
                self._describe(live, "model.factors", name, path)
            self.variables = fields.describe(own)
            for variable in self.variables[len(variables) :]:
                later = live.do("read", [self._path(variable.name)])
                early[variable.name] = _usable(variable, early[variable.name], later)
            clock = chosen_clock(timing, start_time, step_seconds, self.notes)
        self.start_time, self.step_seconds = clock
        if self.start_time and not step_seconds and timing.ticks:
            habitat.recipe = replace(recipe, timing=timing)
        ends = [timing.last_step, *map(len, series.values())]
        self.last_step = min(filter(None, ends), default=None)
        self._first = np.concatenate(list(early.values()))
        self.size = len(self._first)

    @staticmethod
    def resolve(key: str, value: Any, folder: Path) -> Any:
        if key == "class" and isinstance(value, str):
            return resolve_code(value, folder, "model.class")
        if key == "library" and isinstance(value, Path) and not (folder / value).exists():
            return (len(value.parts) == 1 and keys.installed(value)) or value
        if key == "config" and value and Path(value).is_absolute() and Path(value).is_file():
            return Path(value)  # so that a resumed run sees whether it has changed
        return value

    def _path(self, name: str) -> str:
        return self._fields.keys(name).path or name

    @contextmanager
    def _trying(self, when: str, hint: str = "") -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.close()
            if isinstance(error, ModelFailure):
                raise InputError(f"model: the BMI model failed {when}: {error}{hint}") from error
            raise

    def _series(
        self, tables: dict[str, Forcing], start: datetime | None, seconds: float | None
    ) -> Values:
        """The inputs by path. Which rows serve is known only once the model has taken a step."""
        by_path = {self._path(name): table for name, table in tables.items()}
        with self._habitat.trial() as live:
            units = {path: live.do("units", path) for path in by_path}
            rows = {path: table.converted(units[path], []) for path, table in by_path.items()}
            timing = live.do("first_step", {p: v[np.isfinite(v)][:1] for p, v in rows.items()})
        clock = chosen_clock(timing, start, seconds, [])
        return {path: own.series(units[path], *clock, self.notes) for path, own in by_path.items()}

    def _describe(self, live: Live, key: str, name: str, path: str | None = None) -> Variable:
        try:
            variable, why, real = live.do("describe", name, path or self._path(name))
        except ModelFailure as cause:
            raise InputError(f"{key}: {cause}") from cause
        if not real and key != "model.diagnostics":
            raise InputError(f"{key}: '{path or name}' holds whole numbers, so cannot be varied.")
        if path:
            return variable
        if shape := keys.stated_shape(self._fields, name):
            if keys.stated_size(self._fields, name) != variable.size:
                raise InputError(f"fields.{name}.shape: the model has {variable.size} values.")
            if isinstance(shape, dict):
                axes = [Axis(n, np.arange(length), index=True) for n, length in shape.items()]
                variable = Variable(name, axes, variable.units)
            elif shape != variable.shape:
                variable = replace(counted(name, shape), units=variable.units)
        elif why:
            self.notes.append(f"'{name}' has no places, because {why}.")
        return apart(variable, self._axes)

    def _early(self, live: Live, name: str) -> np.ndarray:
        with suppress(ModelFailure):  # a diagnostic may have no values before the first step
            return np.asarray(live.do("read", [self._path(name)]))
        return np.empty(0)

    def initial_state(self) -> np.ndarray:
        """The values after initialize(). A diagnostic that has none yet has those of step 1."""
        return self._first.copy()

    def parameter(self, name: str) -> tuple[Variable, np.ndarray]:
        path = self._path(name)
        with self._trying("at its start"):
            if path in self._written.values():
                raise InputError(f"parameters.estimate: '{name}' is in model.variables. Keep one.")
            if name in self._constants:
                variable, first = Variable(name), np.array(self._constants[name], float)
            else:
                with self._habitat.trial() as live:
                    live.do("begin_step")
                    variable = self._describe(live, "parameters.estimate", name)
                    first = live.do("read", [path]).reshape(variable.shape)
            variable = replace(variable, mask=None, missing=None)
            (variable,) = self._fields.describe([variable], parameters=True)
        self._settings.add(variable, path, first)
        return variable, first

    @cached_property
    def _abilities(self) -> Abilities:
        paths, held = [self._path(name) for name in self._names], self._settings.guesses()
        with self._trying("in a trial of its first steps"):
            habitat, own = self._habitat, self._settings.own()
            if setters := self._settings.keys(self._taken):
                with habitat.trial() as live:
                    stated = {path: value for path, value in held.items() if path not in own}
                    guards.require_settable(live, setters, stated)
            trial = Trial(habitat, paths, self._written, held, self.last_step)
            found = trial.abilities(self._replay)
            if setters:
                steps = range(min(STEPS, self.last_step or STEPS))
                guards.require_harmless(habitat, setters, own, paths, steps, found.repeats)
            habitat.recipe = replace(habitat.recipe, own=own)
        if self._settings.in_text():  # copies go with the instance, which each new value ends
            found = replace(found, copies=False)
        self.notes += support.warnings(found)
        return found

    def start(self, runs: Sequence[Run], values: np.ndarray, needs: Needs, decode: Decoder) -> Runs:
        able, in_text = self._abilities, self._settings.in_text()
        support.require(needs, able, in_text)
        for owner in [owner for owner in self._started if not owner()]:
            for life in self._started.pop(owner):
                life.end()
        rows = Grid(self.variables).rows
        plan = Plan(
            self._habitat,
            [self._path(name) for name in self._names],
            self.size,
            {path: rows[name] for name, path in self._written.items()},
            self._settings,
            "freeze" if able.pickles else "keep" if able.copies else None,
            able.repeats and bool(in_text or not able.pickles),  # a signal may ask for a checkpoint
            not (needs.interrupts or needs.varies),
        )
        started = Lives(runs, values, plan, decode)
        self._started[weakref.ref(started)] = started.lives
        return started

    def account(self, needs: Needs, stops: Sequence[int]) -> list[str]:
        able = self._abilities
        return support.account(needs, able, self._settings.in_text(), self._habitat.isolated)

    def close(self) -> None:
        """End all instances, and remove their folders."""
        self._habitat.close()


def _usable(variable: Variable, early: np.ndarray, later: np.ndarray) -> np.ndarray:
    """A diagnostic's `early` values, or the `later` ones where those cannot be meant."""
    if early.shape != later.shape:
        return later
    return np.where(
        np.isfinite(transformed(variable, early)) & (abs(early) < _ABSURD), early, later
    )
