"""The .stm files of the International Soil Moisture Network."""

import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from hpc_e4dvar.formats.text.publishers.form import Form, bad_row, unwritten

_ISMN_VARIABLES = {
    "sm": ("soil_moisture", "m3 m-3"),
    "ts": ("soil_temperature", "degC"),
    "ta": ("air_temperature", "degC"),
    "tsf": ("surface_temperature", "degC"),
    "su": ("soil_suction", "kPa"),
    "p": ("precipitation", "mm"),
    "sd": ("snow_depth", "mm"),
    "sweq": ("snow_water_equivalent", "mm"),
}
_WHEN = r"\d{4}/\d\d/\d\d +\d\d:\d\d"
_WHERE = r"(?:\S+ +){3,8}?(-?\d+\.\d+) +(-?\d+\.\d+) +\S+ +(-?\d+\.\d+) +(-?\d+\.\d+)"
_READING = r" +([^\s,\"]+) +([A-Z][A-Z\d,]*)(?: .*)?"


def _ismn(source: str, text: str, start: int, expected: Collection[str]) -> Form | None:
    """The International Soil Moisture Network: the place is on the first line, or on each.

    Only the file's name tells the variable. The depth is the middle of the sensor's range.
    """
    coded = re.search(r"_([a-z]+)_-?\d+\.\d+_-?\d+\.\d+_", Path(source).name)
    name, units = _ISMN_VARIABLES.get(coded[1] if coded else "", ("value", ""))
    lines = text.split("\n")
    first = text.count("\n", 0, start)
    head = None if re.match(_WHEN, lines[first]) else re.match(_WHERE, lines[first])
    row = re.compile(
        rf"({_WHEN}){_READING}" if head else rf"({_WHEN}) +{_WHEN} +{_WHERE}{_READING}"
    )
    rows = [""] * len(lines)
    for number, line in enumerate(lines):
        if found := row.fullmatch(line.strip()):
            time, *place, value, flag = found.groups()
            latitude, longitude, top, bottom = head.groups() if head else place
            depth = round((float(top) + float(bottom)) / 2, 9)
            rows[number] = f'{time},{latitude},{longitude},{depth},{value},"{flag}"'
        elif line.strip()[:1] not in ("", "#") and not (head and line == lines[first]):
            raise bad_row(source, number + 1, line, "an ISMN file")
    header = unwritten(f"time,latitude,longitude,depth,{name},flag")
    form = Form("\n".join(rows), header, {name: units, "depth": "m"}, roles={"value": name})
    return replace(form, flags={name: "flag"}, good="G|U", zone="UTC", codes={name: (-9999,)})


FORMS = {
    rf"^{_WHEN} +{_WHEN} +{_WHERE}{_READING}$": _ismn,
    rf"^(?!{_WHEN}){_WHERE}.*\s+{_WHEN}{_READING}$": _ismn,
}
