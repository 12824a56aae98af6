"""The named columns of a delimited file, before they are given any meaning."""

import io
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.shares import Indivisible, anywhere, counted, pooled, recoded
from hpc_e4dvar.formats.text.captions import caption
from hpc_e4dvar.formats.text.dialect import MAX_COLUMNS, WHITESPACE, excerpt, find_rows
from hpc_e4dvar.formats.text.notes import Note, read_notes
from hpc_e4dvar.formats.text.publishers import recognise
from hpc_e4dvar.formats.text.publishers.form import Form
from hpc_e4dvar.formats.text.statements import missing_codes, remarks, split_legend
from hpc_e4dvar.grid.units import Conversion, conversion

MISSING = (
    *("", "NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "None"),
    *("#N/A", "#DIV/0!", "#VALUE!", "#NUM!"),
)
_MISSING_IN_ANY_CASE = {word.lower() for word in MISSING} | {"-nan", "+nan"}

# Before 3.1, pandas rounds decimals correctly only on request; from then on the request warns.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def is_missing(cell: str) -> bool:
    """Whether a trimmed cell stands for a missing entry."""
    return cell.lower() in _MISSING_IN_ANY_CASE


@dataclass(frozen=True)
class Column:
    """A column's distinct `cells`, trimmed, in order of appearance; row i holds cells[codes[i]]."""

    source: str
    name: str
    cells: list[str]
    codes: np.ndarray
    line: np.ndarray

    def line_of(self, cell: int) -> int:
        """The first line that holds cells[cell]."""
        return int(self.line[np.argmax(self.codes == cell)])

    def error(self, cell: int, fault: str) -> InputError:
        """An error about cells[cell], whose text begins the sentence that `fault` ends."""
        return InputError(
            f"{self.source}, line {self.line_of(cell)}, column '{self.name}': "
            f"{excerpt(self.cells[cell])} {fault}"
        )


def combine(
    columns: Sequence[Column], own: bool = False
) -> tuple[list[tuple[str, ...]], np.ndarray]:
    """The distinct rows of `columns`, and the position among them of each row.

    They are those of the whole file, unless the columns have only a share's `own` cells.
    """
    combined: list[tuple[str, ...]] = [(cell,) for cell in columns[0].cells]
    codes = columns[0].codes
    for column in columns[1:]:
        count = len(column.cells)
        codes, distinct = pd.factorize(codes.astype(np.int64) * count + column.codes)
        if not own:
            codes, distinct = recoded(codes, distinct)
        pairs = (divmod(code, count) for code in distinct.tolist())
        combined = [(*combined[row], column.cells[cell]) for row, cell in pairs]
    return combined, codes


def agreed(*statements: str | None) -> str:
    """The first statement, or one that cannot be converted if another contradicts it."""
    first, *others = [own for own in statements if own] or [""]
    unlike = [
        own for own in dict.fromkeys(others) if conversion(own, first) not in (None, Conversion())
    ]
    return "' and in '".join([first, *unlike])


def _rows_of(form: Form, piece: str | None) -> tuple[str, int, int]:
    """The text that holds the rows, and the offset and the line at which they begin."""
    first = form.header.line + form.header.lines
    if piece is None:
        return form.text, form.header.end, first
    if not form.is_plain:
        raise Indivisible
    start, line = 0, 1 + counted(piece.count("\n"))[0]
    for _ in range(line, first):
        start = piece.find("\n", start) + 1 or len(piece)
    return piece, start, max(line, first)


class Sheet:
    """A delimited file whose header holds some of the `expected` names, given in lower case.

    `names` leaves out unnamed columns, and `line` is each row's line in the file. `units` is
    what a row of units, a heading or a comment states for each column. `notes` are the
    comments. The `missing` words count as empty cells, and the `codes` as missing values.
    `warnings` gathers what is not used, or in doubt.

    With a `piece`, as `read_piece` gives it, `text` is only the file's head, and the rows are those
    of the piece. All else is still that of the whole file, which has `count` rows.
    """

    def __init__(
        self,
        source: str,
        text: str,
        expected: Collection[str],
        missing: Iterable[float | str],
        piece: str | None = None,
    ) -> None:
        if not text.endswith("\n"):
            text += "\n"
        self.source = source
        self.form = form = recognise(source, text, expected)
        self.header = header = form.header
        if not header.names:
            raise self.error("the header names no columns. Check its quotes.")
        if len(header.names) > MAX_COLUMNS:
            raise self.error(
                f"the header has {len(header.names):,} columns, and the limit is "
                f"{MAX_COLUMNS:,}. Check that each row is on a line of its own."
            )
        self._missing = {w.strip() for w in (*missing, *form.missing) if isinstance(w, str)}
        self.names = [name for name in header.names if name]
        text, start, first = _rows_of(form, piece)
        text, legend = split_legend(text, start, header)
        self._body, self.line, comments = find_rows(source, text, start, first, header, expected)
        if piece is not None and not self._body:
            raise Indivisible
        self._before, self.count = counted(len(self.line))
        rows = self._before + np.searchsorted(self.line, [number for number, _ in comments])
        below = [(*own, row) for own, row in zip(comments, rows.tolist(), strict=True)]
        above = remarks(form.text, header) + [(0, line) for line in legend]
        self.notes = read_notes(above, list(chain(*pooled(below))), self.count, header)
        self.codes = missing_codes([note.text for note in self.notes])
        self._about: dict[str, list[Note]] = {}
        for note in self.notes:
            if note.value:
                self._about.setdefault(note.subject, []).append(note)
        self._headed = {
            name: (form.units.get(name, ""), caption(written)[1])
            for name, written in zip(header.names, header.written, strict=True)
        }
        self.units = {name: self.units_of(name) for name in self.names}
        if form.lines is not None:
            self.line = form.lines[self.line]
        form.text = ""
        self.warnings: list[str] = []
        self._read: set[str] = set()

    def units_of(self, subject: str, at_first: bool = False) -> str:
        """The units of a column or of all values (""), throughout or `at_first`."""
        row, heading = self._headed.get(subject, ("", "")) if subject else ("", "")
        notes = [note for note in reversed(self.about(subject)) if not (at_first and note.row)]
        return agreed(row, *(note.value for note in notes), heading)

    def about(self, subject: str) -> list[Note]:
        """The comments that state the units of a column, of all values (""), or the ZONE."""
        return self._about.get(subject, [])

    def sections(self, subject: str) -> Column | None:
        """What holds for each row, if comments between the rows speak of `subject`."""
        notes = self.about(subject)
        if not any(note.row for note in notes):
            return None
        first = self.units_of(subject, at_first=True)
        from_row = {0: first} | {note.row: note.value for note in notes if note.row}
        kinds, cells = pd.factorize(np.array(list(from_row.values()), dtype=object))
        edges = (np.array([*from_row, self.count]) - self._before).clip(0, len(self.line))
        codes = np.repeat(kinds, np.diff(edges))
        return Column(self.source, f"# {subject or 'units'}", list(cells), codes, self.line)

    def written(self, name: str) -> str:
        """The heading of the column `name`, as the file has it."""
        return self.header.written[self.header.names.index(name)]

    def unread(self) -> list[str]:
        """The columns of which nothing has asked for more than a sample."""
        return [name for name in dict.fromkeys(self.names) if name not in self._read]

    def warn(self, text: str, line: int = 0) -> None:
        """Add a warning about a `line`, or else the header."""
        warning = f"{self.source}, line {line or self.header.line}: {text}"
        if warning not in self.warnings:
            self.warnings.append(warning)

    def error(self, fault: str) -> InputError:
        """An error about the header."""
        return InputError(f"{self.source}, line {self.header.line}: {fault}")

    def refuse_repeated(self, names: Iterable[str | None]) -> None:
        """Raise if the header has one of `names` twice."""
        for name in filter(None, names):
            if self.names.count(name) > 1:
                raise self.error(f"the column '{name}' is repeated. Remove or rename all but one.")

    def may_hold(self, character: str) -> bool:
        """False if no cell can have `character` in it."""
        sign = b'"' if character == self.header.delimiter else character.encode()
        return anywhere(sign in self._body)

    def text(
        self,
        names: Sequence[str],
        rows: int | None = None,
        verbatim: Sequence[str] = (),
        own: bool = False,
    ) -> dict[str, Column]:
        """The columns `names` as text, in full or for the file's first `rows`.

        The columns that are `verbatim` keep the words for missing entries. The cells are those of
        the whole file. Where they may be many, ask for this share's `own`, and pool what they show.
        """
        columns, rows = {}, rows and max(rows - self._before, 0)
        for name, cells in self._parse(names, dtype=object, na_filter=False, nrows=rows).items():
            codes, distinct = pd.factorize(cells.to_numpy())
            if not own:
                codes, distinct = recoded(codes, distinct)
            trimmed = [cell.strip() for cell in distinct]
            if self._missing and name not in verbatim:
                trimmed = ["" if cell in self._missing else cell for cell in trimmed]
            columns[name] = Column(self.source, name, trimmed, codes, self.line)
        return columns

    def plain_numbers(self, names: Sequence[str], decimal: str) -> dict[str, np.ndarray]:
        """Those of the columns `names` that pandas can read as numbers unaided, as floats."""
        words = [word for word in self._missing if not any(map(str.isdigit, word))]
        options = {"na_values": [*MISSING, *words], "keep_default_na": False, **_EXACT}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            try:
                columns = self._parse(names, decimal=decimal, **options)
            except OverflowError:
                columns = {}
        plain = pooled([name for name, cells in columns.items() if cells.dtype.kind in "iuf"])
        return {
            name: cells.to_numpy(dtype=float)
            for name, cells in columns.items()
            if all(name in own for own in plain)
        }

    def _parse(self, names: Sequence[str], **options: Any) -> dict[str, pd.Series]:
        if options.get("nrows") is None:
            self._read.update(names)
        positions = {name: self.header.names.index(name) for name in names}
        if not names or not self._body or options.get("nrows") == 0:
            return {name: pd.Series([], dtype=object) for name in names}
        frame = pd.read_csv(
            io.BytesIO(self._body),
            sep=r"\s+" if self.header.delimiter == WHITESPACE else self.header.delimiter,
            header=None,
            names=range(len(self.header.names)),
            usecols=list(positions.values()),
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            engine="c",
            **options,
        )
        return {name: frame[position] for name, position in positions.items()}
