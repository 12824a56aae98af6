"""What a table says of its places outside their own columns: hemispheres and stations."""

import re
from collections import defaultdict
from collections.abc import Collection

import numpy as np

from hpc_e4dvar.config.sources import Reading, Series
from hpc_e4dvar.formats.contents import axes_of, axis_columns, series_for
from hpc_e4dvar.formats.headings import Headings
from hpc_e4dvar.formats.shares import anywhere, distinct
from hpc_e4dvar.formats.text.dialect import excerpt
from hpc_e4dvar.formats.text.sheet import Column, Sheet, is_missing
from hpc_e4dvar.grid.names import find, fold, listing
from hpc_e4dvar.grid.state import Grid

#: The positive and the negative side of each.
_SIDES = {"latitude": ("north", "south"), "longitude": ("east", "west")}
_HEMISPHERE = re.compile(r"hemi?|^(?:n\W?(?:or)?s|e\W?(?:or)?w|s\W?n|w\W?e)(?:ind\w*)?$|^lat|^lon")
_REVERSED = re.compile(
    r"positive\W+(?:\w+ ){0,2}(?:west|south)|(?:west|south)\w*\W+(?:\w+ ){0,2}positive"
    r"|(?<![\d ]) ?(?:deg(?:rees)?|°)[ _]?(?:west|south|[WS])\b",
    re.IGNORECASE,
)
_STATION = re.compile(r"(?:stations?|site|stn|gauge|buoy)(?:id|no|name|code|number)?")


def apply_hemispheres(
    sheet: Sheet,
    numbers: dict[str, np.ndarray],
    units: dict[str, str],
    reading: Reading,
    grid: Grid,
    taken: Collection[str],
) -> None:
    """Give the latitudes and longitudes in `numbers` the signs of their columns of N, S, E or W.

    The columns that are `taken` mean something else, as a variable called W does.
    """
    angles = {
        name: _SIDES[axis.kind]
        for axis in axes_of(grid)
        for spelling in axis_columns(axis, reading)
        if axis.kind in _SIDES and (name := find(spelling, numbers))
    }
    if not angles:
        return
    sample = sheet.text([name for name in sheet.unread() if name not in taken], rows=200)
    found = {
        name: [other for other, column in sample.items() if _holds(column, sides)]
        for name, sides in angles.items()
    }
    after = dict(zip(sheet.names, sheet.names[1:], strict=False))
    are_paired = len(found) > 1 and all(after.get(name) in own for name, own in found.items())
    for name, others in found.items():
        named = (other for other in others if _HEMISPHERE.search(fold(other)))
        if other := after[name] if are_paired else next(named, None):
            column = sheet.text([other])[other]
            numbers[name] = _signed(sheet, name, numbers[name], column, angles[name])
            units[name] = re.sub(r"(?i)^(deg|°).*|^[nsew]$", "degrees", units[name])
        elif units[name] in ("", "deg", "degrees", "°") and not anywhere((numbers[name] < 0).any()):
            for note in [note for note in sheet.notes if _REVERSED.search(note.text)][:1]:
                _warn(sheet, f"the comment {excerpt(note.text)}", note.line)
    for name in (name for name in sheet.unread() if name in sample):
        is_lettered = any(name in own for own in found.values())
        is_lettered &= not re.search("wind|dir|wd|aspect|flag|qc", name)
        is_named = re.search("hemis|quadrant", name)
        if (is_lettered or is_named) and set(sample[name].cells) - {"N", "E", "NE", ""}:
            _warn(sheet, f"the column '{name}'")


def _warn(sheet: Sheet, subject: str, line: int = 0) -> None:
    sheet.warn(
        f"{subject} may give a hemisphere, but is not used, so north and east are positive. "
        'Otherwise set observations.units, as in { lon = "degrees_west" }, or sign the numbers.',
        line,
    )


def _side(cell: str, sides: tuple[str, str]) -> int:
    """1 or -1 for the two `sides` or their initials, and 0 for anything else."""
    word = cell.lower().removesuffix("ern")
    return (word in (sides[0], sides[0][0])) - (word in (sides[1], sides[1][0]))


def _holds(column: Column, sides: tuple[str, str]) -> bool:
    cells = [cell for cell in column.cells if not is_missing(cell)]
    return bool(cells) and 2 * sum(_side(cell, sides) != 0 for cell in cells) >= len(cells)


def _signed(
    sheet: Sheet, name: str, angles: np.ndarray, column: Column, sides: tuple[str, str]
) -> np.ndarray:
    signs = np.array([_side(cell, sides) for cell in column.cells])[column.codes]
    is_known = np.abs(angles) <= 360
    for wrong, fault in (
        ((signs == 0) & (angles > 0), f"does not say whether '{name}' is {' or '.join(sides)}"),
        ((signs > 0) & (angles < 0), f"stands beside a negative '{name}'"),
    ):
        if (wrong := wrong & is_known).any():
            row = int(wrong.argmax())
            one = Column(
                column.source, column.name, column.cells, column.codes[row:], column.line[row:]
            )
            raise one.error(column.codes[row], f"{fault}. Correct one of the two.")
    if anywhere(((signs < 0) & (angles > 180) & is_known).any()):
        sheet.warn(
            f"values of '{name}' above 180 are taken as east, whatever '{column.name}' says."
        )
    return np.where((signs < 0) & (angles <= 180) & is_known, -np.abs(angles), angles)


def check_stations(
    sheet: Sheet, headings: Headings, numbers: dict[str, np.ndarray], reading: Reading
) -> None:
    """Refuse a publisher's stations that would share one place, and warn of any other table's."""
    is_fixed = bool(set(reading.coordinates or ()) - {"time"})
    name = sheet.form.station if sheet.form.station in sheet.names and not headings.places else ""
    named = (own for own in sheet.unread() if _STATION.fullmatch(fold(own)))
    if not (name := name or next(named, "") * (is_fixed and "index" not in headings.roles)):
        return
    column = sheet.text([name])[name]
    sharing: dict[str, set[str]] = defaultdict(set)
    for value in headings.values:
        series = series_for(value, reading) or Series()
        place = series.coordinates or is_fixed or series.variable or value
        codes = distinct(np.unique(column.codes[~np.isnan(numbers[value])]).tolist())
        sharing[str(place)].update(column.cells[code] for code in codes)
    for stations in sharing.values():
        if len(stations := {own for own in stations if not is_missing(own)}) > 1:
            fault = (
                f"the stations {listing(sorted(stations))} in the column '{name}' would share one "
                "place. Give each a file, with its coordinates in observations.per_file, or give "
                "each column its own coordinates in observations.variables."
            )
            if name == sheet.form.station:
                raise sheet.error(fault)
            sheet.warn(fault)
