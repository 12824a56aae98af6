"""How parameters and constants reach the model: in its variables, as factors, or in its text."""

from collections.abc import Mapping, Sequence

import numpy as np

from hpc_e4dvar.coupling.bmi.habitat import Numbers
from hpc_e4dvar.coupling.bmi.instance import Values
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.translation import transformed, untransformed
from hpc_e4dvar.grid.variables import Variable


class Settings:
    """The `constants`, and the parameters that are added, which all go by name.

    Those `in_text` are placeholders, and `factors` has the path that each factor multiplies.
    The rest are variables of the model, whose `paths` are given.
    """

    def __init__(
        self,
        constants: Mapping[str, float],
        in_text: Sequence[str],
        factors: Mapping[str, str],
        paths: Mapping[str, str],
    ) -> None:
        self._first = {name: np.array([value], float) for name, value in constants.items()}
        self._in_text, self._factors, self._paths = in_text, factors, dict(paths)
        #: Each first guess as it comes back from its transform, and those that the model has.
        self._rounded: Values = {}
        self._own: set[str] = set()

    def add(self, variable: Variable, path: str, first: np.ndarray) -> None:
        """Take up an estimated parameter."""
        name = variable.name
        if name not in self._first:
            self._own.add(name)
        self._first[name], self._paths[name] = first.reshape(-1), path
        with np.errstate(all="ignore"):
            self._rounded[name] = untransformed(variable, transformed(variable, first.reshape(-1)))

    def _value(self, name: str, given: Values) -> np.ndarray:
        """A value that has not moved keeps the bits of its first guess."""
        if name not in given or given[name].tobytes() == self._rounded[name].tobytes():
            return self._first[name]
        return given[name]

    def numbers(self, given: Values) -> Numbers:
        """The placeholders' numbers, for a run whose parameters are `given`."""
        return {name: float(self._value(name, given)[0]) for name in self._in_text}

    def values(self, given: Values, before: Values) -> tuple[Values, Values]:
        """What to hold and the factors, by path. The first is `before` itself if it is the same."""
        held: Values = {}
        factors: Values = {}
        moved = False
        for name, first in self._first.items():
            value = self._value(name, given)
            if path := self._factors.get(name):
                if value[0] != 1:
                    factors[path] = factors.get(path, 1.0) * value
            elif name not in self._in_text:
                if (path := self._paths[name]) in before and before[
                    path
                ].tobytes() == value.tobytes():
                    held[path] = before[path]
                elif value is not first or name not in self._own or path in before:
                    held[path], moved = value.copy(), True
        return held if moved else before, factors

    def guesses(self) -> Values:
        """The first guess of all that is held, by path."""
        others = {*self._in_text, *self._factors}
        return {self._paths[name]: own for name, own in self._first.items() if name not in others}

    def own(self) -> Values:
        """Those of the guesses that were read from the model."""
        return {self._paths[name]: own for name, own in self._first.items() if name in self._own}

    def keys(self, taken: Mapping[str, str]) -> dict[str, str]:
        """By path, the key that has it set. Raises if it is held twice, or is `taken`."""
        held: dict[str, str] = {}
        for name in [own for own in self._first if own not in {*self._in_text, *self._factors}]:
            key = f"parameters.estimate ('{name}')" if name in self._own else f"fields.{name}.value"
            if other := {**taken, **held}.get(path := self._paths[name]):
                fix = ", or multiply it by a number in model.factors" * ("inputs" in other)
                raise InputError(f"{key}: {other} sets '{path}' too. Keep only one{fix}.")
            held[path] = key
        return {path: f"model.factors.{name}" for name, path in self._factors.items()} | held

    def in_text(self) -> list[str]:
        """The estimated parameters that are placeholders."""
        return [name for name in self._in_text if name in self._rounded]
