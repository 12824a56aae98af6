"""The comments and titles of a table, and what each states of units or of the time zone."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from hpc_e4dvar.formats.text.captions import caption, is_statement, unbracketed
from hpc_e4dvar.formats.text.dialect import COMMENT, Header
from hpc_e4dvar.formats.text.statements import units_row
from hpc_e4dvar.formats.text.zones import COLUMN, zone_of, zones_in
from hpc_e4dvar.grid.names import find, fold
from hpc_e4dvar.grid.units import is_unit

#: The subject of a note on the time zone. No column has this name, as theirs are in lower case.
ZONE = "Zone"

_LONGEST = 200
_ON_TIMES = re.compile(
    r"(?:note:? )?(?:all |the )*(?:date[ /]?|dates and )?time(?: ?stamp)?s?\b"
    r"(?:[ :=]|\b(?:are|is|in|given|reported|recorded|expressed|shown|local|standard|time)\b)++"
    r"\(?(?P<zone>[^()]+?)\)?(?: \([^()]*\))?\.?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Note:
    """A comment, which may state a `value` for a `subject`: a column, "" for all, or ZONE.

    It holds from `row` on, which is 0 unless it stands between two rows. A zone `is_firm` if it
    is labelled as the time zone, and not drawn from a sentence or an offset.
    """

    line: int
    text: str
    row: int = 0
    subject: str = ""
    value: str = ""
    is_firm: bool = False


def read_notes(
    above: Sequence[tuple[int, str]],
    below: Sequence[tuple[int, str, int]],
    count: int,
    header: Header,
) -> list[Note]:
    """The notes on the numbered lines `above` and `below` the header of `count` rows.

    Those below come with the number of rows before them.
    """
    names = header.names
    columns = dict(zip([*map(str.lower, header.written), *names], [*names, *names], strict=True))
    notes = []
    for number, line, row in (*((*own, 0) for own in above), *below):
        marker = COMMENT.match(line := line.lstrip('"') if line.startswith('"#') else line)
        text = line[marker.end() if marker else 0 :].strip(' \t,;"')[:_LONGEST]
        if not re.search(r"[^\W\d]{2}", text):
            continue
        stated = [_statement(text, columns)]
        if row and not stated[0][1]:
            stated += [(name, own, False) for name, own in units_row(line, header, ()).items()]
        # Among the rows, most comments are remarks on them, so only plain units count.
        stated = [
            own for own in stated if own[1] and (not row or own[0] == ZONE or is_unit(own[1]))
        ]
        row = 0 if row == count else row
        notes += [Note(number, text, row, *own) for own in stated] or [Note(number, text, row)]
    return notes


def _statement(text: str, columns: dict[str, str]) -> tuple[str, str, bool]:
    """The subject, value and firmness in a comment such as "air: degF" or "Times are in PST"."""
    name, value = caption(text)
    numbered = re.fullmatch(r"\d+\. (.+?)\. (.+)", text)
    if found := numbered or re.fullmatch(r"(.+?) *[:=] *(.+)", text):
        name, value = found[1], caption(found[2])[1] or found[2]
    if re.fullmatch(r"time[ _]?zone|tz", name, re.IGNORECASE):
        return ZONE, unbracketed(value) or value, True
    if value and is_statement(value):
        if name.lower() in ("unit", "units"):
            return "", value, True
        if column := find(re.sub(r"(?i)[ _]units?$| (is|are)$", "", name), columns):
            return columns[column], value, True
    labelled = re.fullmatch(r"(.+?) *[:=,;\t] *(.+)", text)
    if labelled and COLUMN.fullmatch(re.sub(r"\W|hours$", "", fold(unbracketed(labelled[1])))):
        zone = unbracketed(labelled[2]).strip('"')
        return ZONE, zone if zone and zone_of(zone) else "", False
    if (said := _ON_TIMES.fullmatch(text)) and zones_in(said["zone"]) and zone_of(said["zone"]):
        return ZONE, said["zone"], False
    return "", "", False
