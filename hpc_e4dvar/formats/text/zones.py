"""Time zones as tables name them."""

import re
from datetime import UTC, timedelta, timezone, tzinfo

from hpc_e4dvar.config.sources import parse_zone

_HOURS = {
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "ADT": -3},
    **{"AKST": -9, "AKDT": -8, "HST": -10, "HDT": -9, "NST": -3.5, "NDT": -2.5, "WET": 0},
    **{"WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9},
    **{"KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12},
    **{"NZDT": 13, "SAST": 2, "UT": 0},
}
#: These stand for other zones elsewhere.
_AMERICAN = {"CST": -6, "AST": -4, "GST": 10, "SST": -11}
_LOCAL = ("LOCAL", "LOCAL TIME", "LST", "LDT", "LT", "LST/LDT", "CST", "AST", "BST", "IST")
_MINUS = str.maketrans("\u2212\u2013\u2014\u2011", "----")
_HOURS_AHEAD = re.compile(
    r"(?:(?:utc|gmt)(?=[-+]))?([-+]?(?:0?\d|1[0-4])(?:[.,](?:0+|50*|75))?)(?:h|hrs?|hours?)?", re.I
)
_NAMED = re.compile(
    r"\b(?:(?i:utc|gmt)(?: ?[-+] ?\d[\d:]*(?:\.\d+)?)?|[A-Z][a-z]+/[A-Z][-+\w/]+|[A-Z]{3,4})\b"
)
#: The folded name of a column of zones.
COLUMN = re.compile(r"(?:.*tzcd|tz|tzone|timezone|(?:utc|gmt|tz|timezone)offset)(?:code|name)?")


def is_zone(text: str) -> bool:
    """Whether `text` names a zone, even one that `zone_of` cannot tell."""
    text = text.translate(_MINUS)
    named = re.fullmatch(r"(?i:(?:utc|gmt) ?(?:[-+][\d:. h]+)?)|[A-Z][a-z]+/[A-Z][-+\w/]+", text)
    return bool(named and zone_of(text)) or text.upper() in (*_HOURS, *_LOCAL)


def zones_in(text: str) -> list[str]:
    """The zones that a sentence names."""
    return list(dict.fromkeys(filter(is_zone, _NAMED.findall(text.translate(_MINUS)))))


def zone_of(text: str, american: bool = False) -> tzinfo | None:
    """The zone for an abbreviation, IANA name or offset, or None if it is unknown or in doubt."""
    hours = (_HOURS | _AMERICAN if american else _HOURS).get(text.upper())
    text = text.translate(_MINUS)
    if hours is None and (ahead := _HOURS_AHEAD.fullmatch(text.replace(" ", ""))):
        hours = float(ahead[1].replace(",", "."))
    if hours is not None:
        return timezone(timedelta(hours=hours)) if hours else UTC
    try:
        return parse_zone(text)
    except ValueError:
        return None
