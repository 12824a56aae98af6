"""Random fields for the runs: their correlations, and their size in each variable."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.grid.correlation import Correlation
from hpc_e4dvar.parallel.crew import CREW, Crew
from hpc_e4dvar.parallel.streams import GROUP_VALUES, Purpose, stream

#: A standard deviation for each variable.
Sizes = Mapping[str, float]
#: A rank that holds only some rows of a field draws this many values of it at once.
STRETCH = 1 << 14


class Noise:
    """Fields on the rows of `model`, with correlation `lengths` or else shaped by the model."""

    def __init__(self, model: Model, lengths: float | dict[str, float], seed: int) -> None:
        keys = [f"fields.{n}.correlation" for n, v in model.grid.variables.items() if v.correlation]
        for key in ["ensemble.correlation"] * bool(lengths) + keys if model.correlate else ():
            raise InputError(f"{key}: the model shapes its own noise. Remove the key.")
        self.model, self.seed, self._grid = model, seed, model.augmented
        self._correlation = Correlation(self._grid, lengths)
        self._holding = holding = model.holding
        self._places = {name: holding.within(rows) for name, rows in self._grid.rows.items()}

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
            holding = self._holding
            white[:, : model.size] = holding.assembled(shape(white[:, holding.rows]))
        self._correlation.apply(white, transpose=transpose)

    def whole(self, count: int, purpose: Purpose, *key: int) -> np.ndarray:
        """(count, all rows) fields of unit variance, from the stream of `purpose` and `key`."""
        fields = stream(self.seed, purpose, *key).standard_normal((count, self._grid.size))
        self.correlate(fields)
        return fields

    def draw(self, count: int, purpose: Purpose, *key: int) -> np.ndarray:
        """The rows that this rank holds of the `whole` fields. Every rank of a team calls this."""
        return next(self.draw_each(count, purpose, [key]))

    def draw_each(
        self, count: int, purpose: Purpose, keys: Sequence[tuple[int, ...]]
    ) -> Iterator[np.ndarray]:
        """`draw` for each of `keys`. The ranks of a team share the work."""
        holding = self._holding
        if count > 1 or not holding.spans:  # only small fields share a stream
            yield from (self.whole(count, purpose, *key)[:, holding.numbers] for key in keys)
            return
        for first in range(0, len(keys), CREW):
            batch = keys[first : first + CREW]
            fields = self._crew.assemble([self._stretches(purpose, key) for key in batch])
            for field in fields:
                if shape := self.model.correlate:
                    with holding.team.together():
                        field[:, : holding.count] = shape(field[:, : holding.count])
                yield field

    @cached_property
    def _crew(self) -> Crew:
        spans = [span for rows in self._grid.rows.values() for span in _spans(rows, STRETCH)]
        return Crew(self._holding, spans)

    def _stretches(self, purpose: Purpose, key: tuple[int, ...]) -> Iterator[np.ndarray]:
        """One whole field, on each of the crew's spans in turn."""
        random = stream(self.seed, purpose, *key)
        for name, rows in self._grid.rows.items():
            for span in [rows] if self._correlation.joins(name) else _spans(rows, STRETCH):
                drawn = random.standard_normal((1, span.stop - span.start))
                self._correlation.apply_to(name, drawn)
                yield from (drawn[0, part] for part in _spans(slice(0, drawn.size), STRETCH))

    def scaled(self, fields: np.ndarray, sizes: Sizes) -> np.ndarray:
        """Multiply whole or held `fields` by their `sizes`, in place. One with none becomes 0."""
        places = self._grid.rows if fields.shape[-1] == self._grid.size else self._places
        for name, rows in places.items():
            fields[..., rows] *= sizes.get(name, 0.0)
        return fields


def _spans(rows: slice, length: int) -> list[slice]:
    starts = range(rows.start, rows.stop, length)
    return [slice(first, min(first + length, rows.stop)) for first in starts]
