"""Random fields for the runs: their correlations, and their size in each variable."""

from collections.abc import Mapping

import numpy as np

from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.grid.correlation import Correlation
from hpc_e4dvar.parallel.streams import GROUP_VALUES, Purpose, stream

#: A standard deviation for each variable.
Sizes = Mapping[str, float]


class Noise:
    """Fields on the rows of `model`, with correlation `lengths` or else shaped by the model."""

    def __init__(self, model: Model, lengths: float | dict[str, float], seed: int) -> None:
        keys = [f"fields.{n}.correlation" for n, v in model.grid.variables.items() if v.correlation]
        for key in ["ensemble.correlation"] * bool(lengths) + keys if model.correlate else ():
            raise InputError(f"{key}: the model shapes its own noise. Remove the key.")
        self.model, self.seed, self._grid = model, seed, model.augmented
        self._correlation = Correlation(self._grid, lengths)

    def sizes(self, key: str, given: float | dict[str, float], complete: bool = False) -> Sizes:
        """The noise that `key` gives each variable. The model reads no diagnostic, so they get 0.

        Noise there would only spoil the means and sums that they enter.
        """
        names, stated = self.model.grid.variables, self.stated(key, given, complete)
        for name, size in given.items() if isinstance(given, dict) else ():
            remark = f"{key}.{name}: a diagnostic is never perturbed, as the model never reads it."
            if size and names[name].diagnostic and remark not in self.model.warnings:
                self.model.warnings.append(remark)
        return {name: 0.0 if names[name].diagnostic else size for name, size in stated.items()}

    def stated(self, key: str, given: float | dict[str, float], complete: bool = False) -> Sizes:
        """What `key` gives each variable, or else 0. If `complete`, it omits only diagnostics."""
        names = self.model.grid.variables
        if not isinstance(given, dict):
            return dict.fromkeys(names, given)
        for name in given:
            if name not in names:
                raise InputError(f"{key}.{name}: no such variable. {suggest(name, names)}")
        missing = [name for name, own in names.items() if not (name in given or own.diagnostic)]
        if complete and missing:
            raise InputError(f"{key}: add a value for '{missing[0]}', even if it is 0.")
        return {name: given.get(name, 0.0) for name in names}

    def group(self, members: int) -> int:
        """How many of the `members` are drawn from one stream."""
        return min(max(GROUP_VALUES // self._grid.size, 1), members)

    def correlate(self, white: np.ndarray, *, transpose: bool = False) -> None:
        """Multiply each of (fields, rows) by the correlation's root, in place."""
        model = self.model
        if shape := model.correlate and (model.correlate_adjoint if transpose else model.correlate):
            white[:, : model.size] = shape(white[:, : model.size])
        self._correlation.apply(white, transpose=transpose)

    def draw(self, count: int, purpose: Purpose, *key: int) -> np.ndarray:
        """(count, rows) fields of unit variance, from the stream of this `purpose` and `key`."""
        fields = stream(self.seed, purpose, *key).standard_normal((count, self._grid.size))
        self.correlate(fields)
        return fields

    def scaled(self, fields: np.ndarray, sizes: Sizes) -> np.ndarray:
        """Multiply (..., rows) `fields` by their `sizes`, in place. One with none becomes 0."""
        for name, rows in self._grid.rows.items():
            fields[..., rows] *= sizes.get(name, 0.0)
        return fields
