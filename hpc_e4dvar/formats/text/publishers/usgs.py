"""The US Geological Survey's RDB."""

import re
from collections.abc import Collection
from dataclasses import replace

from hpc_e4dvar.formats.text.dialect import (
    Header,
)
from hpc_e4dvar.formats.text.publishers.form import Form, bad_row, named, past

_USGS_UNITS = {"00060": "ft3/s", "00065": "ft", "00010": "degC", "00011": "degF", "00045": "in"}
_USGS_UNITS |= {"00020": "degC", "00095": "uS/cm", "00300": "mg/L", "72019": "ft", "00400": ""}
_USGS_MISSING = "Ice Eqp Ssn Dis Bkw Rat Mnt Fld Dry Pr ZFl Zfl Tst Pmp Obs *** --"
_WIDTH, _GAP = r"\d+[sdnSDN]", r'[\t,;| "]'
_RDB = rf'^(?![ "]*#).*\n{_GAP}*+{_WIDTH}{_GAP}++{_WIDTH}(?:{_GAP}*+$|{_GAP}++{_WIDTH}\b)'


def _rdb(source: str, text: str, start: int, expected: Collection[str]) -> Form | None:
    """The US Geological Survey: a row of column widths follows the names of each site."""
    header = past(text, named(text, start, expected), 1)
    if re.compile(_RDB, re.MULTILINE).search(text, header.end):
        text, header = _join_sites(source, text, start, expected)
    described = re.findall(r"(?m)^[ \"]*#[ \t]+\d+[ \t]+(\d{5})[ \t].*, ([^,(\n]+)", text)
    known = {code: re.split(" above | below ", own.strip())[0] for code, own in described}
    units = {}
    for name in header.names:
        if series := re.fullmatch(r"\d+_(\d{5})(?:_\d{5})?", name):
            units[name] = (known | _USGS_UNITS).get(series[1], "")
    flags = {name: f"{name}_cd" for name in header.names if f"{name}_cd" in header.names}
    codes: dict[str, tuple[float, ...]] = dict.fromkeys(header.names, (-999999,))
    # A value that is flagged < or > is only a bound.
    form = Form(text, header, units, _USGS_MISSING.split(), codes, flags=flags, good="[^<>]*")
    return replace(form, station="site_no")


def _join_sites(
    source: str, text: str, start: int, expected: Collection[str]
) -> tuple[str, Header]:
    """One table with the columns of all sites, and each row on the line that it had."""
    found = re.compile(_RDB, re.MULTILINE).finditer(text, start)
    headers = [named(text, own.start(), expected) for own in found]
    first, starts = headers[0], {own.line: own for own in headers}
    names = list(dict.fromkeys(name for own in headers for name in own.names))
    lines, header = text.split("\n"), first
    for number, line in enumerate(lines[first.line - 1 : -1], first.line):
        header = starts.get(number, header)
        cells = line.split(header.delimiter)
        if number - header.line < 2:
            lines[number - 1] = ""
        elif line.strip() and not line.lstrip('" ').startswith("#"):
            if len(cells) < len(header.names) or any(cells[len(header.names) :]):
                raise bad_row(source, number, line, f"the header on line {header.line}")
            row = dict(zip(header.names, cells, strict=False))
            lines[number - 1] = first.delimiter.join(row.get(name, "") for name in names)
    return "\n".join(lines), replace(first, names=names, written=names, end=start, lines=0)


FORMS = {_RDB: _rdb}
