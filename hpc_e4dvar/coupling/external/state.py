"""Between flat values and some fields of an external program's files."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from hpc_e4dvar.coupling.external.holders import Holder, Netcdf, Pick
from hpc_e4dvar.errors import InputError, ModelFailure, suggest
from hpc_e4dvar.formats.fields import Fields
from hpc_e4dvar.formats.netcdf.packing import Packing
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Variable

#: Flat arrays by the names that the configuration gives the fields.
Values = dict[str, np.ndarray]


class Field:
    """The `described` variable, whose file first held the (size,) values `stored`.

    Values that are `masked` are never read or written. They take the nearest unmasked value, so
    that an observation beside a coast is simulated from the sea alone. Where the variable has a
    `missing` code, its gaps may come and go, and are not masked.
    """

    def __init__(self, described: Variable, stored: np.ndarray, packing: Packing) -> None:
        self.described, self.packing, self._stored = described, packing, stored
        #: Whether a NaN in the file is a gap, and not only its fill value.
        self.nan_is_gap = described.missing is not None and bool(np.isnan(described.missing))
        self.masked = ~np.isfinite(stored) & (described.missing is None)
        if described.mask is not None:
            self.masked |= np.broadcast_to(np.equal(described.mask, 0), described.shape).ravel()

    @cached_property
    def _nearest(self) -> np.ndarray | slice:
        if not self.masked.any():
            return slice(None)
        from scipy.ndimage import distance_transform_edt

        absent = self.masked.reshape(self.described.shape)
        places = distance_transform_edt(absent, return_distances=False, return_indices=True)
        return np.ravel_multi_index(places, absent.shape).ravel()

    def first(self, path: Path) -> np.ndarray:
        """The values that it first held, in the file `path`."""
        if self.masked.all():
            name = self.described.name
            raise InputError(f"{path}: every value of '{name}' is missing. Give it values.")
        return self.shown(self._stored, path)

    @property
    def step(self) -> float:
        """The largest step between the values that its file can store."""
        held = self._stored[~self.masked & np.isfinite(self._stored)]
        held = held[~np.isclose(held, self.described.missing or np.nan, 1e-6, 0)]
        return float(self.packing.steps(held).max(initial=0))

    def shown(self, stored: np.ndarray, path: Path) -> np.ndarray:
        """The (..., size) values that `path` has `stored`, as the state has them."""
        values, code = stored[..., self._nearest], self.described.missing
        if (sound := np.isfinite(values)).all():
            return values
        bad = ~sound
        if code is not None:
            # Where nothing at all is left, the model has blown up or never written the field.
            gaps = bad & (np.isnan(values) | self.nan_is_gap)
            values = np.where(gaps, code, values)
            bad = bad & (~gaps | (bad.all(axis=-1, keepdims=True) & (bad.shape[-1] > 1)))
        if count := (bad & ~self.masked).sum(axis=-1).max():
            name = self.described.name
            raise InputError(
                f"{path}: '{name}' is NaN, infinite, missing or outside its valid range at "
                f"{count:,} of {self.masked.size:,} points."
                + f" If those are gaps, set fields.{name}.missing = nan."
                * bool(count < (~self.masked).sum())
            )
        return values

    def change(self, values: np.ndarray, held: np.ndarray, erases: bool) -> np.ndarray:
        """What to write for the file that has `held` to have `values`: NaN where it has already.

        If its format `erases`, a gap that it must show by its fill value is infinite.
        """
        code, same = self.described.missing, self.masked | (values == held)
        if code is not None and erases and (np.isnan(code) or self.packing.is_code(code)):
            gaps = np.isclose(values, code, 1e-6, 0, equal_nan=True)
            same |= gaps & ~np.isfinite(held)
            values = np.where(gaps, np.inf, values)
        elif code is not None:
            same |= (values == code) & ~np.isfinite(held)
        return np.where(same, np.nan, values) if same.any() else values

    def variable(self, *, written: bool) -> Variable:
        """The variable. If `written`, it keeps its valid range, and its sea has weight."""
        mask, weight = self.masked.reshape(self.described.shape), float(written)
        own = replace(self.described, weight=weight, diagnostic=not written)
        own = replace(own, weight=weight * ~mask, mask=~mask) if mask.any() else own
        low, high = self.packing.bounds
        lower, upper = np.maximum(low, own.lower), np.minimum(high, own.upper)
        return replace(own, lower=lower, upper=upper) if written else own


class Exchange:
    """The fields of a `holder`, which are written to the file `input` and read from `output`.

    Those names have placeholders and wildcards, and "." is the run's folder. The `reader` holds
    them in the output, which may be of another format.
    """

    def __init__(self, holder: Holder, input: str, output: str, example: Path) -> None:
        self.holder, self.input, self.output, self.example = holder, input, output, example
        self.reader = holder
        self.fields: dict[str, Field] = {}

    def describe(self, fields: Fields, *, parameters: bool = False) -> None:
        """Lay the `fields` out as in the `example`."""
        holder, example = self.holder, self.example
        described = holder.describe(example, fields, parameters)
        self.reader.follow(holder)
        parts = holder.names, described, holder.read(example), holder.packings(example)
        for name, variable, (stored,), packing in zip(*parts, strict=True):
            self.fields[name] = field = Field(variable, stored, packing)
            if parameters:  # whose gaps never move
                field.masked |= ~np.isfinite(stored)
                for code in (variable.missing, fields.keys(name).missing):
                    field.masked |= code is not None and np.isclose(stored, code, 1e-6, 0)

    def first(self) -> Values:
        """The values of the example."""
        return {name: field.first(self.example) for name, field in self.fields.items()}

    def read(self, path: Path, pick: Pick | None = None, *, output: bool = False) -> Values:
        """(records, size) for each field in an input or `output`, by default of the last record."""
        stored = (self.reader if output else self.holder).read(path, pick)
        pairs = zip(self.fields.items(), stored, strict=True)
        return {name: field.shown(own, path) for (name, field), own in pairs}

    def whole(self, path: Path, values: Values) -> list[np.ndarray]:
        """Each field's `values`, with what `path` has where they are masked."""
        if not any(own.masked.any() for own in self.fields.values()):
            return [values[name] for name in self.fields]
        pairs = zip(self.fields.items(), self.holder.read(path), strict=True)
        return [np.where(own.masked, held, values[name]) for (name, own), (held,) in pairs]

    def write(self, path: Path, values: Values, seen: Values | None) -> None:
        """Write those `values` that differ from what was `seen` in `path`, or else is there."""
        if seen is None:
            seen = dict(zip(self.fields, (own[0] for own in self.holder.read(path)), strict=True))
        erases = isinstance(self.holder, Netcdf)
        changes = [own.change(values[n], seen[n], erases) for n, own in self.fields.items()]
        self.holder.coarse = {}
        if all(np.isnan(change).all() for change in changes):
            return
        counts = self.holder.write(path, changes)
        for (name, field), count in zip(self.fields.items(), counts, strict=True):
            if count:
                own = values[name][~field.masked & np.isfinite(values[name])]
                raise ModelFailure(
                    f"'{name}' runs from {own.min():.6g} to {own.max():.6g}, and its type, packing "
                    f"or valid range in {path.name} cannot hold {count:,} of those values. "
                    f"Store it as floats, or give it lower and upper in [fields.{name}]."
                )


def bounded(
    variables: Sequence[Variable], lower: Mapping[str, float], upper: Mapping[str, float]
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
