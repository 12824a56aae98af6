"""The model that runs a user's executable."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.external.carry import Carry, Memory
from hpc_e4dvar.coupling.external.dates import Dates
from hpc_e4dvar.coupling.external.files import INPUT, OUTPUT, Files
from hpc_e4dvar.coupling.external.folders import Folder
from hpc_e4dvar.coupling.external.holders import build_hook, joined
from hpc_e4dvar.coupling.external.launches import Launches
from hpc_e4dvar.coupling.external.members import Members
from hpc_e4dvar.coupling.external.overlaps import refuse_overlaps
from hpc_e4dvar.coupling.external.parameters import Parameters, constants
from hpc_e4dvar.coupling.external.program import Launch, Program
from hpc_e4dvar.coupling.external.state import Values, bounded
from hpc_e4dvar.coupling.external.support import account, refuse, refuse_idle_copies
from hpc_e4dvar.coupling.external.template import Template
from hpc_e4dvar.coupling.registry import resolve_code
from hpc_e4dvar.coupling.roster import Role, Run
from hpc_e4dvar.coupling.runs import Coupling, Decoder, Needs, Runs
from hpc_e4dvar.errors import InputError, ModelFailure, RunError
from hpc_e4dvar.formats.fields import Fields
from hpc_e4dvar.formats.netcdf.members import read_mask
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Variable


class External(Coupling):
    """`command`, run in a copy of the folder `template`.

    The state is the `variables`, which are written into the file `input` and read back from
    `output`, followed by the `diagnostics`, which only `output` has. Beside the state, only the
    files to `carry` pass from one launch to the next. The manual describes every key.
    """

    launches = takes_fields = True

    def __init__(
        self,
        *,
        command: list[str | int | float],
        template: Path,
        variables: list[str] | None = None,
        input: str = INPUT,
        output: str = OUTPUT,
        substitute: list[str] | None = None,
        diagnostics: list[str] | None = None,
        carry: dict[str, str] | None = None,
        copy: list[str] | None = None,
        history: bool | None = None,
        initial_record: bool | None = None,
        restart: bool = True,
        files: str | None = None,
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
        variables, diagnostics, fields = variables or [], diagnostics or [], fields or Fields()
        self._names, has_history = [*variables, *diagnostics], bool(history or not restart)
        for key, holds, fix in (
            ("command", command, "Give the program, and then each of its arguments"),
            ("variables", self._names, "Name the variables of the state, or model.diagnostics"),
            ("step_seconds", step_seconds is None or 0 < step_seconds < 1e12, "Make it positive"),
            ("time_limit", 0 < time_limit < 1e12, "Give a positive number of seconds"),
            ("records", members or not records, "Name the long run in model.members"),
            ("retries", retries >= 0, "Give 0 or more"),
            ("history", restart or history is not False, "With restart = false, remove it"),
            ("carry", restart or not carry, "With restart = false, no launch follows another"),
            ("initial_record", has_history or initial_record is None, "It needs history = true"),
        ):
            if not holds:
                raise InputError(f"model.{key}: this value cannot be used. {fix}.")
        if both := set(diagnostics).intersection(variables):
            raise InputError(
                f"model.diagnostics: '{min(both)}' is also in model.variables. Keep one."
            )
        if len(set(self._names)) < len(self._names):
            raise InputError("model.variables: a variable is named twice. Give each once.")
        if workspace and workspace.resolve().is_relative_to(template.resolve()):
            raise InputError(f"model.workspace: {workspace} is inside the template. Move it out.")
        folder = Template(template, substitute or [], guarded=bool(files))
        carried = Carry(carry or {})
        hook = files and build_hook(files, "read", *["write"] * bool(variables))
        self._program = program = Program(
            [str(word) for word in command],
            folder,
            Files(
                *(folder, input, output, hook, carried, fields),
                variables=variables,
                diagnostics=diagnostics,
                history=has_history,
            ),
            carried,
            Dates(start_time, step_seconds),
            fields,
            copied=copy or [],
            history=has_history,
            initial_record=initial_record,
            restarts=restart,
            time_limit=time_limit,
            retries=retries,
            workspace=workspace,
        )
        program.constants = constants(fields, self._names, program.words)
        self._parameters, self.remembers = Parameters(program), bool(carry)
        self.fixed_length = program.fixed_length

        first = self._describe_state(variables, mask)
        program.check_command()
        self._members = None
        if members is not None:
            patterns = members if isinstance(members, list) else [members]
            self._members = Members(patterns, records, program)
            self.member_count, self.initial_members = self._members.count, self._read_members
            first = self._members.mean()
        refuse_idle_copies(program, self._members.names if self._members else ())
        first |= self._trial(diagnostics, first) if diagnostics else {}
        every = {n: own for e in program.state + program.diagnostics for n, own in e.fields.items()}
        described = [every[name].variable(written=name in variables) for name in self._names]
        if not variables:  # the modes must span something
            described = [replace(v, weight=1.0 if v.mask is None else v.mask) for v in described]
        self.variables = bounded(described, lower or {}, upper or {})
        self._rows = dict(zip(self._names, Grid(self.variables).rows.values(), strict=True))
        self._first = self._joined(first)
        self.size = len(self._first)

    @staticmethod
    def resolve(key: str, value: Any, folder: Path) -> Any:
        is_code = key == "files" and isinstance(value, str)
        return resolve_code(value, folder, "model.files") if is_code else value

    def _describe_state(self, names: list[str], mask: str | None) -> Values:
        program, dates = self._program, self._program.dates
        first = program.placeholders(0, 1, "free")
        if not dates.start_time:  # the file's own date is yet to be found
            first |= {"start": _AnyDate(), "end": _AnyDate()} if dates.step_seconds else {}
        program.state = program.files.inputs(names, "model.variables", first)
        for exchange in program.state:
            exchange.describe(program.fields)
        refuse_overlaps((own.holder, own.example) for own in program.state)
        fields = [own for exchange in program.state for own in exchange.fields.values()]
        if mask is not None:
            grid = Grid([own.described for own in fields])
            land = read_mask(
                program.files.example(program.files.input, first), mask, "model.mask", grid
            )
            for own in fields:
                own.masked |= land[grid.rows[own.described.name]]
        values = {name: own for exchange in program.state for name, own in exchange.first().items()}
        self.storage_steps = {own.described.name: own.step for own in fields}
        self.notes = [
            f"'{own.described.name}' is stored as integers, so the model sees it in steps of "
            f"{own.step:.3g}, and smaller perturbations and increments are lost."
            for own in fields
            if own.packing.whole
        ]
        self.notes += dates.learn(program.state)
        self.start_time, self.step_seconds = dates.start_time, dates.step_seconds
        self.calendar = dates.calendar
        return values

    def _trial(self, names: list[str], state: Values) -> Values:
        """The diagnostics `names` after one step, which also shows their shapes."""
        program = self._program
        outputs = {name: program.files.names(name, written=False)[1] for name in names}

        def look(folder: Folder) -> Values:
            paths = {name: folder.output(output) for name, output in outputs.items()}
            program.diagnostics = program.files.exchanges(paths, "model.diagnostics", written=False)
            for exchange in program.diagnostics:
                exchange.describe(program.fields)
            return {name: own for e in program.diagnostics for name, own in e.first().items()}

        program.awaited = list(outputs.values())
        try:
            return program.launch(Launch("trial", 0, [1], state), look)[0]
        except ModelFailure as cause:
            raise RunError(
                f"the model failed in a trial step for its diagnostics: {cause}"
            ) from None
        finally:
            self.close()

    def _joined(self, values: Values) -> np.ndarray:
        return joined([values[name] for name in self._names], -1)

    def _split(self, state: np.ndarray) -> Values:
        return {name: state[rows] for name, rows in self._rows.items()}

    def initial_state(self) -> np.ndarray:
        """The template's input files, or the mean of the `members`."""
        return self._first.copy()

    def _read_members(self, numbers: range) -> np.ndarray:
        assert self._members is not None
        first = self._split(self._first)
        return np.array([self._joined(first | self._members.read(own)) for own in numbers])

    def parameter(self, name: str) -> tuple[Variable, np.ndarray]:
        if name in self._names:
            raise InputError(
                f"parameters.estimate: '{name}' is also in model.variables or model.diagnostics. "
                "Keep one."
            )
        found = self._parameters.add(name)
        for exchange in self._program.parameters:
            if self._members and name in exchange.fields:
                self._members.refuse_own(exchange)
        return found

    def start(self, runs: Sequence[Run], values: np.ndarray, needs: Needs, decode: Decoder) -> Runs:
        refuse(self._program, needs)
        go, length = partial(self._go, decode, needs.last_step), needs.window_steps
        return Launches(runs, values, self._program, go, length if self.fixed_length else 0)

    def account(self, needs: Needs, stops: Sequence[int]) -> list[str]:
        return account(self._program, needs, stops)

    def _go(
        self,
        decode: Decoder,
        last_step: int,
        run: Run,
        state: np.ndarray,
        step: int,
        stops: list[int],
        memory: Memory | None,
        keep: bool,
    ) -> tuple[np.ndarray, Memory | None]:
        program = self._program
        if step and program.state and not program.restarts:
            refuse(program, Needs(continues="window.count"))
        fields, numbers = self._parameters.given(decode(state[None]))
        launch = Launch(run.name, step * program.restarts, stops, self._split(state) | fields)
        launch.numbers, launch.memory, launch.keep = numbers, memory, keep
        launch.seen = self._split(memory.seen) if memory else None
        if self._members and run.role == Role.MEMBER:
            launch.own = self._members.own(run.number)
        if not (program.restarts or program.told):
            launch.length = max(last_step, stops[-1])
        found, memory = program.launch(launch)
        levels = self._joined(found)
        if memory:
            memory.seen = levels[-1].copy() if len(levels) > 1 else levels[0]
        return levels, memory

    def close(self) -> None:
        """End what is still running, and remove the folders of all runs that did not fail."""
        self._program.close()


class _AnyDate:
    """In a file's name, it stands for every date."""

    def strftime(self, form: str) -> Any:
        return "*"
