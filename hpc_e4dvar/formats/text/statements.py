"""The lines around a header that state units, a time zone or a code for missing values."""

import re
from collections.abc import Collection
from dataclasses import replace

from hpc_e4dvar.formats.shares import counted, pooled
from hpc_e4dvar.formats.text.captions import is_date_format
from hpc_e4dvar.formats.text.dialect import COMMENT, RULE, WHITESPACE, Header, split_row
from hpc_e4dvar.formats.text.zones import is_zone
from hpc_e4dvar.grid.units import is_unit

_LABEL = re.compile(r" *units? *[:=] *", re.IGNORECASE)
_CALENDAR = ("yr", "mo", "dy", "hr", "mn", "hrmn")
_NEARBY = 50
_MISSING = re.compile(
    r"(?:missing(?:[ _](?:values?|data))?(?:[ _](?:code|flag))?|_?fill[ _]?value|no[ _]?data"
    r"(?:[ _]value)?) *(?:[:=]|is|are) *(-?\d+(?:\.\d*)?)[ ,;.\t\"]*",
    re.IGNORECASE,
)


def find_units(
    text: str, header: Header, expected: Collection[str]
) -> tuple[dict[str, str], Header]:
    """The units in a row or comment near `header`, and the header extended over such a row."""
    start = header.end
    for count in range(1, _NEARBY):
        if start == len(text):
            break
        end = text.index("\n", start) + 1
        line = text[start : end - 1]
        comment = COMMENT.match(line)
        is_rule = RULE.fullmatch(line) and ("--" in line or "==" in line or "-" not in line)
        if not is_rule and (units := units_row(line, header, () if comment else expected)):
            return units, replace(header, end=end, lines=header.lines + count)
        if not (comment or is_rule):
            break
        start = end
    for line in reversed(text[: header.end].split("\n")[-_NEARBY:-2]):
        if units := units_row(line, header, ()):
            return units, header
    return {}, header


def units_row(line: str, header: Header, expected: Collection[str]) -> dict[str, str]:
    """A row of units has a known unit or a dash in it, and nothing that an observation has."""
    comment = COMMENT.match(line)
    content = line[comment.end() :] if comment else line
    content = content[label.end() :] if (label := _LABEL.match(content)) else content
    cells = split_row(content + "\n", 0, header.delimiter)[0] or []
    if len(cells) < len(header.names) and label:
        cells = content.replace(",", " ").split()
    units = [re.sub(r"^\[(.*)\]$|^\(([^()]*)\)$", r"\1\2", cell).strip() for cell in cells]
    words = [unit for unit in units if unit not in ("", "-", "1")]
    known = sum(is_unit(w) or is_zone(w) or is_date_format(w) or w in _CALENDAR for w in words)
    is_marked = bool(comment) and header.delimiter != WHITESPACE and any("/" in w for w in words)
    if (
        len(units) < len(header.names)
        or (comment and any(units[len(header.names) :]))
        or not ("-" in units or known or label or is_marked)
        or (comment and header.delimiter == WHITESPACE and not label and 2 * known < len(words))
        or any(re.fullmatch(r"[-+.,\d][^a-zA-Z]*|#.+|\d.*:.*|[-+.,\d]+[eE].?\d+", w) for w in words)
        or (not comment and any(word[0].isdigit() and not is_unit(word) for word in words))
        or any(word.lower() in expected for word in words if not is_unit(word))
        or any(word.lower() in ("na", "nan") for word in words)
        or units.count("1") >= len(words) + units.count("-")
        or [unit.lower() for unit in units] == header.names
    ):
        return {}
    return {name: "" if own == "-" else own for name, own in zip(header.names, units, strict=False)}


def remarks(text: str, header: Header) -> list[tuple[int, str]]:
    """The numbered lines above `header` and among its own, without it and its row of units."""
    lines = enumerate(text[: header.end].split("\n"), 1)
    last = header.line + header.lines - 1
    return [(number, line) for number, line in lines if line != header.text and number < last]


def split_legend(text: str, start: int, header: Header) -> tuple[str, list[str]]:
    """`text`, whose rows begin at `start`, without a legend at the file's end, and its lines.

    A legend follows a blank line, starts as "column: meaning", and has no line as wide as a row.
    """
    before, total = counted(len(text) - start)
    after = total - before - (len(text) - start)
    tail = "".join(pooled(text[max(start, len(text) + after - 200 * _NEARBY) :]))
    for found in re.finditer(r"\n\n+([^\n:]+): ", tail):
        lines = tail[found.start(1) :].split("\n")
        is_short = all(line.count(header.delimiter) < len(header.names) - 1 for line in lines)
        if is_short and found[1].lower() in map(str.lower, header.written):
            return text[: max(start, len(text) + after - len(tail) + found.start() + 1)], lines
    return text, []


def missing_codes(comments: Collection[str]) -> tuple[float, ...]:
    """The numbers that comments such as "missing value: -9999" declare."""
    found = (_MISSING.fullmatch(comment.strip(' \t"')) for comment in comments)
    return tuple(float(own[1]) for own in found if own)
