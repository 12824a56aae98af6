"""Units that a table only hints at: in the end of a name, in brackets, or in a sentence."""

import re
from collections.abc import Iterator

from hpc_e4dvar.config.sources import Reading, Series
from hpc_e4dvar.formats.contents import axes_of, axis_columns, series_for, stated_units
from hpc_e4dvar.formats.headings import Headings
from hpc_e4dvar.formats.text.captions import asides, ending, is_position, unbracketed, words_of
from hpc_e4dvar.formats.text.dialect import excerpt
from hpc_e4dvar.formats.text.sheet import Sheet
from hpc_e4dvar.grid.names import find, find_axis, fold
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.units import Conversion, conversion

_TEMPERATURE = re.compile(r"(?i)te?mp|air|sst|dew|dwp|water|soil|^t(?:max|min|avg|mean)?[_ ]")
_JOINED = re.compile(r"(?i)((?:te?mp|temperature|dwp))([cfk])$")
_SPELLINGS = {"ms": "m/s", "m s": "m/s", "km h": "km/h", "cm s": "cm/s", "m3s": "m3/s"}
_SPELLINGS |= {"m3 s": "m3/s", "l s": "L/s", "ft s": "ft/s", "inhg": "inHg", "mmhg": "mmHg"}
_SIDES = ("w", "s", "west", "south")
_SCALED = re.compile(
    r"scal(?:e|ing)[ _]?factor|add_offset|multipl(?:y|ied|ier)|divided? by|\btenths\b"
    r"|(?:^|[\W_])x ?10+\b",
    re.IGNORECASE,
)
_IN_PROSE = re.compile(r"(?:\bin |[(\[:=] *)(?=([^,;()\[\]]{1,40}))|(?<![\d ]) ?(?=(°[CF]))")


def column_units(sheet: Sheet, headings: Headings, reading: Reading, grid: Grid) -> dict[str, str]:
    """Each column's units. An ending such as that of depth_cm counts if the model has its like."""
    wanted = {own.units for own in grid.variables.values()} | {own.units for own in axes_of(grid)}
    units = dict(sheet.units)
    for name in sheet.names:
        own = "" if units[name] else ending(name)
        if own and any(conversion(own, target) for target in wanted if target):
            units[name] = own
    for name, target, key in _in_doubt(sheet, headings, reading, grid):
        heading = sheet.written(name)
        fix = f"If that is wrong, or to end this warning, set observations.units.{key}."
        own = "" if fold(name) == fold(key) else _ending(sheet, heading, target)
        if own and conversion(own, units[name] or target) != Conversion():
            # FLUXNET's TA_F is a temperature in degC whose gaps are filled.
            if own.lower() not in "cfk" or _TEMPERATURE.search(heading):
                units[name] = own
            sheet.warn(
                f"the name '{heading}' ends in '{own}', which may be its units. Its numbers are "
                f"taken to be in '{units[name] or target}'. {fix}"
            )
        elif not (own or units[name]):
            for subject, line in _hints(sheet, heading, target, name in headings.values):
                sheet.warn(
                    f"{subject} may give units, but is not understood. The numbers in '{name}' "
                    f"are taken to be in '{target}'. {fix}",
                    line,
                )
    return units


def warn_of_units(sheet: Sheet) -> None:
    """Name the unread columns that seem to hold units, unless they are another such column's."""
    unread = sheet.unread()
    for name in unread:
        found = re.fullmatch(
            r"(.*?)(?:units?|uom|unitofmeasure\w*|scalefactor|multiplier)", fold(name)
        )
        if found and not (found[1] and find(found[1], unread)):
            sheet.warn(
                f"the column '{name}' may give units, but is not used. Name it in "
                "observations.columns.units if they are those of the values."
            )


def _in_doubt(
    sheet: Sheet, headings: Headings, reading: Reading, grid: Grid
) -> Iterator[tuple[str, str, str]]:
    """The columns whose units nothing states, each with the model's units and name for it."""
    has_units = "units" in headings.roles or find("unit", sheet.names) or sheet.about("")
    for name in () if has_units else headings.values:
        if sheet.units[name] or sheet.form.variable_units or headings.beside(name, "units", "unit"):
            continue
        labels = [name]
        if not headings.is_wide and (column := headings.roles.get("variable")):
            labels = sheet.text([column], rows=1000)[column].cells
        for label in labels:
            series = series_for(label, reading) or Series()
            key = find(series.variable or label, grid.variables)
            if key is None and not headings.is_wide and len(grid.variables) == 1:
                key = next(iter(grid.variables))
            if series.units or series.scale is not None or series.offset is not None:
                continue
            if key and grid.variables[key].units and not stated_units(key, reading):
                yield name, grid.variables[key].units, key
    for axis in axes_of(grid):
        name = next(
            filter(None, (find(n, headings.places) for n in axis_columns(axis, reading))), ""
        )
        target = "degrees" if axis.kind in ("longitude", "latitude") else axis.units
        if name and target and not (sheet.units[name] or find_axis(axis, reading.units or {})):
            yield name, target, axis.name


def _ending(sheet: Sheet, heading: str, target: str) -> str:
    """The longest end of `heading` that spells units like `target`."""
    words = words_of(_JOINED.sub(r"\1_\2", unbracketed(heading)))
    stem = "".join(words[:-1]).lower()
    # One of a series, such as temp_A to temp_C, or one of level_in and level_out.
    if words[-1].lower() == "min" or any(find(stem + end, sheet.names) for end in ("b", "out")):
        return ""
    for start in range(max(1, len(words) - 4), len(words)):
        tail = " ".join(words[start:])
        if target == "degrees" and tail.lower() in _SIDES:
            return f"degrees {tail}"
        for own in (tail, _SPELLINGS.get(tail.lower(), tail.lower())):
            if own[:1].isalpha() and conversion(own, target):
                return own
    return ""


def _hints(sheet: Sheet, heading: str, target: str, is_value: bool) -> Iterator[tuple[str, int]]:
    """Whatever in `heading` or the comments suggests other units than `target`, with its line."""
    for aside in asides(heading):
        if not is_position(aside) or conversion(aside, target):
            yield f"'{aside}' in the heading '{heading}'", 0
    words = " ".join(words_of(heading)).lower()
    if _SCALED.search(words) or (target == "degrees" and re.search(r"\b(west|south)", words)):
        yield f"the heading '{heading}'", 0
    name = unbracketed(heading).lower()
    notes = (n for n in sheet.notes[:1000] if not n.value and (is_value or name in n.text.lower()))
    hinting = (n for n in notes if _SCALED.search(n.text) or _names_other(n.text, target))
    if note := next(hinting, None):
        yield f"the comment {excerpt(note.text)}", note.line


def _names_other(text: str, target: str) -> bool:
    """Whether a sentence names units that are like `target`, but not the same."""
    for found in _IN_PROSE.finditer(text):
        words = (found[1] or found[2]).rstrip(". ").split()
        starts = (" ".join(words[:count]) for count in range(min(len(words), 4), 0, -1))
        # "10 m" is a height and "2024" a year, but "0.1 mm" is a unit.
        plain = (own for own in starts if re.match(r"[^\W\d]\S|[°%]|0\.0*1 \D|[CFKm]$", own))
        if (
            next(filter(None, (conversion(own, target) for own in plain)), Conversion())
            != Conversion()
        ):
            return True
    return False
