"""Campbell Scientific's TOA5."""

import re
from collections.abc import Collection

from hpc_e4dvar.formats.text.dialect import (
    split_row,
)
from hpc_e4dvar.formats.text.publishers.form import Form, named, past


def _next_filled(text: str, start: int) -> int:
    """The offset of the first line from `start` that has more than delimiters in it."""
    return start + len(re.compile(r"(?:[ \t,;]*+\n)*+").findall(text, start, start + 4096)[0])


def _toa5(source: str, text: str, start: int, expected: Collection[str]) -> Form | None:
    """Campbell Scientific: the logger, then names, units and processing, each on a line."""
    start = _next_filled(text, text.index("\n", start) + 1)
    if start == len(text):
        return None
    header = named(text, start, expected)
    units: dict[str, str] = {}
    for is_units in (True, False):
        at = _next_filled(text, header.end) if is_units else header.end
        cells = split_row(text, at, header.delimiter)[0]
        if not cells or re.match(r"[-\d]", cells[0]):
            break
        units = dict(zip(header.names, cells, strict=False)) if is_units else units
        header = past(text, header, 1 + text.count("\n", header.end, at))
    # Downloads that were joined repeat the lines, with the name of whichever program then ran.
    again = rf'(?m)^"?TOA5\b.*\n{re.escape(text[start : header.end])}'
    body = re.sub(again, "\n" * (header.lines + 1), text[header.end :])
    codes: dict[str, tuple[float, ...]] = dict.fromkeys(header.names, (-7999, 7999))
    return Form(text[: header.end] + body, header, units, codes=codes)


FORMS = {r'^"?TOA5"?[,;\t]': _toa5}
