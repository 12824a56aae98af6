"""Each rank's members, from the user's files and into analysed copies of them."""

import os
import shutil
from pathlib import Path

import numpy as np

from hpc_e4dvar.cycle.soundness import first_unsound, variable_parts
from hpc_e4dvar.disk.files import replacing, writing
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.files.settings import MembersSection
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

    def __init__(self, world: World, keys: MembersSection) -> None:
        files, variables = keys.files, keys.variables
        self._world, self.files, self._names = world, files, variables
        self.grid, self.levels, self.times = world.on_root(self._describe)
        self.transposer = sharing(world, len(files), self.grid.size)
        self._own = self.transposer.members.own
        land = world.on_root(lambda: read_mask(files[0], keys.mask, "ensemble.mask", self.grid))
        self.translation = Translation(self.grid)
        self.warnings: list[str] = []
        with world.together():
            self.values = np.empty((len(self._own), self.levels, self.grid.size))
            present = np.zeros((self.levels, self.grid.size), np.int64)
            for number, member in zip(self._own, self.values, strict=True):
                with open_member(files[number], variables, _KEY) as file:
                    self._check_times(file)
                    member[...] = file.read(self.grid)
                absent = np.isnan(member) | land
                member[...] = np.where(absent, np.nan, self.translation.forward(member))
                present += ~np.isnan(member)
        for level in present:
            level[:] = world.sum(level)
        self.masked = present < len(files)
        with world.together():
            self._check_masks(present > 0)
        np.copyto(self.values, 0.0, where=self.masked)
        self._check_values()
        np.copyto(self.values, np.nan, where=self.masked)

    def _describe(self) -> tuple[Grid, int, Times | None]:
        with open_member(self.files[0], self._names, _KEY) as file:
            return file.grid, file.levels, file.times

    def _check_times(self, file: MemberFile) -> None:
        own, first = file.times, self.times
        same = file.levels == self.levels and (own is None) == (first is None)
        if same and own and first:
            pairs = zip(first.dates, own.dates, strict=True)
            same = all(abs(seconds_between(*pair)) < 1 for pair in pairs)
        if not same:
            raise InputError(
                f"{file.path} has {describe_times(file.levels, own)}, but {self.files[0].name} has "
                f"{describe_times(self.levels, first)}. All members need the same times."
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
                "or declare the code as the variable's missing_value."
            )

    def write(self, folder: Path) -> int:
        """Write the copies. Returns how many values, on all ranks, their files could not hold."""
        # The members' own folders are kept as far as they differ, so names cannot collide.
        files = [Path(os.path.normpath(path)) for path in self.files]
        common, clipped = os.path.commonpath([path.parent for path in files]), 0
        coarse: list[tuple[str, float]] = []
        with self._world.together():
            for number, member in zip(self._own, self.values, strict=True):
                target = folder / files[number].relative_to(common)
                with writing(target):
                    target.parent.mkdir(parents=True, exist_ok=True)
                with replacing(target) as partial:
                    shutil.copyfile(self.files[number], partial)
                    with open_member(partial, self._names, _KEY, writable=True) as file:
                        clipped += file.write(
                            self.grid, self.translation.back(member, slice(0, self.grid.size))
                        )
                    coarse += file.coarse.items()
        steps = dict(sorted(item for part in self._world.allgather(coarse) for item in part))
        self.warnings += [too_coarse(name, step, "its increments") for name, step in steps.items()]
        return int(self._world.sum(np.array([clipped], np.int64))[0])


def describe_times(levels: int, times: Times | None) -> str:
    """The levels, for a message."""
    count = f"{levels} level{'s' * (levels != 1)}"
    return f"{count} from {times.dates[0]} to {times.dates[-1]}" if times else f"{count}, undated"
