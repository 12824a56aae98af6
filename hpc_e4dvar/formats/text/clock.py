"""A sheet's times, with all that the file states about them."""

import re
from datetime import UTC, tzinfo

import numpy as np

from hpc_e4dvar.config.sources import Reading, parse_zone
from hpc_e4dvar.formats.contents import observed_times, stated_units
from hpc_e4dvar.formats.text.captions import asides, is_date_format
from hpc_e4dvar.formats.text.dates import read_times
from hpc_e4dvar.formats.text.dialect import excerpt
from hpc_e4dvar.formats.text.notes import ZONE, Note
from hpc_e4dvar.formats.text.numerals import read_numbers
from hpc_e4dvar.formats.text.sheet import Column, Sheet, is_missing
from hpc_e4dvar.formats.text.zones import COLUMN, is_zone, zone_of, zones_in
from hpc_e4dvar.formats.times import TimeScale
from hpc_e4dvar.grid.names import fold

_UNKNOWN = (
    "is not a time zone that is known for certain. Write it as an offset such as -06:00, "
    "or set observations.time_zone to what it means."
)
_OWN_OFFSET = re.compile(r":\d\d(?:[.,]\d+)? ?(?:Z|UTC|GMT|[-+]\d[\d:]*)\W*$", re.IGNORECASE)
_ZONE_WORDS = re.compile(
    r"time[ _]?zone|\btz\b|\bdst\b|daylight[ _]saving|\b(?:local|standard"
    r"|daylight|summer|winter|solar|eastern|central|mountain|pacific|european)[ _]time"
    r"|\btime(?:stamp)?s?\b.{0,20}\b(?:local|(?-i:(?!ISO|[YMDHS]{4})[A-Z]{3,4}))\b",
    re.IGNORECASE,
)
#: As in "retrieved at 12:00 EDT", which says nothing of the rows.
_STAMP = re.compile(r"\d:\d\d(?::\d\d)?(?: ?[AP]M)? ?\(?(?:[-+][\d:]+ )?\(?[A-Z]{3,4}\b")


def sheet_times(sheet: Sheet, names: list[str], reading: Reading) -> np.ndarray:
    """The time in the columns `names`, as datetime64[us] in UTC.

    The zone is the first that is given of: a cell's own offset, a column of zones, the heading,
    row of units or a comment, and `reading.time_zone`.
    """
    stated = [sheet.units[name] for name in names]
    column = _zone_column(sheet)
    own = next(filter(is_zone, [*stated, *names]), None)
    notes = [] if own or column else _zone_notes(sheet, reading)
    zones = {zone_of(note.value) for note in notes}
    if notes and all(note.row for note in notes):
        zones.add(parse_zone(reading.time_zone or "UTC"))
    if any(note.row for note in notes) and len(zones) > 1:
        column = sheet.sections(ZONE)
        if notes[0].row and not reading.time_zone:
            raise sheet.error(
                f"the comment {excerpt(notes[0].text)} on line {notes[0].line} gives no zone for "
                "the rows above it. Move it to the top, or set observations.time_zone for them."
            )
    elif not own:
        firm = (note for note in sheet.about(ZONE) if note.is_firm and not note.row)
        own = next((note.value for note in notes or firm), None)
    zone = _stated_zone(sheet, own or sheet.form.zone, reading, column is not None)
    if not (zone or column):
        _warn_of_zones(sheet, names)
    since = stated_units("time", reading) or next((s for s in stated if " since " in s), None)
    if since and len(names) == 1:
        if column:
            raise sheet.error(
                f"times that count from a date cannot take zones from '{column.name}'."
            )
        counts = read_numbers(sheet, names, [], reading.decimal)[names[0]]
        scale = TimeScale(f"{sheet.source}, column '{names[0]}'", since)
        return observed_times(counts, scale, reading.model_copy(update={"time_zone": zone}))
    cells = sheet.text(names, own=True)
    forms = (re.sub("[^dmy]", "", own.lower()) for own in stated if is_date_format(own))
    orders = [{"ddmm": "dmy", "mmdd": "mdy"}.get(form[:4]) for form in forms]
    order = next(filter(None, [reading.date_order, *orders]), None)
    reading = reading.model_copy(update={"date_order": order, "time_zone": zone})
    columns = [cells[name] for name in names]
    if column:
        return read_times(columns, reading, *_zones(column, parse_zone(zone) if zone else None))
    return read_times(columns, reading)


def _zone_notes(sheet: Sheet, reading: Reading) -> list[Note]:
    """The comments that give the zone. A sentence, which may be loosely meant, yields to a key."""
    notes = sheet.about(ZONE)
    if reading.time_zone and not any(note.is_firm or note.row for note in notes):
        for note in notes:
            if zone_of(note.value) != parse_zone(reading.time_zone):
                sheet.warn(
                    f"{excerpt(note.text)} is overruled by observations.time_zone, which is "
                    f'"{reading.time_zone}".',
                    note.line,
                )
        return []
    whole = [note for note in notes if not note.row]
    # A station's own zone may be given beside that of its times, so either could be meant.
    known = [note for note in whole if zone_of(note.value)]
    for note in known[1:]:
        if zone_of(note.value) != zone_of(known[0].value):
            raise sheet.error(
                f"the comments {excerpt(known[0].text)} and {excerpt(note.text)} give different "
                "time zones. Remove the one that does not hold for the rows."
            )
    return [*(known or whole), *(note for note in notes if note.row)]


def _stated_zone(sheet: Sheet, text: str, reading: Reading, by_row: bool) -> str | None:
    """The zone for the whole file, as `parse_zone` takes it."""
    if text and (zone := zone_of(text)):
        return str(zone)
    if text and not reading.time_zone and not by_row:
        raise sheet.error(f"the times are in '{text}', which {_UNKNOWN}")
    return reading.time_zone


def _warn_of_zones(sheet: Sheet, names: list[str]) -> None:
    """Name whatever hints at a zone, when the times are about to be taken as UTC."""
    spare = [name for name in sheet.unread() if name not in names]
    sample = sheet.text([*names, *spare], rows=20)
    if any(_OWN_OFFSET.search(cell) for name in names for cell in sample[name].cells):
        return

    def hints(text: str) -> bool:
        zones = {zone_of(own) for own in zones_in(_STAMP.sub("", text).replace("_", " "))}
        if re.search(r"(?i)(?:(?:utc|gmt).?offset|offset \w+ (?:utc|gmt)).*[1-9]", text):
            return True
        return bool(zones - {UTC}) or (not zones and bool(_ZONE_WORDS.search(text)))

    found = [(f"the comment {excerpt(n.text)}", n.line) for n in sheet.notes if hints(n.text)][:3]
    for heading in map(sheet.written, names):
        is_worded = any(re.search(r"[^ymdhst\W]|[-+]\d", own.lower()) for own in asides(heading))
        if is_worded or hints(heading) or re.search(r"(?i:local)|[a-z]_[A-Z]{3,4}$", heading):
            found.append((f"the heading '{heading}'", 0))
    for name in spare:
        are_zones = any(is_zone(cell) and hints(cell) for cell in sample[name].cells)
        are_zones |= any(re.fullmatch(r"[-+](?!00:00)\d\d:\d\d", c) for c in sample[name].cells)
        if are_zones or re.search(r"timezone|^tz|^dst|isdst|(?:utc|gmt)(?:off|diff)", fold(name)):
            found.append((f"the column '{name}'", 0))
    for subject, line in found:
        sheet.warn(
            f"{subject} may give a time zone, but is not understood, and the times are taken as "
            "UTC. Set observations.time_zone.",
            line,
        )


def _zone_column(sheet: Sheet) -> Column | None:
    names = [name for name in sheet.names if COLUMN.fullmatch(fold(name))]
    if not names and "zone" in sheet.names:  # which may as well be a map's, or a site's
        cells = sheet.text(["zone"])["zone"].cells
        names = ["zone"] * any(map(is_zone, cells))
    return sheet.text(names[:1])[names[0]] if names else None


def _zones(column: Column, default: tzinfo | None) -> tuple[list[tzinfo], np.ndarray]:
    """The zones in a column, and each row's code. `default` serves for one unknown name."""
    american = column.name.endswith("_cd") or "CDT" in column.cells
    zones, unknown = [], set()
    for position, cell in enumerate(column.cells):
        zone = None if is_missing(cell) else zone_of(cell, american)
        if zone is None and not is_missing(cell):
            unknown.add(cell)
            if default is None or len(unknown) > 1:
                raise column.error(position, _UNKNOWN)
        elif zone is None and default is None and not all(map(is_missing, column.cells)):
            raise column.error(position, "gives no zone. Fill it, or set observations.time_zone.")
        zones.append(zone or default or parse_zone("UTC"))
    return zones, column.codes
