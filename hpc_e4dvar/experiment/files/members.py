"""Each rank's members, from the user's files and into analysed copies of them."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from hpc_e4dvar.config.fields import FieldSection
from hpc_e4dvar.cycle.soundness import first_unsound, variable_parts
from hpc_e4dvar.disk.files import replacing, writing
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.files.settings import MembersSection
from hpc_e4dvar.formats.fields import Fields
from hpc_e4dvar.formats.netcdf.ensemble import Member, members_in
from hpc_e4dvar.formats.netcdf.landmarks import Landmarks, differing
from hpc_e4dvar.formats.netcdf.members import MemberFile, open_member, read_mask
from hpc_e4dvar.formats.netcdf.writes import too_coarse
from hpc_e4dvar.formats.times import Times, seconds_between
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.translation import Translation, needs
from hpc_e4dvar.parallel.transpose import sharing
from hpc_e4dvar.parallel.world import World

_KEY = "ensemble.variables"


class MemberFiles:
    """`values`, this rank's (members, levels, rows), on the `grid` and `times` of the first file.

    They are as the `translation` gives them. A point that any member lacks is `masked`,
    (levels, rows). It is a hole in all, so it has no part in the analysis, and is never written.
    """

    def __init__(
        self, world: World, keys: MembersSection, sections: Mapping[str, FieldSection]
    ) -> None:
        self._world, self._names, self.records = world, keys.variables, keys.records
        self.files = files = world.on_root(
            lambda: members_in(keys.files, keys.variables, "ensemble", keys.records)
        )
        #: `_stored` is the grid as the files have it, before it is described.
        self._stored, self.levels, self.times, marks = world.on_root(self._look)
        self.grid, self.warnings = world.on_root(lambda: self._describe(Fields(sections)))
        self.transposer = sharing(world, len(files), self.grid.size)
        self._own = self.transposer.members.own
        land = world.on_root(
            lambda: read_mask(files[0].path, keys.mask, "ensemble.mask", self._stored)
        )
        self.translation, moved = Translation(self.grid), []
        with world.together():
            self.values = np.empty((len(self._own), self.levels, self.grid.size))
            present = np.zeros((self.levels, self.grid.size), np.int64)
            for number, member in zip(self._own, self.values, strict=True):
                with open_member(files[number].path, self._names, _KEY) as file:
                    if not self.records:
                        self._check_times(file)
                    member[...] = file.read(self._stored, files[number].levels())
                    moved += [(number, name) for name in differing(marks, file.landmarks())]
                absent = np.isnan(member) | land
                member[...] = np.where(absent, np.nan, self.translation.forward(member))
                present += ~np.isnan(member)
        for number, name in [item for part in world.allgather(moved) for item in part][:1]:
            self.warnings.append(
                f"{files[number].path.name} has another '{name}' than {files[0].path.name}, whose "
                "positions are used for all. Put the members on one grid, in one order."
            )
        for level in present:
            level[:] = world.sum(level)
        self.masked = present < len(files)
        with world.together():
            self._check_masks(present > 0)
        np.copyto(self.values, 0.0, where=self.masked)
        self._check_values()
        np.copyto(self.values, np.nan, where=self.masked)

    def _look(self) -> tuple[Grid, int, Times | None, Landmarks]:
        with open_member(self.files[0].path, self._names, _KEY) as file:
            levels, times = (1, None) if self.records else (file.levels, file.times)
            return file.grid, levels, times, file.landmarks()

    def _describe(self, fields: Fields) -> tuple[Grid, list[str]]:
        variables = fields.describe(self._stored.variables.values(), self.files[0].path)
        fields.confirm(list(self._stored.variables))
        return Grid(variables, asides=fields.asides), fields.warnings

    def _check_times(self, file: MemberFile) -> None:
        own, first = file.times, self.times
        same = file.levels == self.levels and (own is None) == (first is None)
        if same and own and first:
            pairs = zip(first.dates, own.dates, strict=True)
            same = all(abs(seconds_between(*pair)) < 1 for pair in pairs)
        if not same:
            raise InputError(
                f"{file.path} has {describe_times(file.levels, own)}, but "
                f"{self.files[0].path.name} has {describe_times(self.levels, first)}. "
                "All members need the same times."
            )

    def _check_masks(self, somewhere: np.ndarray) -> None:
        for name, rows in self.grid.rows.items():
            if not somewhere[:, rows].any():
                raise InputError(f"{_KEY}: '{name}' is missing everywhere in every member.")
            for number, member in zip(self._own, self.values, strict=True):
                lost = np.isnan(member[:, rows]).all(axis=1) & somewhere[:, rows].any(axis=1)
                if lost.any():
                    raise InputError(
                        f"{self.files[number]}: '{name}' is missing everywhere at level "
                        f"{lost.argmax()}, unlike in other members. Mend the file, or leave it out."
                    )
        if uneven := np.count_nonzero(somewhere & self.masked):
            self.warnings.append(
                f"{uneven:,} values are missing in only some members. No member was changed there."
            )

    def _check_values(self) -> None:
        parts = list(variable_parts(self.grid).values())
        if bad := first_unsound(self.transposer, self.values, parts, len(self.files)):
            if why := np.isinf(bad.value) and needs(
                self.grid.variables[self.grid.variable_at(bad.row)]
            ):
                raise InputError(
                    f"{self.files[bad.run]}: {self.grid.place(bad.row)} is out of range{why}."
                )
            raise InputError(
                f"{self.files[bad.run]}: member {bad.run} is {bad.value:g} in "
                f"{self.grid.place(bad.row)}, level {bad.level}{bad.remark}. Leave the file out, "
                "or declare the code as the variable's missing_value, or as `missing` in [fields]."
            )

    def write(self, folder: Path) -> int:
        """Write the copies. Returns how many values, on all ranks, their files could not hold."""
        # The members' own folders are kept as far as they differ, so names cannot collide.
        paths = {own.path: Path(os.path.normpath(own.path)) for own in self.files}
        common = os.path.commonpath([path.parent for path in paths.values()])
        targets = {key: folder / path.relative_to(common) for key, path in paths.items()}
        self._clipped = 0
        self._coarse: list[tuple[str, float]] = []
        own = dict(zip(self._own, self.values, strict=True))
        if self.records:
            self._write_records(targets, own)
        else:
            with self._world.together():
                for number, values in own.items():
                    member = self.files[number]
                    with _copy(member.path, targets[member.path]) as copy:
                        self._store(copy, member, values)
        coarse, clipped = self._coarse, self._clipped
        steps = dict(sorted(item for part in self._world.allgather(coarse) for item in part))
        self.warnings += [too_coarse(name, step, "its increments") for name, step in steps.items()]
        return int(self._world.sum(np.array([clipped], np.int64))[0])

    def _write_records(self, targets: dict[Path, Path], own: dict[int, np.ndarray]) -> None:
        """A file has one writer, so rank 0 takes the members one at a time."""
        world = self._world

        def store(copy: Path, member: Member, parts: list[np.ndarray | None]) -> None:
            with writing(targets[member.path]):
                self._store(copy, member, next(part for part in parts if part is not None))

        for path, group in groupby(enumerate(self.files), lambda item: item[1].path):
            with ExitStack() as held:
                copy = world.on_root(partial(held.enter_context, _copy(path, targets[path])))
                for number, member in group:
                    world.on_root(partial(store, copy, member, world.gather(own.get(number))))
                world.on_root(held.close)

    def _store(self, copy: Path, member: Member, values: np.ndarray) -> None:
        values = self.translation.back(values, slice(0, self.grid.size))
        with open_member(copy, self._names, _KEY, writable=True) as file:
            self._clipped += file.write(self._stored, values, member.levels())
        self._coarse += file.coarse.items()


@contextmanager
def _copy(source: Path, target: Path) -> Iterator[Path]:
    """A copy of `source` to change, which then becomes `target`."""
    with writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
    with replacing(target) as copy:
        shutil.copyfile(source, copy)
        yield copy


def describe_times(levels: int, times: Times | None) -> str:
    """The levels, for a message."""
    count = f"{levels} level{'s' * (levels != 1)}"
    return f"{count} from {times.dates[0]} to {times.dates[-1]}" if times else f"{count}, undated"
