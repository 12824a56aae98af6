"""The coupling that keeps a live BMI instance for each run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.bmi import keys
from hpc_e4dvar.coupling.bmi.clock import Timing, dated
from hpc_e4dvar.coupling.bmi.grids import apart, counted
from hpc_e4dvar.coupling.bmi.habitat import Habitat, Live
from hpc_e4dvar.coupling.bmi.instance import Recipe
from hpc_e4dvar.coupling.bmi.lives import Lives, Plan
from hpc_e4dvar.coupling.bmi.settings import Settings
from hpc_e4dvar.coupling.bmi.trial import Abilities, Trial
from hpc_e4dvar.coupling.registry import find_class, resolve_code
from hpc_e4dvar.coupling.roster import Run
from hpc_e4dvar.coupling.runs import Coupling, Decoder, Needs, Runs
from hpc_e4dvar.errors import InputError, ModelFailure
from hpc_e4dvar.formats.fields import Fields
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis, Variable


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
        config: str | None = None,
        variables: list[str] | None = None,
        diagnostics: list[str] | None = None,
        substitute: list[str] | None = None,
        inputs: dict[str, str] | None = None,
        factors: dict[str, str] | None = None,
        register: str = "register_bmi",
        isolate: bool = False,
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
        stated = {n: own.value for n, own in fields.sections.items() if own.value is not None}
        self._constants = {n: v for n, v in stated.items() if "*" not in n}
        if both := self._constants.keys() & self._names:
            raise InputError(f"fields.{min(both)}.value: only a parameter or constant has one.")
        series = keys.read_inputs(inputs or {}, template, self.notes)
        known = [*self._names, *fields.sections]
        recipe = Recipe(
            library or class_ or "",
            config,
            register,
            {self._path(name): keys.stated_size(fields, name) for name in known},
            {self._path(name): column for name, column in series.items()},
        )
        self._habitat = habitat = Habitat(
            recipe, template, substitute or [], self._constants, workspace, time_limit or 3600.0
        )
        habitat.isolated = bool(library or isolate or time_limit)
        self._constants = dict.fromkeys(factors, 1.0) | self._constants
        paths = {name: self._path(name) for name in self._constants}
        self._settings = Settings(self._constants, habitat.numbers, self._factors, paths)
        self._written = {name: self._path(name) for name in variables}
        with self._trying("at its start"), habitat.trial() as live:
            own = [self._describe(live, "model.variables", name) for name in variables]
            first = live.do("read", list(self._written.values()))
            timing = live.do("first_step")
            for name in diagnostics:
                found = self._describe(live, "model.diagnostics", name)
                own.append(replace(found, weight=float(not variables), diagnostic=True))
            later = live.do("read", [self._path(name) for name in diagnostics])
            for name, path in self._factors.items():
                self._describe(live, "model.factors", name, path)
            self.variables = fields.describe(own)
            self._set_clock(timing, start_time, step_seconds)
        self._first = np.concatenate([first, later])
        self.size = len(self._first)

    @staticmethod
    def resolve(key: str, value: Any, folder: Path) -> Any:
        if key == "class" and isinstance(value, str):
            return resolve_code(value, folder, "model.class")
        if key == "library" and isinstance(value, Path) and not (folder / value).exists():
            return (len(value.parts) == 1 and keys.installed(value)) or value
        return value

    def _path(self, name: str) -> str:
        return self._fields.keys(name).path or name

    @contextmanager
    def _trying(self, when: str) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.close()
            if isinstance(error, ModelFailure):
                raise InputError(f"model: the BMI model failed {when}: {error}") from error
            raise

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

    def _set_clock(self, timing: Timing, start: datetime | None, seconds: float | None) -> None:
        recipe = self._habitat.recipe
        ends = [timing.last_step, *map(len, recipe.inputs.values())]
        self.last_step = min(filter(None, ends), default=None)
        if timing.uneven and (start or seconds):
            raise InputError(
                "model.start_time: the model's time steps differ in length, so they cannot be "
                "dated. Make them equal, or remove the clock's keys and give observations by step."
            )
        try:
            own_start, own_seconds = dated(timing)
        except InputError:
            if not (start and seconds):
                raise
            own_start = own_seconds = None
        if seconds and own_seconds and not np.isclose(seconds, own_seconds):
            self.notes.append(
                f"model.step_seconds is {seconds:g} and is used, but by the model's own clock a "
                f"step takes {own_seconds:g} s."
            )
        self.start_time, self.step_seconds = start or own_start, seconds or own_seconds
        if start and not self.step_seconds:
            raise InputError(
                "model.step_seconds: model.start_time needs it, since the model does not give its "
                "step in known units. Add the key."
            )
        if self.start_time and not seconds and timing.ticks:
            self._habitat.recipe = replace(recipe, timing=timing)

    def initial_state(self) -> np.ndarray:
        """The variables after initialize(), and the diagnostics of the first step."""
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
            trial = Trial(self._habitat, paths, self._written, held, self.last_step)
            found = trial.abilities(self._replay)
        if self._settings.in_text():  # copies go with the instance, which each new value ends
            found = replace(found, copies=False)
        if found.shares and found.repeats:
            self.notes.append(
                "The model's instances share something within a process, so each run has been "
                "given its own. Set model.isolate = true to say so."
            )
        if not found.repeats:
            self.notes.append(
                "The model gives other values each time it is run, so results cannot be repeated. "
                "If it draws random numbers, seed them."
            )
        return found

    def _replayed_for(self, needs: Needs) -> str:
        """The key that makes replay necessary, if any does."""
        able = self._abilities
        if self._settings.in_text():
            return "parameters.estimate"
        if able.pickles:
            return ""
        return ("" if able.copies else needs.returns) or needs.replaces or needs.saves

    def start(self, runs: Sequence[Run], values: np.ndarray, needs: Needs, decode: Decoder) -> Runs:
        able, key = self._abilities, self._replayed_for(needs)
        if key and not able.repeats:
            fix = "Set it to 0" if key == needs.saves else "Do without it"
            raise InputError(
                f"{key}: this needs the model to be run again from its start, but it then gives "
                f"other values. {fix}, or seed the model's random numbers."
            )
        rows = Grid(self.variables).rows
        plan = Plan(
            self._habitat,
            [self._path(name) for name in self._names],
            self.size,
            {path: rows[name] for name, path in self._written.items()},
            self._settings,
            "freeze" if able.pickles else "keep" if able.copies else None,
            bool(key),
        )
        return Lives(runs, values, plan, decode)

    def account(self, needs: Needs, stops: Sequence[int]) -> list[str]:
        able = self._abilities
        where = "a process of its own" if self._habitat.isolated else "its rank's process"
        why = ", since instances in one process did not repeat their results" * able.shares
        lines = [f"Each run is a live instance in {where}{why}. It keeps all that is not analysed."]
        replay = "replay from step 0, which takes longer as the experiment goes on"
        ways = "pickling" if able.pickles else "copying" if able.copies else replay
        stores = "pickling" if able.pickles else replay
        for key, what in (
            (needs.returns, f"it goes back by {ways}"),
            (needs.saves, f"it is resumed by {stores}"),
            (needs.replaces, f"a dropped member takes over another's hidden state by {stores}"),
        ):
            lines += [f"For {key}, {what}."] * bool(key)
        if names := self._settings.in_text():
            lines.append(f"Each new value of {', '.join(names)} is taken up by {replay}.")
        return lines

    def close(self) -> None:
        """End all instances, and remove their folders."""
        self._habitat.close()
