"""Reading a delimited table that has one observation to a row."""

import difflib
import re
from pathlib import Path
from typing import Literal

import numpy as np

from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.observations.dates import read_times
from hpc_e4dvar.observations.numerals import read_numbers
from hpc_e4dvar.observations.sheet import MISSING, Column, Sheet, is_missing
from hpc_e4dvar.observations.table import Fate, Table

COLUMNS = ("step", "time", "index", "variable", "value", "error", "withheld")

# Text in one of these is a mistake to report. In any other column it marks a label to ignore.
_USUAL_AXES = ("x", "y", "z", "lat", "latitude", "lon", "longitude", "depth", "height", "pressure")
_TRUE = ("true", "t", "yes", "y", "1")
_FALSE = ("false", "f", "no", "n", "0")
_MAX_NAME_LENGTH = 256


def read_table(
    path: Path,
    *,
    error: float | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Table:
    """Read the observations in `path`. The keywords are the keys of `[observations]`.

    `error` serves a table that has no such column. `step` and `index` come back as whole
    floats, so that they can be NaN, and a missing `variable` as "". Of `step` and `time`,
    `step` is used if both are there.
    """
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f'observations.date_order is {date_order!r}. Use "dmy" or "mdy".')
    if decimal not in (None, ".", ","):
        raise InputError(f'observations.decimal is {decimal!r}. Use "." or ",".')
    sheet = Sheet(path, COLUMNS, encoding)
    names = sheet.names
    others = [name for name in names if name not in COLUMNS]
    _check_names(sheet, others, has_default_error=error is not None)

    required = [name for name in ("value", "error", "step", "index") if name in names]
    if "index" not in names:
        required += [name for name in others if name in _USUAL_AXES]
    optional = [name for name in others if name not in required and names.count(name) == 1]
    numbers = read_numbers(sheet, required, optional, decimal)
    coords = {name: numbers[name] for name in others if name in numbers}
    if not coords and "index" not in names and "variable" not in names:
        raise _no_column(sheet, "index", others, "or 'variable' and coordinates in its place")
    for name in ("step", "index"):
        if name in numbers:
            _check_whole(sheet, name, numbers[name])

    wanted = ["variable", "withheld"] + ([] if "step" in names else ["time", "date"])
    text = sheet.text([name for name in wanted if name in names])
    fate = np.full(len(sheet.line), Fate.ASSIMILATED, dtype=np.int8)
    if "withheld" in text:
        fate[_flags(text["withheld"])] = Fate.WITHHELD
    return Table(
        source=sheet.source,
        line=sheet.line,
        value=numbers["value"],
        error=numbers["error"] if "error" in names else np.full(len(fate), error, dtype=float),
        fate=fate,
        step=numbers.get("step"),
        time=read_times(_with_dates(text), date_order) if "time" in text else None,
        index=numbers.get("index"),
        variable=_variables(text["variable"]) if "variable" in text else None,
        coords=coords,
    )


def _check_names(sheet: Sheet, others: list[str], has_default_error: bool) -> None:
    names = sheet.names
    for name in names:
        if names.count(name) > 1 and (name in COLUMNS or "index" not in names):
            raise sheet.error(f"the column '{name}' is repeated. Remove or rename all but one.")
    if "value" not in names:
        raise _no_column(sheet, "value", others, "holding what was observed")
    if "step" not in names and "time" not in names:
        if {"date", "datetime", "timestamp"}.intersection(others) or _nearest("time", others):
            raise _no_column(sheet, "time", others, "or 'step' in its place")
        raise _no_column(sheet, "step", others, "or 'time' in its place")
    if "error" not in names and not has_default_error:
        raise _no_column(sheet, "error", others, "a standard deviation, or set observations.error")
    # A slip in the name of an optional column would otherwise change the analysis unseen.
    for name in ("index", "variable", "error", "withheld"):
        if name not in names and (slip := _nearest(name, others, cutoff=0.85)):
            raise sheet.error(
                f"the column '{slip}' is unknown. {suggest(slip, [name])} "
                "If not, give it a name less like that."
            )


def _nearest(name: str, names: list[str], cutoff: float = 0.6) -> str | None:
    return next(iter(difflib.get_close_matches(name, names, 1, cutoff)), None)


def _no_column(sheet: Sheet, name: str, others: list[str], detail: str) -> InputError:
    nearest = _nearest(name, others) or next((other for other in others if name in other), None)
    if nearest:
        fix = f"Rename '{nearest}' to '{name}' if that is meant. Otherwise add it"
    else:
        fix = "Add it"
    found = ", ".join(sheet.names[:12]) + (", ..." if len(sheet.names) > 12 else "")
    return sheet.error(f"there is no column '{name}' among {found}. {fix}, {detail}.")


def _check_whole(sheet: Sheet, name: str, values: np.ndarray) -> None:
    fractional = np.flatnonzero(values > np.floor(values))
    if len(fractional):
        column = sheet.text([name])[name]
        instead = "a 'time' column" if name == "step" else "coordinates"
        raise column.error(
            column.codes[fractional[0]], f"is not a whole number. Round it, or use {instead}."
        )


def _flags(column: Column) -> np.ndarray:
    flags = np.zeros(len(column.cells), dtype=bool)
    for position, cell in enumerate(column.cells):
        word = re.sub(r"(?<=^[01])[.,]0*$", "", cell.lower())
        if word not in _TRUE + _FALSE and not is_missing(cell):
            raise column.error(position, "is not true or false. Write true/false, yes/no or 1/0.")
        flags[position] = word in _TRUE
    return flags[column.codes]


def _variables(column: Column) -> np.ndarray:
    for position, cell in enumerate(column.cells):
        if len(cell) > _MAX_NAME_LENGTH:
            raise column.error(position, "is too long for a variable's name. Check its quotes.")
    # Letter case counts here, so that sodium can be called Na.
    names = ["" if cell in MISSING else cell for cell in column.cells]
    return np.array(names, dtype=str)[column.codes]


def _with_dates(text: dict[str, Column]) -> Column:
    """The `time` column, joined to the `date` column if it holds only times of day."""
    time, date = text["time"], text.get("date")
    if date is None or not all(is_missing(c) or re.match(r"\d\d?:", c) for c in time.cells):
        return time
    count = len(time.cells)
    distinct, codes = np.unique(date.codes * count + time.codes, return_inverse=True)
    pairs = [(date.cells[code // count], time.cells[code % count]) for code in distinct]
    cells = ["" if any(map(is_missing, pair)) else " ".join(pair) for pair in pairs]
    return Column(time.source, time.name, cells, codes, time.line)
