"""The dialect of delimited text: its delimiter, its header, and which lines hold rows."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.text.captions import short_names

MAX_PREAMBLE_LINES = 1000
MAX_COLUMNS = 10_000
WHITESPACE = " "

DELIMITERS = (",", ";", "\t", "|", WHITESPACE)
_MARKER = r"(?:#(?!N/A|[A-Z/0]+[!?])|%|//|!)"  # a spreadsheet's #N/A or #REF! is no comment
COMMENT = re.compile(rf"[ \t]*{_MARKER}+")
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
RULE = re.compile(r"[-=+:|,;\t ]*")
_NUMBER = re.compile(r"[-+]?[.,]?\d[-+\d.,eE]*")
_CALENDAR = {"year", "month", "day"}
_CLOCK = re.compile(r"\d\d?:\d\d\S*|[AP]M|UTC|GMT")


@dataclass(frozen=True)
class Header:
    """The column `names` (lower case, "" if unnamed) on `line`, which reads `text`.

    It takes up `lines` lines, and `end` is the offset in the file's text of the next.
    `written` are the headings as the file has them, with any units.
    """

    names: list[str]
    delimiter: str
    line: int
    text: str
    end: int
    lines: int = 1
    written: list[str] = field(default_factory=list)


def excerpt(text: str) -> str:
    """`text` in quotes, cut to a length that suits a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def find_header(source: str, text: str, expected: Collection[str]) -> Header:
    """The line that names the columns, known by the `expected` names among them.

    A title or comment may mention the names too, so the search goes on until the first row.
    A comment serves as the header if there is no better one, as numpy.savetxt writes it so.
    """
    delimiters: tuple[str, ...] = DELIMITERS
    best, best_score, best_is_comment = None, 0, False
    plain: list[tuple[int, str]] = []
    for number, (line, end) in enumerate(islice(_lines(text), MAX_PREAMBLE_LINES), 1):
        if declared := _DECLARATION.fullmatch(line):
            if not (declared[1].isascii() and declared[1] != '"'):
                raise InputError(
                    f"{source}, line {number}: {declared[1]!r} cannot be a delimiter. "
                    "Use a comma, semicolon, tab or pipe."
                )
            delimiters = (declared[1],)
            continue
        comment = COMMENT.match(line)
        if not comment and line.strip():
            # A narrow table of dates alone may stand among the titles.
            is_whole = best and best_score > 1 and not _CALENDAR.issuperset(best.names)
            if best and is_whole and _looks_like_row(line, best):
                break
            plain.append((number, line))
        content = line[comment.end() :] if comment else line
        if not any(name in content.lower() for name in expected):
            continue
        options = [_header(content, d, number, line, end, expected) for d in delimiters]
        scores = [len(set(option.names).intersection(expected)) for option in options]
        score = max(scores)
        # A row may hold some of the names as labels, but it has numbers beside them.
        has_numbers = any(name[:1].isdigit() for name in options[scores.index(score)].names)
        is_rival = score > 1 and (score >= best_score or best_is_comment or not has_numbers)
        later_wins = (best_is_comment and score == best_score) if comment else is_rival
        if score > best_score or later_wins:
            best, best_score, best_is_comment = options[scores.index(score)], score, bool(comment)
    if best is None:
        number, line = plain[0] if plain else (1, text[: text.index("\n")])
        raise InputError(
            f"{source}, line {number}: found {excerpt(line)}, and no header that names the "
            f"columns. Put one above the first row, with names such as step, "
            "index, value and error, or give the file's own names in observations.columns."
        )
    for number, line in plain:
        if number < best.line and best_score > 1 and _looks_like_row(line, best):
            raise InputError(
                f"{source}, line {number}: this row stands above the header on line {best.line}. "
                "Move the header to the top, or start this line with # if it is not a row."
            )
    return best


def header_at(text: str, start: int, delimiter: str, expected: Collection[str]) -> Header:
    """The header on the line that begins at the offset `start`."""
    end = text.index("\n", start) + 1
    line, number = text[start : end - 1], text.count("\n", 0, start) + 1
    content = re.sub(r'^("?)#', r"\1", line)
    return _header(content, delimiter, number, line, end, expected)


def find_rows(
    source: str, text: str, start: int, first: int, header: Header, expected: Collection[str]
) -> tuple[bytes, np.ndarray, list[tuple[int, str]]]:
    """The rows in `text` as UTF-8, their line numbers, and the numbered comments among them.

    They begin at the offset `start`, on the line with the number `first`.
    pandas pads short rows and does not report line numbers, so rows are checked here. Runs of
    regular rows pass through a single pattern; any other line is taken apart and rewritten.
    """
    regular = _regular_rows(header)
    pieces: list[bytes] = []
    skipped: list[int] = []
    comments: list[tuple[int, str]] = []
    position, line = start, first
    while position < len(text):
        if run := regular.match(text, position):
            end = run.end()
            pieces.append(run[0].encode())
            line += pieces[-1].count(b"\n")
        else:
            row, end = _irregular_row(f"{source}, line {line}", text, position, header, expected)
            after = line + text.count("\n", position, end)
            pieces.append(row.encode())
            if not row and (own := text[position : end - 1]).strip() and own != header.text:
                comments.append((line, own))
            skipped.extend(range(line + 1 if row else line, after))
            line = after
        position = end
    lines = np.arange(first, line, dtype=np.int64)
    return b"".join(pieces), np.delete(lines, np.array(skipped, dtype=int) - first), comments


def _lines(text: str) -> Iterator[tuple[str, int]]:
    start = 0
    while end := text.find("\n", start) + 1:
        yield text[start : end - 1], end
        start = end


def split_row(text: str, position: int, delimiter: str) -> tuple[list[str] | None, int]:
    """The cells of the row at `position`, or None if a quote stays open, and the row's end."""
    quoted = r'"([^"]*(?:""[^"]*)*)"'
    if delimiter == WHITESPACE:
        pattern = rf'[ \t]*(?:{quoted}|(?!")([^ \t\n]+)|(?=\n))(?:[ \t]*(\n)|[ \t]+)'
    else:
        mark = re.escape(delimiter)
        pattern = rf'(?: *{quoted} *|(?! *")([^{mark}\n]*))(?:(\n)|{mark})'
    cell = re.compile(pattern)
    cells = []
    while found := cell.match(text, position):
        content = found[2] or (found[1] or "").replace('""', '"').replace("\n", " ")
        cells.append(content.strip())
        position = found.end()
        if found[3]:
            return cells, position
    return None, position


def _header(
    content: str,
    delimiter: str,
    number: int,
    line: str,
    end: int,
    expected: Collection[str],
) -> Header:
    cells = [cell.strip("'") for cell in split_row(content + "\n", 0, delimiter)[0] or []]
    while cells and not cells[-1]:
        cells.pop()
    written = ["" if re.fullmatch(r"(?i)unnamed: \d+", cell) else cell for cell in cells]
    names = (
        short_names(written, expected) if len(cells) <= MAX_COLUMNS else [*map(str.lower, cells)]
    )
    return Header(names, delimiter, number, line, end, 1, written)


def _looks_like_row(line: str, header: Header) -> bool:
    cells = split_row(line + "\n", 0, header.delimiter)[0] or []
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return len(cells) >= len(header.names) and numbers >= 2 and 2 * numbers >= len(header.names)


def _regular_rows(header: Header) -> re.Pattern[str]:
    """A pattern for a run of full rows that pandas splits just as `split_row` does."""
    mark = re.escape(header.delimiter)
    if header.delimiter == WHITESPACE:
        cell, gap, start, end = r'(?:[^ \t\n"]++|"[^"\n]*+")', r"[ \t]++", r"[ \t]*+", r"[ \t]*+"
    else:
        cell, gap, start, end = rf'(?:[^{mark}\n"]*+| *"[^"\n]*+")', mark, "", rf"[{mark} ]*+"
    not_a_row = rf'[-=+:{mark}\t "]*+\n|[ \t"]*+{_MARKER}|{re.escape(header.text)}\n'
    row = gap.join([cell] * len(header.names))
    # The bound keeps the matcher's backtracking stack small.
    return re.compile(rf"(?:(?!{not_a_row}){start}{row}{end}\n){{1,256}}")


def _irregular_row(
    where: str, text: str, position: int, header: Header, expected: Collection[str]
) -> tuple[str, int]:
    """The row at `position` with every cell quoted, or "" if it is no row, and its end."""
    width = len(header.names)
    end = text.index("\n", position) + 1
    line = text[position : end - 1]
    if line.strip() in ("", "```") or line == header.text:
        return "", end
    if RULE.fullmatch(line) and ("--" in line or "==" in line):
        return "", end
    if comment := COMMENT.match(line):
        is_label = header.names[0] not in expected and line[comment.end() :][:1].strip()
        if is_label and _looks_like_row(line, header):
            raise InputError(
                f"{where}: {excerpt(line)} could be a comment or a row. Put a space after "
                f"'{comment[0].strip()}' if it is a comment, or quote its first cell."
            )
        return "", end
    cells, end = split_row(text, position, header.delimiter)
    if cells is None:
        raise InputError(
            f"{where}: a quote in {excerpt(line)} does not close at the end of its cell. "
            "Close it or remove it."
        )
    if not any(cells[1:]) and (not cells[0] or COMMENT.match(cells[0])):
        return "", end
    if header.delimiter == WHITESPACE:
        cells = _rejoin_times(cells, width)
    if len(cells) < width or any(cells[width:]):
        if len(cells) < width:
            fix = f"Write NA in column '{header.names[len(cells)]}' or whichever has no entry"
        else:
            fix = "Name every column, and quote any cell that holds the delimiter"
        raise InputError(
            f"{where}: {excerpt(line)} has {len(cells)} cell{'s' * (len(cells) > 1)}, but the "
            f"header on line {header.line} has {width}. {fix}; start a comment with #."
        )
    quoted = ('"' + cell.replace('"', '""') + '"' for cell in cells[:width])
    return header.delimiter.join(quoted) + "\n", end


def _rejoin_times(cells: list[str], width: int) -> list[str]:
    """Put back together a date and a time of day that whitespace has parted."""
    joined = cells[:1]
    surplus = len(cells) - width
    for cell in cells[1:]:
        if surplus > 0 and _CLOCK.fullmatch(cell):
            joined[-1] += " " + cell
            surplus -= 1
        else:
            joined.append(cell)
    return joined
