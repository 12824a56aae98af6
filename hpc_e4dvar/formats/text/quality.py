"""The columns of a table that hold quality flags, and what becomes of the flagged values."""

import re

import numpy as np

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.formats.flags import is_flag_name, verdict
from hpc_e4dvar.formats.headings import Headings
from hpc_e4dvar.formats.table import Fate, Table
from hpc_e4dvar.formats.text.captions import unbracketed, words_of
from hpc_e4dvar.formats.text.dialect import excerpt
from hpc_e4dvar.formats.text.sheet import Column, Sheet, is_missing
from hpc_e4dvar.grid.names import find, fold, listing

_QARTOD = ("qc_agg", "qartod", "qartod_flag", "qartod_rollup_qc", "qc_qartod")
_FLAG_NAMES = (*_QARTOD, "flag", "qc", "qc_flag", "q_flag", "quality_flag", "quality")
#: Those of the US Integrated Ocean Observing System's real-time quality control.
_QARTOD_MEANINGS = {"1": "pass", "2": "unchecked", "3": "suspect", "4": "fail", "9": "missing"}


def sheet_flags(
    sheet: Sheet, headings: Headings, table: Table, reading: Reading
) -> tuple[np.ndarray | None, list[str] | None]:
    """Each value's flag, and those of them that the publisher defines as good.

    Flags that no key or publisher speaks for are applied to `table` if they explain themselves.
    """
    form, chosen = sheet.form, headings.roles.get("flag")
    names = [chosen or form.flags.get(value) for value in headings.values]
    free = [name for name in sheet.names if name not in headings.values]
    shared = next(filter(None, (find(name, free) for name in _FLAG_NAMES)), None)
    count = len(sheet.line)
    found = {
        position: name
        for position, value in enumerate(headings.values)
        if not names[position] and (name := headings.beside(value, *_FLAG_NAMES, "cd") or shared)
    }
    columns = sheet.text(list(dict.fromkeys(found.values())))
    for position, name in found.items():
        column = columns[name]
        are_numbers = all(re.fullmatch(r"[-\d.,]+", c) or is_missing(c) for c in column.cells)
        if reading.accept_flags or (reading.max_flag is not None and are_numbers):
            names[position] = name
        else:
            fate = table.fate[position * count : (position + 1) * count]
            fate[_plainly_bad(sheet, column)] = Fate.FLAGGED_BY_SOURCE
    if not any(names):
        return None, None
    columns = sheet.text(list(filter(None, names)), verbatim=list(form.flags.values()))
    unflagged = str((reading.accept_flags or [""])[0])
    parts, marks = [], {""}
    for name in names:
        if name is None:
            parts.append(np.full(count, unflagged, dtype=object))
            continue
        cells = ["" if is_missing(cell) else cell for cell in columns[name].cells]
        if form.flag_part and name in form.flags.values():
            cells = [own[1] if (own := re.match(form.flag_part, cell)) else "" for cell in cells]
        marks.update(cells)
        parts.append(np.array(cells, dtype=object)[columns[name].codes])
    if form.good is None or chosen not in (None, *form.flags.values()):
        return np.concatenate(parts), None
    return np.concatenate(parts), [mark for mark in marks if re.fullmatch(form.good, mark)]


def warn_of_flags(sheet: Sheet, headings: Headings) -> None:
    """Name the unread columns that seem to flag the values, unless all that they say is good."""
    if sheet.form.flags or "flag" in headings.roles:
        return
    unread = sheet.unread()
    likely = [
        name
        for name, column in sheet.text(unread, rows=1000).items()
        if is_flag_name(" ".join(words_of(sheet.written(name))))
        or any(verdict(cell) is False for cell in column.cells)
    ]
    others = [fold(unbracketed(name)) for name in set(unread).difference(likely)]
    own = tuple(fold(unbracketed(name)) for name in headings.values)
    names = [
        name
        for name in likely
        if fold(name).startswith(own) or not fold(name).startswith(tuple(filter(None, others)))
    ]
    for column in sheet.text(names).values():
        _warn(sheet, column, [cell for cell in column.cells if verdict(cell) is not True])


def _plainly_bad(sheet: Sheet, column: Column) -> np.ndarray:
    """The rows whose flags say that they are bad. Flags that say nothing plain are warned of."""
    words = column.cells
    if fold(column.name).endswith(tuple(map(fold, _QARTOD))):
        words = [_QARTOD_MEANINGS.get(re.sub(r"[.,]0*$", "", cell), cell) for cell in words]
    verdicts = [verdict(word) for word in words]
    _warn(sheet, column, [c for c, own in zip(column.cells, verdicts, strict=True) if own is None])
    return np.array([own is False for own in verdicts], dtype=bool)[column.codes]


def _warn(sheet: Sheet, column: Column, flags: list[str]) -> None:
    flags = [excerpt(flag) for flag in flags if not is_missing(flag)]
    # Zeros throughout mark nothing, unless they say that nothing is valid.
    are_zeros = all(is_missing(cell) or not cell.strip("0.,") for cell in column.cells)
    if flags and (not are_zeros or re.search("valid|good", column.name)):
        sheet.warn(
            f"the column '{column.name}' seems to hold quality flags, and values with the flags "
            f"{listing(flags)} are used all the same. To choose, list the good ones in "
            "observations.accept_flags, and name the column in observations.columns.flag."
        )
