"""The files of NOAA's buoys."""

from collections.abc import Collection

from hpc_e4dvar.formats.text.publishers.form import Form, named
from hpc_e4dvar.formats.text.statements import find_units

#: NDBC's columns by their units and by the code that archived files have for no value.
_NDBC = {
    ("degree", 999): "wdir wd mwd gdr",
    ("m/s", 99): "wspd gst",
    ("m", 99): "wvht swh wwh",
    ("s", 99): "dpd apd swp wwp",
    ("hPa", 9999): "pres bar",
    ("degC", 999): "atmp wtmp dewp",
    ("degC", 99): "otmp",
    ("ft", 99): "tide",
    ("", 99): "vis sal cond o2ppm clcon turb ph",
    ("", 999): "o2%",
    ("", 9999): "gtime height srad1 swrad lwrad",
}


def _ndbc(source: str, text: str, start: int, expected: Collection[str]) -> Form | None:
    """NOAA's National Data Buoy Center: real-time, drifting and archived files."""
    header = named(text, start, expected)
    known = {name: key for key, names in _NDBC.items() for name in names.split()}
    if "#" not in header.text[:2] and not known.keys() & header.names:
        return None
    stated, header = find_units(text, header, ())
    units = {name: own for name, (own, _) in known.items()} | stated
    units = {name: "degree" if own == "degT" else own for name, own in units.items()}
    codes: dict[str, tuple[float, ...]] = {name: (code,) for name, (_, code) in known.items()}
    return Form(text, header, units, ("MM",), codes, zone="UTC")


FORMS = {r'^"?#? ?YY(?:YY)?"?[ ,;\t"]+MM[ ,;\t"]+DD[ ,;\t"]+hh': _ndbc}
