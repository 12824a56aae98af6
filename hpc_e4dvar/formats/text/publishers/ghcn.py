"""The daily files of the Global Historical Climatology Network."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from hpc_e4dvar.formats.text.publishers.form import PREAMBLE, Form, bad_row, named, unwritten

_GHCN_UNITS = {
    **dict.fromkeys(("TMAX", "TMIN", "TAVG", "TOBS", "ADPT", "AWBT"), "0.1 degC"),
    **dict.fromkeys(("PRCP", "EVAP", "WESD", "WESF", "THIC"), "0.1 mm"),
    **dict.fromkeys(("AWND", "WSF2", "WSF5", "WSFG"), "0.1 m/s"),
    **dict.fromkeys(("ASLP", "ASTP"), "0.1 hPa"),
    **{f"S{end}{cover}{at}": "0.1 degC" for end in "NX" for cover in range(9) for at in range(8)},
    **{"SNOW": "mm", "SNWD": "mm"},
}
_GHCN_NAMES = "id,date,element,data_value,m_flag,q_flag,s_flag,obs_time"


def _ghcn_rows(source: str, text: str, start: int, expected: Collection[str]) -> Form | None:
    """GHCN-Daily by year or by station: a row for each day and element, with or without names."""
    has_names = text[start : start + 3].lower() == "id,"
    header = named(text, start, expected) if has_names else unwritten(_GHCN_NAMES)
    roles = {"variable": "element", "value": "data_value"}
    form = Form(text, header, codes={"data_value": (-9999,)}, roles=roles, station="id")
    return replace(form, flags={"data_value": "q_flag"}, good="", variable_units=_GHCN_UNITS)


def _ghcn_months(source: str, text: str, start: int, expected: Collection[str]) -> Form | None:
    """GHCN-Daily's .dly: a line for each month and element, with eight characters to a day."""
    rows, numbers = [], [0]
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not re.fullmatch(
            r"\w{11}\d{6}\w{4}(?:[- \d]{5}[\w ]{3}){31} *", line := line.ljust(269)
        ):
            raise bad_row(source, number, line, "a GHCN .dly file")
        for day, at in enumerate(range(21, len(line.rstrip()), 8), 1):
            if (value := line[at : at + 5]) != "-9999":
                when, flag = f"{line[11:17]}{day:02}", line[at + 6]
                rows.append(f"{line[:11]},{when},{line[17:21]},{value},,{flag},,\n")
                numbers.append(number)
    form = _ghcn_rows(source, "".join(rows), 0, expected)
    return form and replace(form, lines=np.array(numbers))


def _ghcn_wide(source: str, text: str, start: int, expected: Collection[str]) -> Form | None:
    """GHCN-Daily with a column for each element, and its flags joined in the next.

    The station files pad their numbers, which are in tenths. Orders have the units ordered.
    """
    header = named(text, start, expected)
    names = {own.lower(): units for own, units in _GHCN_UNITS.items()}
    flags = {own: f"{own}_attributes" for own in names if f"{own}_attributes" in header.names}
    is_padded = re.compile(r'," +-?\d+","[A-Z]?,').search(text, start, PREAMBLE)
    form = Form(text, header, names if is_padded else {}, flags=flags, good="")
    return replace(form, flag_part="[^,]*,([^,]*)")


FORMS = {
    rf"\A(?:(?i:{_GHCN_NAMES})$|[A-Z]{{2}}\w{{9}},\d{{8}},[A-Z][A-Z\d]{{3}},-?\d+,)": _ghcn_rows,
    r"\A[A-Z]{2}\w{9}\d{6}[A-Z][A-Z\d]{3}[- \d]{5}": _ghcn_months,
    r'\A"?STATION"?,.*\b(?:TMAX|TMIN|SNWD|SNOW|TAVG)_ATTRIBUTES': _ghcn_wide,
}
