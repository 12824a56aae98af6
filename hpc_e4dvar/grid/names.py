"""Matching the names in a file to those of the model and the configuration."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Literal

from hpc_e4dvar.grid.units import conversion
from hpc_e4dvar.grid.variables import Axis

_SYNONYMS = {
    "latitude": ("lat", "latitude"),
    "longitude": ("lon", "longitude", "long"),
    "height": ("height", "altitude"),
}
_PRESSURES = ("pressure", "air_pressure", "pres", "plev")
_LEVELS = ("lev", "level")


def fold(name: str) -> str:
    """`name` without letter case and word breaks, so that airTemperature is air_temperature."""
    plain = unicodedata.normalize("NFKC", name).lower().rstrip(".:")
    return "".join(plain.replace("_", " ").split())


def find(name: str, names: Iterable[str]) -> str | None:
    """`name` if it is among `names`, or else the only one of them that folds to the same."""
    folded = fold(name)
    alike = {other for other in names if fold(other) == folded}
    if name in alike:
        return name
    return alike.pop() if len(alike) == 1 else None


def find_pattern(name: str, patterns: Iterable[str]) -> str | None:
    """As `find`, and failing that the first of `patterns` that fits, with * for any text."""
    patterns = list(patterns)
    fitting = (
        pattern
        for pattern in patterns
        if "*" in pattern
        and re.fullmatch(".*".join(map(re.escape, pattern.lower().split("*"))), name.lower())
    )
    return find(name, patterns) or next(fitting, None)


def spellings(axis: Axis) -> list[str]:
    """The names under which a file may give places on `axis`, best first."""
    found = [axis.name]
    for kind, synonyms in _SYNONYMS.items():
        if axis.kind == kind or axis.name.lower() in synonyms:
            found += synonyms
    if axis.kind == "vertical" and not axis.index:
        if is_pressure(axis.units) or axis.name.lower() in _PRESSURES:
            found += _PRESSURES
        elif (positive := direction(axis)) and (not axis.units or conversion(axis.units, "m")):
            # A name that says the other direction would need its sign changed.
            found += ["depth"] if positive == "down" else ["height", "altitude", "z"]
    if axis.name.lower() in _LEVELS:
        found += _LEVELS
    return list(dict.fromkeys(found))


def opposites(axis: Axis) -> list[str]:
    """The names of columns that give places on a vertical `axis` with the other sign."""
    own = spellings(axis)
    if axis.kind != "vertical" or axis.index or ("depth" in own) == ("height" in own):
        return []
    return ["height", "altitude"] if "depth" in own else ["depth"]


def is_pressure(units: str) -> bool:
    """Whether `units` are those of a pressure."""
    return units not in ("", "m") and conversion(units, "Pa") is not None


def direction(axis: Axis) -> Literal["up", "down"] | None:
    """Which way a vertical axis grows, by its own word, or else by its units or name."""
    name = axis.name.lower()
    if axis.positive or axis.index:
        return axis.positive
    if is_pressure(axis.units):
        return "down"
    if "depth" in name:
        return "down" if axis.points.max() > 0 or not axis.points.any() else "up"
    return "up" if name.startswith(("height", "alt")) else None


def find_axis(axis: Axis, names: Iterable[str]) -> str | None:
    """The one of `names` that stands for `axis`."""
    names = list(names)
    return next(filter(None, (find(spelling, names) for spelling in spellings(axis))), None)


def listing(names: Iterable[str]) -> str:
    """The first few `names`, for a message."""
    names = list(names)
    return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
