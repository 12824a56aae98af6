"""Conversion between the units in which observations are commonly given."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

# Spellings, size in SI units, and powers of mass, length, time, temperature and angle.
_DEFINITIONS: tuple[tuple[str, str, dict[str, int]], ...] = (
    ("1 - fraction unitless dimensionless", "1", {}),
    ("% pct percent", "0.01", {}),
    ("ppm ppmv", "1e-6", {}),
    ("ppb ppbv", "1e-9", {}),
    ("m meter metre gpm geopotentialmeter geopotentialmetre", "1", {"L": 1}),
    ("km kilometer kilometre", "1000", {"L": 1}),
    ("dam gpdam gpdm", "10", {"L": 1}),
    ("cm centimeter centimetre", "0.01", {"L": 1}),
    ("mm millimeter millimetre", "0.001", {"L": 1}),
    ("in inch inches", "0.0254", {"L": 1}),
    ("ft foot feet", "0.3048", {"L": 1}),
    ("l L liter litre", "0.001", {"L": 3}),
    ("kg kilogram", "1", {"M": 1}),
    ("g gram", "0.001", {"M": 1}),
    ("mg", "1e-6", {"M": 1}),
    ("ug µg μg", "1e-9", {"M": 1}),
    ("ms msec millisecond", "0.001", {"T": 1}),
    ("us microsecond", "1e-6", {"T": 1}),
    ("ns nanosecond", "1e-9", {"T": 1}),
    ("s sec second", "1", {"T": 1}),
    ("min minute", "60", {"T": 1}),
    ("h hr hour", "3600", {"T": 1}),
    ("d day", "86400", {"T": 1}),
    ("kt kn knot", "1852/3600", {"L": 1, "T": -1}),
    ("mph", "0.44704", {"L": 1, "T": -1}),
    ("Pa pa pascal", "1", {"M": 1, "L": -1, "T": -2}),
    ("hPa hpa hectopascal mb mbar millibar", "100", {"M": 1, "L": -1, "T": -2}),
    ("kPa kpa", "1000", {"M": 1, "L": -1, "T": -2}),
    ("dbar decibar", "10000", {"M": 1, "L": -1, "T": -2}),
    ("bar", "100000", {"M": 1, "L": -1, "T": -2}),
    ("J j joule", "1", {"M": 1, "L": 2, "T": -2}),
    ("W watt", "1", {"M": 1, "L": 2, "T": -3}),
    ("kW", "1000", {"M": 1, "L": 2, "T": -3}),
    ("langley ly Ly LY", "41840", {"M": 1, "T": -2}),
    ("Wh", "3600", {"M": 1, "L": 2, "T": -2}),
    ("kWh", "3.6e6", {"M": 1, "L": 2, "T": -2}),
    ("kJ", "1000", {"M": 1, "L": 2, "T": -2}),
    ("MJ", "1e6", {"M": 1, "L": 2, "T": -2}),
    ("K kelvin degk", "1", {"K": 1}),
    ("° deg degree", "1", {"A": 1}),
    ("rad radian", repr(180 / math.pi), {"A": 1}),
)
_SYMBOLS = {
    name: (Fraction(size), powers) for names, size, powers in _DEFINITIONS for name in names.split()
}
_DEGREES = r"(?:°|º|deg(?:rees?)?)[ _]?"
_TEMPERATURES = (
    (rf"(?:{_DEGREES})?k(?:elvin)?", Fraction(1), Fraction(0)),
    (rf"(?:{_DEGREES})?c(?:elsius)?|℃", Fraction(1), Fraction("273.15")),
    (rf"(?:{_DEGREES})?f(?:ahrenheit)?", Fraction(5, 9), Fraction("459.67") * Fraction(5, 9)),
)
_BEARING = re.compile(rf"{_DEGREES}(?:n|e|north|east)", re.IGNORECASE)
_FACTOR = re.compile(r"\s*([/.*·]?)\s*(?:(1(?:e[-+]?\d\d?)?|0\.0*1)|([^\W\d]+|[%°])\^?([-+]?\d)?)")
_RESPELLINGS = (
    (r"^-$", "1"),
    (r"_", " "),
    (r"(?<=geopotential) ", ""),
    (r" per ", "/"),
    # People write metres per second as ms-1 far more often than they mean kilohertz.
    (r"^([ck]?m|[Jj])(s|h|kg)\^?-1$", r"\1/\2"),
)
_SUPERSCRIPTS = str.maketrans("⁻¹²³⁴−", "-1234-")


@dataclass(frozen=True)
class Conversion:
    """number · times / over + offset. The division keeps 28 % at exactly 0.28."""

    times: float = 1.0
    over: float = 1.0
    offset: float = 0.0

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        return numbers * self.times / self.over + self.offset


@dataclass(frozen=True)
class _Unit:
    size: Fraction
    powers: dict[str, int]
    zero: Fraction = Fraction(0)
    ratio_of: frozenset[str] = frozenset()


def is_unit(text: str) -> bool:
    """Whether `text` spells a known unit."""
    return _parse(text) is not None


@lru_cache(maxsize=1024)
def conversion(source: str, target: str) -> Conversion | None:
    """From `source` to `target` units, or None if either is unknown or they are unlike."""
    if source.split() == target.split():
        return Conversion()
    given, wanted = _parse(source), _parse(target)
    if given is None or wanted is None or given.powers != wanted.powers:
        return None
    # A mass fraction is not a volume fraction, though both are pure numbers.
    if given.ratio_of and wanted.ratio_of and given.ratio_of != wanted.ratio_of:
        return None
    scale = given.size / wanted.size
    offset = (given.zero - wanted.zero) / wanted.size
    return Conversion(float(scale.numerator), float(scale.denominator), float(offset))


def _parse(text: str) -> _Unit | None:
    text = text.strip().translate(_SUPERSCRIPTS).replace("**", "^")
    for pattern, size, zero in _TEMPERATURES:
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return _Unit(size, {"K": 1}, zero)
    if _BEARING.fullmatch(text):
        text = "degree"
    for pattern, replacement in _RESPELLINGS:
        text = re.sub(pattern, replacement, text)
    size, position = Fraction(1), 0
    powers: Counter[str] = Counter()
    while position < len(text) <= 64 and (found := _FACTOR.match(text, position)):
        operator, number, name, exponent = found.groups()
        symbol = (Fraction(number), {}) if number else _symbol(name)
        if symbol is None:
            return None
        power = int(exponent or 1) * (-1 if operator == "/" else 1)
        size *= symbol[0] ** power
        powers.update({base: own * power for base, own in symbol[1].items()})
        position = found.end()
    if not text or position < len(text):
        return None
    remaining = {base: power for base, power in powers.items() if power}
    return _Unit(size, remaining, ratio_of=frozenset(() if remaining else powers))


def _symbol(name: str) -> tuple[Fraction, dict[str, int]] | None:
    """Letter case and a plural are overlooked in words, but not in symbols such as Mm."""
    spellings = (name, name.lower(), name.lower().removesuffix("s")) if len(name) > 2 else (name,)
    return next((_SYMBOLS[spelling] for spelling in spellings if spelling in _SYMBOLS), None)
