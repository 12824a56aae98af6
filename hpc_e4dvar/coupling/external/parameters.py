"""An external program's parameters: fields in its files, and single numbers in its placeholders."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from hpc_e4dvar.config.fields import FILE_KEYS
from hpc_e4dvar.coupling.external.names import PLACEHOLDERS
from hpc_e4dvar.coupling.external.overlaps import refuse_overlaps
from hpc_e4dvar.coupling.external.program import Program
from hpc_e4dvar.coupling.external.state import Values
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.fields import Fields
from hpc_e4dvar.grid.translation import transformed, untransformed
from hpc_e4dvar.grid.variables import Variable

_OF_FILES = (*FILE_KEYS, "path", "shape")


def constants(fields: Fields, listed: Collection[str], words: Collection[str]) -> dict[str, float]:
    """The fields with a `value`. Each must be among the placeholder `words`, and not `listed`."""
    found = {name: keys for name, keys in fields.sections.items() if keys.value is not None}
    for name, keys in found.items():
        other = next((key for key in _OF_FILES if getattr(keys, key) is not None), None)
        for fault, cause in (
            (name in PLACEHOLDERS, f"{{{name}}} is the driver's own placeholder. Rename the field"),
            (name in listed, "a variable or diagnostic has its values in files. Remove the key"),
            (other, f"a single number goes into a placeholder, so has no {other}. Keep one key"),
            (
                name not in words,
                f"the program would never get it. Write {{{name}}} in model.command, or in a file "
                "that model.substitute lists",
            ),
        ):
            if fault:
                raise InputError(f"fields.{name}.value: {cause}.")
    return {name: float(keys.value or 0) for name, keys in found.items()}


class Parameters:
    """Those of `program` that are estimated."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._known: dict[str, tuple[Variable, np.ndarray]] = {}

    def add(self, name: str) -> tuple[Variable, np.ndarray]:
        """The parameter `name`, with its first guess."""
        if name not in self._known:
            self._known[name] = self._describe(name)
        return self._known[name]

    def _describe(self, name: str) -> tuple[Variable, np.ndarray]:
        program, fields = self._program, self._program.fields
        if name in program.constants:
            (variable,) = fields.describe([Variable(name)], parameters=True)
            return variable, np.array(program.constants[name])
        try:
            first = program.placeholders(0, 1, "free")
            (exchange,) = program.files.inputs([name], "parameters.estimate", first)
            exchange.describe(fields, parameters=True)
        except InputError as error:
            fix = f" Give it a `value` or an `input` in [fields.{name}]."
            raise InputError(f"{error}{fix * (not fields.keys(name).input)}") from None
        program.parameters.append(exchange)
        refuse_overlaps((e.holder, e.example) for e in (*program.state, *program.parameters))
        # Its rows have no holes, so a masked value is estimated like any other, but never written.
        variable = replace(exchange.fields[name].variable(written=True), missing=None)
        return variable, exchange.first()[name].reshape(variable.shape)

    def given(self, decoded: Mapping[str, np.ndarray]) -> tuple[Values, dict[str, float]]:
        """The fields and the single numbers for a run with these `decoded` values, if any."""
        values = {}
        for name, (variable, first) in self._known.items():
            own, first = decoded.get(name, first).ravel(), first.ravel()
            # A transform and its reverse change the last bits, even of a run that is left alone.
            alone = own == untransformed(variable, transformed(variable, first))
            values[name] = np.where(alone, first, own)
        numbers = [name for name in values if name in self._program.constants]
        return values, {name: float(values[name][0]) for name in numbers}
