"""The files, or folders of files, that an external program's members start from."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.external.files import FOLDER
from hpc_e4dvar.coupling.external.names import fill
from hpc_e4dvar.coupling.external.program import Program
from hpc_e4dvar.coupling.external.state import Exchange, Values
from hpc_e4dvar.coupling.external.template import listing
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.ensemble import find_members, members_in


class Members:
    """What `patterns` name: a restart file for each member, a folder, or each of the `records`."""

    def __init__(self, patterns: Sequence[Path], records: bool, program: Program) -> None:
        paths = find_members(patterns, "model.members", 1 if records else 2, folders=not records)
        self._program, state = program, program.state
        inputs = {own.input for own in state}
        if not all(map(Path.is_dir, paths)) and (len(inputs) != 1 or FOLDER in inputs):
            raise InputError(
                "model.members: the state is not in one file, so one file cannot start a member. "
                "Name a folder for each, with its files as they are called in the template."
            )
        self._members = members_in(paths, state[0].holder.names if state else [], "model", records)
        self._folders = {own: listing(own, "model.members")[0] for own in paths if own.is_dir()}
        self.count = len(self._members)
        #: The names of all the files that their folders have.
        self.names = set().union(*self._folders.values())

    def own(self, number: int) -> Mapping[str, Path]:
        """The files that member `number` has in place of the template's."""
        member, program = self._members[number], self._program
        if member.path in self._folders:
            return self._folders[member.path]
        first, input = self._first(number), program.state[0].input
        name = program.files.among(program.template.files, input, first) or fill(input, first)
        is_whole = member.record is None and program.carry.covers(name, first)
        return {name: member.path} if is_whole else {}

    def _first(self, number: int) -> dict[str, Any]:
        return self._program.placeholders(0, 1, f"member-{number:03d}")

    def _path(self, number: int, exchange: Exchange) -> Path:
        path = self._members[number].path
        if path not in self._folders or exchange.input == FOLDER:
            return path
        files, first = self._folders[path], self._first(number)
        if (name := self._program.files.among(files, exchange.input, first)) is None:
            raise InputError(
                f"model.members: {path} has no '{fill(exchange.input, first)}'. Give each member "
                "every file that holds model.variables."
            )
        return files[name]

    def read(self, number: int) -> Values:
        """The variables of member `number`."""
        record = self._members[number].record
        pick = None if record is None else lambda *_: [record]
        found = (own.read(self._path(number, own), pick) for own in self._program.state)
        return {name: values[0] for part in found for name, values in part.items()}

    def refuse_own(self, exchange: Exchange) -> None:
        """Raise if a member brings values of its own for the parameter of `exchange`."""
        ((name, first),) = exchange.first().items()
        files = self._program.files
        for number, member in enumerate(self._members):
            own, path = self.own(number), member.path
            if exchange.input != FOLDER:
                if (held := files.among(own, exchange.input, self._first(number))) is None:
                    continue
                path = own[held]
            try:
                found = exchange.read(path)[name][0]
            except InputError:  # it has none
                continue
            if not np.array_equal(found, first, equal_nan=True):
                raise InputError(
                    f"model.members: {path} has its own values of '{name}', but a parameter starts "
                    "from the template's, with parameters.spread. To start from the members' "
                    f"values, move '{name}' from parameters.estimate to model.variables."
                )

    def mean(self) -> Values:
        """Their mean, with a missing code wherever any of them has one."""
        fields = {n: own for part in self._program.state for n, own in part.fields.items()}
        codes = {name: own.described.missing for name, own in fields.items()}
        gaps = {name: np.nan if code is None else code for name, code in codes.items()}
        totals = {name: np.zeros(own.described.size) for name, own in fields.items()}
        for number in range(self.count):
            for name, values in self.read(number).items():
                totals[name] += np.where(np.isclose(values, gaps[name], 1e-6, 0), np.nan, values)
        return {n: np.where(np.isnan(own), gaps[n], own / self.count) for n, own in totals.items()}
