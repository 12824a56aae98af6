"""A field as one column of a delimited table with a header."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpc_e4dvar.disk.advice import NotStored
from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.formats.arrays.lines import Lines
from hpc_e4dvar.formats.arrays.store import ALL, Store
from hpc_e4dvar.formats.text.decoding import read_text
from hpc_e4dvar.grid.names import find
from hpc_e4dvar.grid.variables import Variable

if TYPE_CHECKING:
    from hpc_e4dvar.formats.text.sheet import Sheet


def read_column(path: Path, name: str) -> tuple["Sheet", str, np.ndarray]:
    """The table `path`, what it calls the column `name`, and that column's (rows,) numbers."""
    from hpc_e4dvar.formats.text.numerals import read_numbers
    from hpc_e4dvar.formats.text.sheet import Sheet  # pandas is slow to import

    sheet = Sheet(str(path), read_text(path), [name.lower()], ())
    if (found := find(name, sheet.names)) is None:
        raise InputError(f"{path} has no column '{name}'. {suggest(name, sheet.names)}")
    sheet.refuse_repeated([found])
    return sheet, found, read_numbers(sheet, [found], [], None)[found]


class TableStore(Store):
    """The column `path`, with a row for each value. With `shape`, records follow one another."""

    KEYS = ("path", "shape", "record")

    def describe(self, path: Path) -> Variable:
        sheet, column, values = read_column(path, self.inside)
        variable = self._variable([max(1, len(values))], units=sheet.units.get(column, ""))
        self._count(path, len(values), variable.size, "rows")
        return variable

    def read(self, path: Path, variable: Variable, records: slice = ALL) -> np.ndarray:
        values = read_column(path, self.inside)[2]
        values = self._records(path, values, variable)[records]
        return np.where(np.isfinite(values), values, np.nan)

    def _records(self, path: Path, column: np.ndarray, variable: Variable) -> np.ndarray:
        count = self._count(path, len(column), variable.size, "rows")
        return column.reshape(count, -1)[self._chosen(path, count)]

    def write(self, path: Path, variable: Variable, values: np.ndarray) -> None:
        self._refuse_beyond(path, int(np.isinf(values).sum()), values)
        sheet, column, old = read_column(path, self.inside)
        new = old.copy()
        np.copyto(self._records(path, new, variable)[-1], values, where=~np.isnan(values))
        file, position = Lines(path), sheet.header.names.index(column)
        before, cells = list(file.lines), _cells(sheet.header.delimiter)
        rows = [list(cells.finditer(file.lines[line - 1])) for line in sheet.line]
        has_commas = any(re.fullmatch(r"[-+]?\d*,\d+([eE].*)?", _bare(c)) for r in rows for c in r)
        for row in np.flatnonzero((new != old) & ~np.isnan(new)):
            if position < len(rows[row]):
                cell = rows[row][position]
                text = _spelt(new[row], has_commas, cell[1].startswith('"'))
                line = cell.string
                file.lines[sheet.line[row] - 1] = line[: cell.start(1)] + text + line[cell.end(1) :]
        file.store()
        if not self._holds(path, new):
            file.lines = before
            file.store()
            raise NotStored(
                f"the column '{column}' does not read back as it was written. Save {path.name} as "
                "plain CSV, with every cell of a row on one line."
            )

    def _holds(self, path: Path, values: np.ndarray) -> bool:
        try:
            return np.array_equal(read_column(path, self.inside)[2], values, equal_nan=True)
        except InputError:
            return False


def _cells(delimiter: str) -> re.Pattern[str]:
    """A pattern whose first group is a cell, without the spaces around it."""
    from hpc_e4dvar.formats.text.dialect import WHITESPACE

    quoted, mark = r'"(?:[^"]|"")*"', re.escape(delimiter)
    if delimiter == WHITESPACE:
        return re.compile(rf"({quoted}|\S+)")
    return re.compile(rf"(?:^|(?<={mark})) *({quoted}|[^{mark}]*?) *(?={mark}|$)")


def _bare(cell: re.Match[str]) -> str:
    return cell[1].strip('"')


def _spelt(value: float, comma: bool, quoted: bool) -> str:
    """`value` in full. It has never three decimals alone, which could be a group of thousands."""
    text = re.sub(r"\.\d{3}$", r"\g<0>0", repr(float(value)))
    text = text.replace(".", ",") if comma else text
    return f'"{text}"' if quoted else text
