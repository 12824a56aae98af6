"""The columns of a long table that say what each row observes, and in which units."""

import numpy as np

from hpc_e4dvar.formats.contents import Label
from hpc_e4dvar.formats.text.sheet import MISSING, Column, combine

_MAX_NAME_LENGTH = 256
_MAX_VARIABLES = 10_000


def read_labels(
    value: Label, variable: Column | None, units: Column | None
) -> tuple[list[Label], np.ndarray]:
    """A label for each pair of `variable` and `units`, and each row's code.

    What they do not say comes from `value`, the label of the column of values.
    """
    columns = [column for column in (variable, units) if column]
    for column in columns:
        if len(column.cells) > _MAX_VARIABLES:
            raise column.error(
                _MAX_VARIABLES,
                f"is beyond the limit of {_MAX_VARIABLES:,} different names. "
                "Check that the header has the columns in the right order.",
            )
        for position, cell in enumerate(column.cells):
            if len(cell) > _MAX_NAME_LENGTH:
                raise column.error(position, "is too long for a name. Check its quotes.")
    rows, codes = combine(columns)
    labels = []
    for row in rows:
        # Letter case counts here, so that sodium can be called Na.
        given = ["" if cell in MISSING else cell for cell in row]
        name = given[0] if variable else value.name
        labels.append(
            Label(name, given[-1] if units else value.units, value.has_error, not variable)
        )
    return labels, codes
