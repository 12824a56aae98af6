"""What each of a table's values observes, and in which units."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpc_e4dvar.config.sources import Reading, Series
from hpc_e4dvar.formats.contents import Label, series_for, stated_units
from hpc_e4dvar.formats.headings import Headings
from hpc_e4dvar.formats.text.sheet import MISSING, Column, Sheet, agreed, combine
from hpc_e4dvar.grid.names import find
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.units import conversion

_MAX_NAME_LENGTH = 256
_MAX_VARIABLES = 10_000


def sheet_labels(
    sheet: Sheet,
    headings: Headings,
    units: dict[str, str],
    error: np.ndarray,
    reading: Reading,
    grid: Grid,
) -> tuple[list[Label], np.ndarray]:
    """The labels, and the code of each value, column after column.

    Errors with units of their own are converted in `error` to those of their values.
    """
    roles, count = headings.roles, len(sheet.line)
    variable = None if headings.is_wide else roles.get("variable")
    shared = roles.get("units") or find("unit", sheet.names)
    labels: list[Label] = []
    parts = []
    for position, name in enumerate(headings.values):
        errors = headings.error_column(name)
        by_row = headings.beside(name, "units", "unit") or shared
        sections = sheet.sections(name) or (None if sheet.units[name] else sheet.sections(""))
        sections = None if by_row else sections
        later = (note.value for note in sheet.about("") if note.row)
        stated = agreed(units[name], *later) if units[name] else sheet.units_of("")
        if sections:
            stated = "" if sheet.units[name] else units[name]
            if not (stated or sections.cells[0]):
                sheet.warn(
                    f"a comment between the rows gives units for '{name}'. They are not applied "
                    "to the rows above it. If they should be, move it to the top."
                )
        own = [Label(name, stated, errors is not None, not headings.is_wide)]
        codes = np.zeros(count, dtype=np.int32)
        if (wanted := list(filter(None, (variable, by_row)))) or sections:
            cells = sheet.text(wanted, verbatim=wanted)
            row_units = cells.get(by_row or "") or sections
            own, codes = read_labels(own[0], cells.get(variable or ""), row_units)
            defined = sheet.form.variable_units
            own = [replace(one, units=one.units or defined.get(one.name, "")) for one in own]
        if errors:
            rows = error[position * count : (position + 1) * count]
            for given, where in _error_units(sheet, headings, errors, units[errors]):
                factors = np.ones(len(own))
                for code in np.unique(codes[where]):
                    factors[code] = _factor(sheet, errors, given, own[code], reading, grid)
                rows[where] *= factors[codes[where]]
        parts.append(codes + len(labels))
        labels += own
    return labels, np.concatenate(parts)


def _error_units(
    sheet: Sheet, headings: Headings, name: str, stated: str
) -> Iterator[tuple[str, np.ndarray | slice]]:
    """The units that the column of errors `name` has, each with its rows."""
    if by_row := headings.beside(name, "units", "unit"):
        column = sheet.text([by_row], verbatim=[by_row])[by_row]
        for code, cell in enumerate(column.cells):
            if units := stated if cell in MISSING else cell:
                yield units, column.codes == code
    elif stated:
        yield stated, slice(None)


def _factor(
    sheet: Sheet, column: str, given: str, label: Label, reading: Reading, grid: Grid
) -> float:
    """From errors in the units `given` to the units of the values of `label`."""
    series = series_for(label.name, reading) or Series()
    name = find(series.variable or label.name, grid.variables)
    if name is None and label.is_column and len(grid.variables) == 1:
        name = next(iter(grid.variables))
    if given == label.units or isinstance(series.error, float) or not (name or label.is_column):
        return 1.0
    wanted = label.units
    if name and series.scale is None and series.offset is None:
        wanted = series.units or stated_units(name, reading) or wanted or grid.variables[name].units
    if not wanted:
        return 1.0
    if convert := conversion(given, wanted):
        return abs(convert.times) / convert.over
    raise sheet.error(
        f"the errors in '{column}' are in '{given}', and the values of '{label.name}' in "
        f"'{wanted}'. Give a standard deviation in like units, or an error in "
        "observations.variables."
    )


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
            Label(
                name,
                (units and given[-1]) or value.units,
                value.has_error,
                value.is_column and not variable,
                value.error_units,
            )
        )
    return labels, codes
