"""Between a state vector and the variables of an external model's files."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.formats.fields import Fields
from hpc_e4dvar.formats.netcdf.ensemble import Member
from hpc_e4dvar.formats.netcdf.members import MemberFile, open_member, read_mask
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Variable

LAST = slice(-1, None)


class OutOfRange(Exception):
    """A state that the model's file cannot hold."""


class Exchange:
    """The variables `names`, which `model.<key>` gives, laid out as in the file `example`.

    Rows that are `masked` there are never read or written. They take the nearest unmasked value,
    so that an observation beside a coast is simulated from the sea alone.
    """

    def __init__(
        self, example: Path, names: Sequence[str], key: str, fields: Fields, mask: str | None = None
    ) -> None:
        self._key = f"model.{key}"
        with open_member(example, names, self._key) as file:
            self.grid, self.times = file.grid, file.times
            first, packings = file.read(self.grid, LAST)[0], file.packings()
        self._described = fields.describe(self.grid.variables.values(), example, LAST.start)
        self.masked = np.isnan(first)
        if (land := Grid(self._described).masked()) is not None:
            self.masked |= land
        self._bounds = {name: packing.bounds for name, packing in packings.items()}
        #: The variables that are stored as integers.
        self.whole = [name for name, packing in packings.items() if packing.whole]
        self.masked |= read_mask(example, mask, "model.mask", self.grid)
        self._nearest = np.arange(self.grid.size)
        #: For each variable, the largest step between the values that `example` can store.
        self.steps: dict[str, float] = {}
        for name, rows in self.grid.rows.items():
            absent = self.masked[rows].reshape(self.grid.variables[name].shape)
            if absent.all():
                raise InputError(f"{example}: every value of '{name}' is missing. Give it values.")
            self.steps[name] = float(packings[name].steps(first[rows][~absent.ravel()]).max())
            if absent.any():
                from scipy.ndimage import distance_transform_edt

                places = distance_transform_edt(absent, return_distances=False, return_indices=True)
                self._nearest[rows] = (
                    rows.start + np.ravel_multi_index(places, absent.shape).ravel()
                )

    def read(self, path: Path, level: slice = LAST) -> np.ndarray:
        """One `level` of `path`, (rows,)."""
        with open_member(path, list(self.grid.variables), self._key) as file:
            values = file.read(self.grid, level)[0][self._nearest]
        if (missing := np.isnan(values) & ~self.masked).any():
            name = self.grid.overlaps(slice(missing.argmax(), missing.argmax() + 1))[0][0]
            own = missing[self.grid.rows[name]]
            raise InputError(
                f"{path}: '{name}' is NaN, infinite, missing or outside its valid range at "
                f"{own.sum():,} of {own.size:,} points."
            )
        return values

    def mean(self, members: Sequence[Member]) -> np.ndarray:
        """The mean of `members`, (rows,), with a missing code wherever any of them has one."""
        codes = {v.name: np.nan if v.missing is None else v.missing for v in self._described}
        code, total = self.grid.per_row(codes), np.zeros(self.grid.size)
        for member in members:
            values = self.read(member.path, member.levels(LAST))
            total += np.where(np.isclose(values, code, 1e-6, 0), np.nan, values)
        return np.where(np.isnan(total), code, total / len(members))

    def write(self, file: MemberFile, values: np.ndarray) -> None:
        """Store (rows,) `values` as the last level of `file`."""
        file.write(self.grid, np.where(self.masked, np.nan, values)[None], LAST)
        for name, count in file.clipped.items():
            if count:
                own = values[self.grid.rows[name]]
                raise OutOfRange(
                    f"'{name}' runs from {own.min():.6g} to {own.max():.6g}, and its type, packing "
                    f"or valid range in {file.path.name} cannot hold {count:,} of those values. "
                    "Store it as floats, or bound it with model.lower and model.upper."
                )

    def variables(self, *, written: bool) -> list[Variable]:
        """The variables. If `written`, they keep their valid range, and their sea has weight."""
        result, weight = [], float(written)
        for name, variable in zip(self.grid.variables, self._described, strict=True):
            mask = self.masked[self.grid.rows[name]].reshape(variable.shape)
            own = replace(variable, weight=weight, diagnostic=not written)
            own = replace(own, weight=weight * ~mask, mask=~mask) if mask.any() else own
            low, high = self._bounds[name]
            lower, upper = np.maximum(low, own.lower), np.minimum(high, own.upper)
            result.append(replace(own, lower=lower, upper=upper) if written else own)
        return result


def bounded(
    variables: list[Variable], lower: Mapping[str, float], upper: Mapping[str, float]
) -> list[Variable]:
    """`variables`, held as well to the bounds that are given for them by name."""
    known = Grid(variables).variables
    for key, bounds in (("lower", lower), ("upper", upper)):
        for name in bounds:
            if name not in known:
                raise InputError(f"model.{key}.{name}: no such variable. {suggest(name, known)}")
    return [
        replace(
            own,
            lower=np.maximum(lower.get(name, -np.inf), own.lower),
            upper=np.minimum(upper.get(name, np.inf), own.upper),
        )
        for name, own in known.items()
    ]
