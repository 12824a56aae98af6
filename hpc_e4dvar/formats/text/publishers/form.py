"""A table's form, and the means to describe one."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.text.dialect import (
    DELIMITERS,
    Header,
    excerpt,
    header_at,
)

PREAMBLE = 2**18


@dataclass
class Form:
    """A table's `text` and `header`, and what its publisher defines. Keys are column names.

    `missing` are words, and `codes` numbers, for no value. `roles` are defaults for the key
    `columns`. `flags` gives a column's column of flags, in which `flag_part` finds the flag;
    those that match `good` are accepted. `variable_units` go by the name in the column
    `variable`. The column `station` must not vary unless rows have places. `lines` gives the
    file's line for each line of `text`, where they differ. One that `is_plain` is no publisher's.
    """

    text: str
    header: Header
    units: dict[str, str] = field(default_factory=dict)
    missing: Collection[str] = ()
    codes: dict[str, tuple[float, ...]] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)
    flags: dict[str, str] = field(default_factory=dict)
    flag_part: str = ""
    good: str | None = None
    variable_units: dict[str, str] = field(default_factory=dict)
    zone: str = ""
    station: str = ""
    lines: np.ndarray | None = None
    is_plain: bool = False


def named(text: str, start: int, expected: Collection[str]) -> Header:
    """The header at `start`, with the delimiter that a spreadsheet may have changed."""
    line = text[start : text.index("\n", start)]
    delimiter = next((mark for mark in DELIMITERS if mark in line), ",")
    return header_at(text, start, delimiter, expected)


def past(text: str, header: Header, count: int) -> Header:
    """`header`, extended over `count` more lines."""
    end = header.end
    for _ in range(count):
        end = text.find("\n", end) + 1 or len(text)
    return replace(header, end=end, lines=header.lines + count)


def unwritten(names: str) -> Header:
    """The header of a file that has none."""
    return Header(names.split(","), ",", 1, names, 0, 0, names.split(","))


def bad_row(source: str, number: int, line: str, form: str) -> InputError:
    return InputError(
        f"{source}, line {number}: {excerpt(line)} does not fit {form}. Mend or delete it."
    )
