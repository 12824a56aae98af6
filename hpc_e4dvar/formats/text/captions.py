"""What a column's heading, or a comment, says of its units or its time zone."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence

from hpc_e4dvar.formats.text.zones import is_zone
from hpc_e4dvar.grid.names import find, find_pattern
from hpc_e4dvar.grid.units import is_unit

_LONGEST = 200
_BRACKETS = re.compile(r"[(\[{]((?:[^()\[\]{}]|\([^()]*\))+)[)\]}]")
_TAIL = re.compile(r"(.+?)(?:, *| +/ *| +in +| *(?=°|%$|deg ?[CFK]$)(?<![^ ]))(\S.*)")
_SUFFIX = re.compile(r"(.*[^\d_ ])[_ ]([^_ ]+)")
_DATE_FORMAT = re.compile(r"(?:yy|mm|dd|hh)[-/.: ymdhst]{2,}", re.IGNORECASE)
#: Endings such as that of depth_cm. Single letters are left out, as they mean much else.
_ENDINGS = {
    **{name.lower(): name for name in ("degC", "degF", "hPa", "kPa", "mbar", "dbar", "cfs")},
    **{name: name for name in ("mm", "cm", "km", "ft", "celsius", "fahrenheit", "kelvin")},
    **{"pct": "%", "percent": "%", "inches": "in", "feet": "ft"},
}


def caption(heading: str) -> tuple[str, str]:
    """`heading` as a name and its units, zone or form of date, or as itself and ""."""
    if len(heading) > _LONGEST:
        return heading, ""
    text = unicodedata.normalize("NFKC", heading.replace("º", "°"))
    for found in reversed(list(_BRACKETS.finditer(text))):
        inside = _recased(re.sub("(?i)^in ", "", found[1].strip()))
        if _is_statement(inside) and (name := text[: found.start()] + text[found.end() :]):
            return " ".join(name.split()).strip("_"), inside
    plain = _BRACKETS.sub("", text).strip()
    if (tail := _TAIL.fullmatch(plain)) and _is_statement(tail[2]):
        return tail[1].strip(), tail[2]
    if re.search("time|date|hour", plain, re.IGNORECASE):
        tail = _SUFFIX.fullmatch(plain)
        if tail and is_zone(tail[2]):
            return tail[1], tail[2]
    return heading, ""


def _recased(units: str) -> str:
    """`units` in lower case if only that is known, as in a header that is all in capitals."""
    if is_unit(units) or is_zone(units):
        return units
    return _ENDINGS.get(units.lower()) or (units.lower() if is_unit(units.lower()) else units)


def ending(heading: str) -> str:
    """The units that the last word of `heading` may stand for."""
    found = _SUFFIX.fullmatch(heading[-_LONGEST:])
    return _ENDINGS.get(found[2].lower(), "") if found else ""


def is_date_format(text: str) -> bool:
    """Whether `text` is a pattern such as DD/MM/YYYY."""
    return bool(_DATE_FORMAT.fullmatch(text))


def _is_statement(text: str) -> bool:
    """Unknown units count if they look like units, so that they are refused and not lost."""
    if is_zone(text):  # but "wet" and "est" are words
        return not (text.isalpha() and text.islower()) or text in ("utc", "gmt", "local")
    if is_date_format(text) or " since " in text:
        return True
    if re.match(r"[-+.\d]", text):  # "2 m" is a sensor's place, and "0.1 mm" a unit
        return bool(re.match(r"1 ?/ ?[a-zA-Z]|10\^|1e-?\d|0\.0*1 ?(?!c?m$)[a-zA-Z°%]", text))
    if text.lower() == "min" or ":" in text:
        return False
    return is_unit(text) or bool(re.search(r"[/°º%‰^²³µμ]|^deg|\bper\b|[a-z]-[123]\b", text, re.I))


def short_names(written: Sequence[str], expected: Collection[str]) -> list[str]:
    """The headings in lower case, and without their units unless `expected` has them so.

    A month's MM stays in capitals beside a minute's mm.
    """
    full = [name.lower() for name in written]
    bare = [caption(name)[0].lower() for name in written]
    names, counts, has_minutes = [], Counter(bare), "mm" in written
    for own, long, short in zip(written, full, bare, strict=True):
        if own == "MM" and has_minutes:
            names.append(own)
        elif short == long or short in ("step", "index") or find_pattern(long, expected):
            names.append(long)
        else:
            names.append(short if counts[short] == 1 else long)
    return names


def commented(
    comments: Sequence[str], names: Sequence[str], written: Sequence[str]
) -> dict[str, str]:
    """What comments such as "air: degF" say, by column.

    The key is "" for "units: K", which is for all values, and "zone" for "time zone: EST".
    """
    stated = {}
    columns = dict(zip([*map(str.lower, written), *names], [*names, *names], strict=True))
    for comment in comments:
        text = comment.strip(' \t,;"')[:_LONGEST]
        name, units = caption(text)
        numbered = re.fullmatch(r"\d+\. (.+?)\. (.+)", text)
        if found := numbered or re.fullmatch(r"(.+?) *[:=] *(.+)", text):
            name, units = found[1], caption(found[2])[1] or found[2]
        if re.fullmatch(r"time[ _]?zone|tz", name, re.IGNORECASE):
            stated["zone"] = _BRACKETS.sub("", units).strip() or units
        elif units and _is_statement(units):
            if name.lower() in ("unit", "units"):
                stated[""] = units
            elif column := find(re.sub(r"(?i)[ _]units?$| (is|are)$", "", name), columns):
                stated[columns[column]] = units
    return stated
