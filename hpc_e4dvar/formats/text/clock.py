"""A sheet's times, with all that the file states about them."""

import re
from datetime import tzinfo

import numpy as np

from hpc_e4dvar.config.sources import Reading, parse_zone
from hpc_e4dvar.formats.contents import observed_times, stated_units
from hpc_e4dvar.formats.text.captions import is_date_format
from hpc_e4dvar.formats.text.dates import read_times
from hpc_e4dvar.formats.text.numerals import read_numbers
from hpc_e4dvar.formats.text.sheet import Sheet, is_missing
from hpc_e4dvar.formats.text.zones import COLUMN, is_zone, zone_of
from hpc_e4dvar.formats.times import TimeScale
from hpc_e4dvar.grid.names import fold

_UNKNOWN = (
    "is not a time zone that is known for certain. Write it as an offset such as -06:00, "
    "or set observations.time_zone to what it means."
)


def sheet_times(sheet: Sheet, names: list[str], reading: Reading) -> np.ndarray:
    """The time in the columns `names`, as datetime64[us] in UTC.

    The zone is the first that is given of: a cell's own offset, a column of zones, the heading,
    row of units or a comment, and `reading.time_zone`.
    """
    stated = [sheet.units[name] for name in names]
    zone = _stated_zone(sheet, [*stated, *names], reading)
    since = stated_units("time", reading) or next((s for s in stated if " since " in s), None)
    column = _zone_column(sheet)
    if since and len(names) == 1:
        if column:
            raise sheet.error(f"times that count from a date cannot take zones from '{column}'.")
        counts = read_numbers(sheet, names, [], reading.decimal)[names[0]]
        scale = TimeScale(f"{sheet.source}, column '{names[0]}'", since)
        return observed_times(counts, scale, reading.model_copy(update={"time_zone": zone}))
    cells = sheet.text(names)
    forms = (re.sub("[^dmy]", "", own.lower()) for own in stated if is_date_format(own))
    orders = [{"ddmm": "dmy", "mmdd": "mdy"}.get(form[:4]) for form in forms]
    order = next(filter(None, [reading.date_order, *orders]), None)
    reading = reading.model_copy(update={"date_order": order, "time_zone": zone})
    columns = [cells[name] for name in names]
    if column:
        return read_times(
            columns, reading, *_zones(sheet, column, parse_zone(zone) if zone else None)
        )
    return read_times(columns, reading)


def _stated_zone(sheet: Sheet, stated: list[str], reading: Reading) -> str | None:
    """The zone for the whole file, as `parse_zone` takes it."""
    text = next(filter(is_zone, stated), None) or sheet.stated.get("zone") or sheet.form.zone
    if text and (zone := zone_of(text)):
        return str(zone)
    if text and not reading.time_zone and not _zone_column(sheet):
        raise sheet.error(f"the times are in '{text}', which {_UNKNOWN}")
    return reading.time_zone


def _zone_column(sheet: Sheet) -> str | None:
    names = [name for name in sheet.names if COLUMN.fullmatch(fold(name))]
    if not names and "zone" in sheet.names:  # which may as well be a map's, or a site's
        cells = sheet.text(["zone"])["zone"].cells
        names = ["zone"] * any(map(is_zone, cells))
    return names[0] if names else None


def _zones(sheet: Sheet, name: str, default: tzinfo | None) -> tuple[list[tzinfo], np.ndarray]:
    """The zones in a column, and each row's code. `default` serves for one unknown name."""
    column = sheet.text([name])[name]
    american = name.endswith("_cd") or "CDT" in column.cells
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
