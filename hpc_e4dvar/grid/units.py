"""Conversion between units, by UDUNITS and the spellings of the earth sciences."""

import math
import re
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache

import numpy as np

# Words that UDUNITS lacks, or takes for something else: its mb is a millibarn, its Sv a sievert.
_MEANINGS = {
    "1": "fraction unitless dimensionless",
    "percent": "% pct",
    "0.001": "‰ permil permille",
    "ppm": "ppm ppmv ppmw ppmm",
    "ppb": "ppb ppbv ppbw ppbm",
    "m": "gpm geopotentialmeter geopotentialmetre",
    "dam": "dam gpdam gpdm",
    "nautical_mile": "nmi",
    "acre_foot": "af acft",
    "US_liquid_gallon": "gal",
    "1e6 US_liquid_gallon": "mgal",
    "1e6 US_liquid_gallon/day": "mgd",
    "ft3/s": "cfs cusec",
    "1000 ft3/s": "kcfs",
    "m3/s": "cumec",
    "sverdrup": "Sv",
    "ms": "msec",
    "s": "sec",
    "min": "min",
    "h": "hr",
    "year": "a yr",
    "knot": "kt kn",
    "mile/h": "mph",
    "km/h": "kph kmh kmph",
    "m/s": "mps",
    "Pa": "pa",
    "hPa": "hpa mb mbar",
    "kPa": "kpa cb",
    "dbar": "dbar db",
    "J": "j",
    "W h": "Wh",
    "kW h": "kWh",
    "langley": "ly Ly LY",
    "K": "degk",
    "degC": "C degc oC",
    "degF": "F degf oF",
    "degree": "° deg",
    "rad": "rad",
}
_ALIASES = {word: meaning for meaning, words in _MEANINGS.items() for word in words.split()}
# For an ideal gas, a part by volume is a part by moles.
_PARTS_OF = {"v": frozenset({"mol", "m"}), "w": frozenset({"kg"}), "m": frozenset({"kg"})}
# Practical salinity is about 35 under each of these labels.
_PRACTICAL = re.compile(r"p\.?s\.?u\.?|pss(-?78)?|practical[ _]salinity[ _]units?", re.IGNORECASE)
_SALINITY = re.compile(rf"{_PRACTICAL.pattern}|1|1(\.0*)?e-0*3|0?\.001|ppt|‰", re.IGNORECASE)
_DEGREES = r"(?:°|º|deg(?:rees?)?)[ _]?"
_BACKWARDS = re.compile(rf"(?!deg(?:ree)?s$){_DEGREES}(?:w|s|west|south)|(?-i:degS)", re.IGNORECASE)
_MULTIPLES = {"tenth": "0.1", "hundredth": "0.01", "thousand": "1000", "million": "1e6"}
_RESPELLINGS = (
    (r"^-$", "1"),
    *((rf"(?i)^{word}s?[ _](?:of[ _])?(?:an? )?", f"{by} ") for word, by in _MULTIPLES.items()),
    (r"\*\*", "^"),
    (rf"(?i){_DEGREES}k(?:elvin)?\b|^k$", "K"),
    (rf"(?i){_DEGREES}c(?:elsius)?\b|^c$|℃", "degC"),
    (rf"(?i){_DEGREES}f(?:ahrenheit)?\b|^f$", "degF"),
    (rf"(?i)^{_DEGREES}(?:n|e|north|east|t|true)$", "degree"),
    (r"(?i)(?<=geopotential)[ _]", ""),
    (r"(?i)\bac(?:re)?[- ]f(?:ee|oo)?t", "acre_foot"),
    (r"[ _]per[ _]", "/"),
    (r"^\s*/", "1/"),
    (r"\s*([/*·])\s*", r"\1"),
    # People write metres per second as ms-1 far more often than they mean kilohertz.
    (r"^([ck]?m|[Jj])(s|h|kg)\^?-1$", r"\1/\2"),
    # UDUNITS would divide mm/6hr by 6, and multiply it by an hour.
    (r"/(\d+) ?([^\W\d]+)$", r"/(\1 \2)"),
    (r"(?<=\d)(?![eE][-+]?\d)_?(?=[^\W\d])", " "),
)
_SUPERSCRIPTS = str.maketrans("⁻¹²³⁴−μ", "-1234-µ")
_WORD = re.compile(r"(?<![\d.])[^\W\d]+|(?<=\.)(?![eE][-+]?\d)[^\W\d]+|[%‰°]")
_PLAIN = re.compile(r"[\w%‰°\s.*·/^()+-]{1,64}")
# These have no one size: months vary, ppt is per thousand or trillion, and Mm is often mm.
_VAGUE = re.compile(r"(?i)month|\bppt\b|\bsince\b|(?-i:\bMm\b)|^(\w*years?|yrs?|a)$")


@dataclass(frozen=True)
class Conversion:
    """number · times / over + offset. The division keeps 28 % at exactly 0.28."""

    times: float = 1.0
    over: float = 1.0
    offset: float = 0.0

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        return numbers * self.times / self.over + self.offset

    def difference(self, numbers: np.ndarray) -> np.ndarray:
        """For errors and other distances between two values: 1 °C is 1 K."""
        return numbers * abs(self.times) / self.over


@dataclass(frozen=True)
class _Unit:
    """`size` and `zero` in the SI units `base`. A pure number may be a ratio of one of `parts`."""

    size: Fraction
    zero: Fraction
    base: str
    parts: frozenset[str]


def is_unit(text: str) -> bool:
    """Whether `text` spells a known unit."""
    return bool(_PRACTICAL.fullmatch(text.strip())) or _parse(text) is not None


@lru_cache(maxsize=1024)
def conversion(source: str, target: str) -> Conversion | None:
    """From `source` to `target` units, or None if either is unknown or they are unlike."""
    if source.split() == target.split():
        return Conversion()
    both = source.strip(), target.strip()
    if any(map(_PRACTICAL.fullmatch, both)):
        return Conversion() if all(map(_SALINITY.fullmatch, both)) else None
    if not (all(both) and (given := _parse(source)) and (wanted := _parse(target))):
        return None
    # Fractions by mass, by volume and by moles differ, though all are pure numbers.
    if given.base != wanted.base or (
        given.parts and wanted.parts and not given.parts & wanted.parts
    ):
        return None
    scale = given.size / wanted.size
    scale = scale if scale.numerator * scale.denominator < 2**80 else _exact(float(scale))
    offset = (given.zero - wanted.zero) / wanted.size
    return Conversion(float(scale.numerator), float(scale.denominator), float(offset))


def sea_depth(pressure: np.ndarray, latitude: np.ndarray | float) -> np.ndarray:
    """The depth in m at a sea `pressure` in dbar, which is 0 at the surface.

    By Fofonoff and Millard (1983, UNESCO technical papers in marine science 44, equation 25),
    for an ocean at 0 °C and a salinity of 35. `latitude` is in degrees.
    """
    sine = np.sin(np.radians(latitude)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * sine) * sine) + 1.092e-6 * pressure
    return np.polyval([-1.82e-15, 2.279e-10, -2.2512e-5, 9.72659, 0], pressure) / gravity


@lru_cache(maxsize=1024)
def _parse(text: str) -> _Unit | None:
    if len(text) > 64:
        return None
    text = text.strip().translate(_SUPERSCRIPTS)
    if _BACKWARDS.fullmatch(text) and (degree := _parse("degree")):
        return replace(degree, size=-degree.size)
    for pattern, replacement in _RESPELLINGS:
        text = re.sub(pattern, replacement, text)
    if not _PLAIN.fullmatch(text) or _VAGUE.search(text):
        return None
    found = _look_up(_WORD.sub(lambda word: _meaning(word[0]), text))
    if found is None:
        return None
    # UDUNITS drops the zero from a product, but tenths of a degree still count from it.
    if scaled := re.fullmatch(r"[-+\d.eE^]+[ *]?(deg[CF])", text):
        found = found[0], (_look_up(scaled[1]) or found)[1], found[2]
    parts: set[str] = set()
    for word in _WORD.findall(text) if found[2] == "1" else ():
        if by := re.fullmatch("pp[mbt]([vwm])", word.lower()):
            parts |= _PARTS_OF[by[1]]
        elif own := _look_up(_meaning(word)):
            parts.update(re.findall("[A-Za-z]+", own[2]))
    return _Unit(*found, frozenset(parts))


def _meaning(word: str) -> str:
    """Letter case and a plural are overlooked in words, but not in symbols such as Mm."""
    spellings = (word, word.lower(), word.lower().removesuffix("s")) if len(word) > 2 else (word,)
    if alias := next((_ALIASES[own] for own in spellings if own in _ALIASES), None):
        return alias if alias.isalpha() else f"({alias})"
    known = next((own for own in spellings if _look_up(own)), None)
    return known or (" ".join(map(_meaning, word.split("_"))) if "_" in word else word)


@lru_cache(maxsize=1024)
def _look_up(text: str) -> tuple[Fraction, Fraction, str] | None:
    """The size, zero and SI base of a unit in UDUNITS' own words, unless it is logarithmic."""
    import cf_units  # reads its whole database, which many runs can do without

    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
            if not unit.is_udunits() or "(re " in unit.definition:
                return None
            base = unit.definition.partition(" @ ")[0].split()[-1].strip("()")
            zero = unit.convert(0.0, base)
            # A step this long loses no digits to the zero, and a power of two adds no rounding.
            size = (unit.convert(2.0**70, base) - zero) / 2.0**70
    except ValueError:
        return None
    return (_exact(size), _exact(zero), base) if 1e-60 < size < 1e60 else None


def _exact(number: float) -> Fraction:
    """The short decimal or simple fraction that `number` was rounded from, if there is one."""
    for near in (Fraction(f"{number:.12g}"), Fraction(number).limit_denominator(10_000)):
        if math.isclose(near, number, rel_tol=1e-15):
            return near
    return Fraction(number)
