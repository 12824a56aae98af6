"""What every study leaves: CSV tables, and a study.json that says how to show them."""

import csv
import io
import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hpc_e4dvar.disk.files import FORMAT_VERSION, write_text
from hpc_e4dvar.errors import InputError


@dataclass
class Table:
    """Rows that go to `<name>.csv`. A page leaves out those that are not `shown`."""

    name: str
    title: str
    rows: list[dict[str, Any]]
    caption: str = ""
    shown: bool = True


@dataclass
class Figure:
    """Columns of `table`, drawn as `<name>.png`.

    "lines" and "bars" plot each of `y` against `x`, once for each value of `group`. `errors`
    names an error column for each of `y`. "stacked" piles up the `y`. "maps" draws a panel for
    each value of `group`, in which column `y[1]` is the colour at (`x`, `y[0]`).
    """

    name: str
    title: str
    table: str
    x: str
    y: list[str]
    kind: Literal["lines", "bars", "stacked", "maps"] = "lines"
    errors: list[str] = field(default_factory=list)
    group: str | None = None
    x_label: str = ""
    y_label: str = ""
    log_x: bool = False
    log_y: bool = False
    caption: str = ""


@dataclass
class Study:
    """A sweep, a reproduction or a scaling study. `notes` are paragraphs of plain text."""

    title: str
    notes: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)


def write_study(folder: Path, study: Study) -> None:
    """Store the tables, and then study.json."""
    contents = _plain(asdict(study))
    for table in contents["tables"]:
        write_text(folder / f"{table['name']}.csv", _csv(table["rows"]))
    text = json.dumps({"format_version": FORMAT_VERSION} | contents, allow_nan=False)
    write_text(folder / "study.json", text + "\n")


def read_study(folder: Path) -> Study:
    """What `write_study` stored."""
    path = folder / "study.json"
    try:
        keys = json.loads(path.read_text(encoding="utf-8"))
        if keys["format_version"] > FORMAT_VERSION:
            raise ValueError("a later release wrote it, so upgrade hpc_e4dvar")
        tables = [Table(**table) for table in keys["tables"]]
        figures = [Figure(**figure) for figure in keys["figures"]]
        return Study(keys["title"], keys["notes"], tables, figures)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read: {error}.") from None


def columns(rows: list[dict[str, Any]]) -> list[str]:
    """The names in `rows`, in order of first appearance."""
    return list(dict.fromkeys(name for row in rows for name in row))


def cell_text(value: Any) -> str:
    """A value for a person to read."""
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def table_text(table: Table) -> str:
    """`table` in aligned columns, for a terminal."""
    names = columns(table.rows)
    lines = [names, *([cell_text(row.get(n)) for n in names] for row in _plain(table.rows))]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligned = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    return "\n".join([table.title, *aligned])


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _csv(rows: list[dict[str, Any]]) -> str:
    names, text = columns(rows), io.StringIO()
    lines: list[list[Any]] = [names, *([row.get(name) for name in names] for row in rows)]
    csv.writer(text).writerows([_inert(cell) for cell in line] for line in lines)
    return text.getvalue()


def _inert(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    risky = isinstance(cell, str) and (cell.lstrip() or " ")[0] in "=+-@"
    return f"'{cell}" if risky else cell
