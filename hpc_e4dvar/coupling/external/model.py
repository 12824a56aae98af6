"""The model that runs a user's executable, once for each member and advance."""

import os
import shutil
import sys
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.boundary.calls import Inside
from hpc_e4dvar.coupling.external.process import Runner, last_words
from hpc_e4dvar.coupling.external.state import LAST, Exchange, OutOfRange, bounded
from hpc_e4dvar.coupling.external.template import Template, fill, inside
from hpc_e4dvar.coupling.roster import Run
from hpc_e4dvar.coupling.runs import Coupling, Decoder, Failures, Needs, Runs, failure
from hpc_e4dvar.disk.files import writing
from hpc_e4dvar.errors import InputError, ModelFailure, RunError
from hpc_e4dvar.formats.fields import Fields
from hpc_e4dvar.formats.netcdf.ensemble import Member, find_members, members_in
from hpc_e4dvar.formats.netcdf.members import open_member
from hpc_e4dvar.formats.netcdf.writes import too_coarse
from hpc_e4dvar.formats.times import seconds_between

#: Seconds by which the file systems of two nodes may disagree about the time.
_CLOCK_SLACK = 5.0


class External(Coupling):
    """`command`, run in a copy of the folder `template`.

    The state is the netCDF `variables`, which are written into the file `input` and read back
    from `output`, followed by the `diagnostics`, which only `output` has. The files `members`
    give the first ensemble, or their time `records` do. Nothing but the state passes from one
    advance to the next.
    """

    launches = takes_fields = True

    def __init__(
        self,
        *,
        command: list[str | int | float],
        template: Path,
        variables: list[str],
        input: str = "input.nc",
        output: str = "output.nc",
        substitute: list[str] | None = None,
        diagnostics: list[str] | None = None,
        members: list[Path] | Path | None = None,
        records: bool = False,
        mask: str | None = None,
        lower: dict[str, float] | None = None,
        upper: dict[str, float] | None = None,
        start_time: datetime | None = None,
        step_seconds: float | None = None,
        time_limit: float = 3600.0,
        retries: int = 0,
        workspace: Path | None = None,
        fields: Fields | None = None,
    ) -> None:
        diagnostics, self._fields = diagnostics or [], fields or Fields()
        for key, holds, fix in (
            ("command", command, "Give the program, and then each of its arguments"),
            ("variables", variables, "Name the netCDF variables of the state"),
            ("step_seconds", step_seconds is None or 0 < step_seconds < 1e12, "Make it positive"),
            ("time_limit", 0 < time_limit < 1e12, "Give a positive number of seconds"),
            ("records", members or not records, "Name the long run in model.members"),
            ("retries", retries >= 0, "Give 0 or more"),
        ):
            if not holds:
                raise InputError(f"model.{key}: this value cannot be used. {fix}.")
        self._command = [str(word) for word in command]
        self._template = Template(template, substitute or [])
        self._input = self._template.require("input", input)
        self._output = inside("output", output)
        self._time_limit, self._retries, self._workspace = time_limit, retries, workspace
        self._runner: Runner | None = None
        self._kept = 0
        if workspace and workspace.resolve().is_relative_to(template.resolve()):
            raise InputError(f"model.workspace: {workspace} is inside the template. Move it out.")

        self._state = Exchange(template / self._input, variables, "variables", self._fields, mask)
        self._first = self._state.read(template / self._input)
        #: For each variable, the step between the values that `input` can store.
        self.storage_steps = self._state.steps
        self._told: set[str] = set()
        self.notes = [
            f"'{name}' is stored as integers, so the model sees it in steps of "
            f"{self.storage_steps[name]:.3g}, and smaller perturbations and increments are lost."
            for name in self._state.whole
        ]
        self._set_clock(start_time, step_seconds)
        self._check_command()
        self._members: list[Member] = []
        if members is not None:
            patterns = members if isinstance(members, list) else [members]
            files = find_members(patterns, "model.members", 1 if records else 2)
            self._members = members_in(files, variables, "model", records)
            self.member_count, self.initial_members = len(self._members), self._read_members
            self._first = self._state.mean(self._members)

        if both := set(diagnostics).intersection(variables):
            raise InputError(
                f"model.diagnostics: '{min(both)}' is also in model.variables. Keep one."
            )
        self._diagnostic_names = diagnostics
        self._diagnostics: Exchange | None = None
        described = self._state.variables(written=True)
        if diagnostics:
            self._first = self._trial()
        if self._diagnostics:
            described += self._diagnostics.variables(written=False)
        self.variables = bounded(described, lower or {}, upper or {})
        self.size = len(self._first)

    def initial_state(self) -> np.ndarray:
        """The template's input file, or the mean of the `members`."""
        return self._first.copy()

    def advance(self, states: np.ndarray, step: int, count: int) -> np.ndarray:
        """Take (members, size) states forward in place, apart from any run."""
        for position, state in enumerate(states):
            state[:] = self.launch(state, step, count, f"member-{position:03d}")
        return states

    def start(self, runs: Sequence[Run], values: np.ndarray, needs: Needs, decode: Decoder) -> Runs:
        return _Launches(runs, values, self)

    def close(self) -> None:
        """End what is still running, and remove the folders of all runs that did not fail."""
        if self._runner:
            self._runner.close()
            self._runner = None

    def _set_clock(self, start: datetime | None, step_seconds: float | None) -> None:
        times = self._state.times
        if start and not step_seconds:
            raise InputError("model.step_seconds: model.start_time needs it. Add the key.")
        if start and start.tzinfo:
            start = start.astimezone(UTC).replace(tzinfo=None)
        self.start_time, self.step_seconds = start, step_seconds
        #: The input file's own date at step 0, if it is to be kept up.
        self._file_date = times.dates[-1] if times and step_seconds else None
        self.calendar = times.calendar if times else "standard"
        if times and step_seconds and not start:
            try:
                self.start_time = datetime.fromisoformat(times.dates[-1].isoformat())
            except ValueError:
                self.notes.append(
                    f"The model's first date, {times.dates[-1]}, is not a real one, so results and "
                    "observations go by step. Set model.start_time to give step 0 a real date."
                )

    def _placeholders(self, step: int, count: int, run: str) -> dict[str, Any]:
        values = {"step": step, "steps": count, "run": run, "template": self._template.folder}
        if self.step_seconds:
            values["seconds"] = f"{count * self.step_seconds:.15g}"
            if origin := self._file_date or self.start_time:
                values["start"] = self._date(origin, step)
                values["end"] = self._date(origin, step + count)
        return values

    def _date(self, origin: Any, step: int) -> Any:
        return origin + timedelta(seconds=step * (self.step_seconds or 0))

    def _check_command(self) -> None:
        values = self._placeholders(0, 1, "free")
        program, *_ = (fill(t, values) for t in (*self._command, *self._template.texts.values()))
        folder = self._template.folder
        if "/" in program and not os.path.isabs(program) and ".." in Path(program).parts:
            fix = f'Start it from the template, as in "{{template}}/{program}".'
        elif shutil.which(folder / program if "/" in program else program):
            return
        elif os.path.isfile(folder / program):
            fix = "Make it executable." if "/" in program else f'Write "./{program}".'
        elif " " in program:
            fix = "No shell reads the command, so give each argument as an item of its own."
        else:
            fix = f"Build or install it. A relative path starts from the template, {folder}."
        raise InputError(f"model.command: '{program}' cannot be run. {fix}")

    def _read_members(self, numbers: range) -> np.ndarray:
        states = np.tile(self._first, (len(numbers), 1))
        for state, number in zip(states, numbers, strict=True):
            member = self._members[number]
            state[: self._state.grid.size] = self._state.read(member.path, member.levels(LAST))
        return states

    def _trial(self) -> np.ndarray:
        """The first guess with the diagnostics of one step, which also shows their shapes."""
        try:
            result = self.launch(self._first, 0, 1, "trial")
        except ModelFailure as cause:
            raise RunError(
                f"the model failed in a trial step for its diagnostics: {cause}"
            ) from None
        finally:
            self.close()
        return np.concatenate([self._first, result[len(self._first) :]])

    def launch(self, state: np.ndarray, step: int, count: int, run: str) -> np.ndarray:
        """The state `count` steps on, from a launch in the folder named `run`."""
        self._runner = runner = self._runner or Runner(self._workspace)
        folder, values = runner.root / run, self._placeholders(step, count, run)
        command = [fill(word, values) for word in self._command]
        for _ in range(1 + self._retries):
            try:
                with writing(folder):
                    started = self._prepare(folder, state, values)
            except OutOfRange as error:
                raise ModelFailure(str(error)) from None
            cause = runner.run(command, folder, self._time_limit)
            if cause is None:
                try:
                    return self._collect(folder / self._output, started, values)
                except (ModelFailure, InputError) as error:
                    cause = str(error).replace(f"{folder}{os.sep}", "")
        self._kept += 1
        kept = runner.root.with_name(f"{runner.root.name}-failed-{self._kept}-{run}")
        try:
            folder.rename(kept)
        except OSError:  # the model has removed it
            kept = folder
        attempts = f" That was the last of {1 + self._retries} attempts." * bool(self._retries)
        raise ModelFailure(f"{cause}{attempts}\n  Its folder: {kept}\n{last_words(kept)}")

    def _prepare(self, folder: Path, state: np.ndarray, values: dict[str, Any]) -> float:
        """Ready `folder`. Returns the file system's time, before which an output is an old one."""
        self._template.prepare(
            folder, values, None if self._output == self._input else self._output
        )
        path, grid = folder / self._input, self._state.grid
        names = list(grid.variables)
        with writing(path), open_member(path, names, "model.variables", writable=True) as file:
            self._state.write(file, state[: grid.size])
            if self._file_date is not None:
                file.set_last_date(values["start"], self.step_seconds or 0.0)
        # One member speaks for all. At step 0, its change to the template is its perturbation.
        if (values["run"], values["step"]) == ("member-000", 0):
            for name in sorted(file.coarse.keys() - self._told):
                warning = too_coarse(name, file.coarse[name], "its perturbations")
                print(f"warning: {self._input}: {warning}", file=sys.stderr, flush=True)
                self._told.add(name)
        now = path.stat().st_mtime
        os.utime(path, (now, now - 4 * _CLOCK_SLACK))  # so that it cannot pass for an output
        return now - _CLOCK_SLACK

    def _collect(self, path: Path, started: float, values: dict[str, Any]) -> np.ndarray:
        name = self._output
        if not path.is_file():
            raise ModelFailure(
                f"it ended with status 0, but wrote no {name}, which is model.output."
            )
        if path.stat().st_mtime < started:
            raise ModelFailure(
                f"it ended with status 0, but {name} is an old file, from before it ran."
            )
        if self._file_date is not None and self.step_seconds:
            with open_member(path, list(self._state.grid.variables), "model.variables") as file:
                date = file.times.dates[-1] if file.times else values["end"]
                if file.times and file.dated_by_text and date == values["start"]:
                    date = values["end"]  # the program only hands the text on
            if abs(seconds_between(values["end"], date)) >= self.step_seconds / 2:
                raise ModelFailure(
                    f"{name} is dated {date}, not {values['end']}. It is an old file, or the "
                    "model did not take {steps} steps of model.step_seconds."
                )
        if self._diagnostic_names and not self._diagnostics:
            self._diagnostics = Exchange(path, self._diagnostic_names, "diagnostics", self._fields)
        parts = [self._state, *filter(None, [self._diagnostics])]
        return np.concatenate([part.read(path) for part in parts])


class _Launches(Runs):
    """A folder for each run."""

    def __init__(self, runs: Sequence[Run], values: np.ndarray, program: External) -> None:
        super().__init__(runs, values)
        self._program = program

    def advance(self, part: slice, step: int, stop: int, may_drop: bool) -> Failures:
        for run, state in zip(self.runs[part], self.values[part], strict=True):
            try:
                with Inside("the model's advance()", step, stop - step):
                    state[:] = self._program.launch(state, step, stop - step, run.name)
            except ModelFailure as cause:
                yield run, failure(run.label, step, stop, cause)
