"""What a column's heading says of its units or its time zone."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence

from hpc_e4dvar.formats.text.zones import is_zone
from hpc_e4dvar.grid.names import find_pattern
from hpc_e4dvar.grid.units import conversion, is_unit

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
_POWER_OF_TEN = re.compile(r"1(?:0+|,000) ?(\D.*)")
#: Scales that no factor converts.
_SCALES = ("bft", "beaufort", "okta", "oktas", "octas")
#: What brackets often hold that is no unit: a number, a statistic or a logger's serial number.
_REMARK = re.compile(r"\d{1,2}|[xyz]|mean|avg|average|m(?:in|ax)(?:imum)?|total|sum|.*S/N.*", re.I)


def caption(heading: str) -> tuple[str, str]:
    """`heading` as a name and its units, zone or form of date, or as itself and ""."""
    if len(heading) > _LONGEST:
        return heading, ""
    text = unicodedata.normalize("NFKC", heading.replace("º", "°"))
    for found in reversed(list(_BRACKETS.finditer(text))):
        whole = found[1].strip()
        parts = [_recased(re.sub("(?i)^in ", "", own)) for own in re.split("[,;] +", whole)]
        stated = [own for own in parts if is_statement(own)]
        if len(parts) > 1 and not (len(stated) == 1 and all(map(_is_plain, {*parts} - {*stated}))):
            stated = [whole] if stated or is_statement(whole) else []
        if stated and (name := text[: found.start()] + text[found.end() :]):
            return " ".join(name.split()).strip("_"), stated[0]
    plain = _BRACKETS.sub("", text).strip()
    if (tail := _TAIL.fullmatch(plain)) and is_statement(tail[2]):
        return tail[1].strip(), tail[2]
    if re.search("time|date|hour", plain, re.IGNORECASE):
        tail = _SUFFIX.fullmatch(plain)
        if tail and is_zone(tail[2]):
            return tail[1], tail[2]
    return heading, ""


def asides(heading: str) -> list[str]:
    """What `heading` has in brackets that `caption` does not take, and that may yet matter."""
    inside = (own.strip() for own in _BRACKETS.findall(caption(heading)[0][:_LONGEST]))
    return [own for own in inside if not _REMARK.fullmatch(own)]


def unbracketed(text: str) -> str:
    """`text` without its brackets and what they hold."""
    return _BRACKETS.sub("", text[:_LONGEST]).strip()


def words_of(heading: str) -> list[str]:
    """The words of `heading` outside its brackets, also where only a capital parts them."""
    return re.split(r"[_ .]+|(?<=[a-z]{3})(?=[A-Z])", unbracketed(heading))


def is_position(text: str) -> bool:
    """Whether `text` is a sensor's height, level or period, such as "2 m" or "850 hPa"."""
    found = re.fullmatch(r"(?:at )?[-\d.]+ ?([a-zA-Z]+)(?: depth| height| agl)?", text)
    return bool(found and any(conversion(found[1], own) for own in ("m", "Pa", "s")))


def _is_plain(text: str) -> bool:
    return is_position(text) or bool(_REMARK.fullmatch(text))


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


def is_statement(text: str) -> bool:
    """Unknown units count if they look like units, so that they are refused and not lost."""
    if is_zone(text):  # but "wet" and "est" are words
        return not (text.isalpha() and text.islower()) or text in ("utc", "gmt", "local")
    if is_date_format(text) or " since " in text:
        return True
    if text.lower() in _SCALES:
        return True
    if (multiple := _POWER_OF_TEN.fullmatch(text)) and is_unit(multiple[1]):
        return not is_position(text) and multiple[1] != "%"  # "100 %" is a sensor's range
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
    # Environment Canada writes "Longitude (x)".
    bare = [re.sub(r"^(l[ao]\w+) \([xy]\)$", r"\1", caption(own)[0].lower()) for own in written]
    names, counts, has_minutes = [], Counter(bare), "mm" in written
    for own, long, short in zip(written, full, bare, strict=True):
        if own == "MM" and has_minutes:
            names.append(own)
        elif short == long or short in ("step", "index") or find_pattern(long, expected):
            names.append(long)
        else:
            names.append(short if counts[short] == 1 else long)
    return names
