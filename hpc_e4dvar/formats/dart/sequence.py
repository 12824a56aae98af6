"""What the numbers of an observation sequence mean, whichever form they were stored in."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import Contents, Label, check_count, mapped
from hpc_e4dvar.formats.table import Fate, Table
from hpc_e4dvar.grid.names import find, listing

_MISSING = -888888.0
_EPOCH = np.datetime64("1601-01-01", "us")
# As get_obs_qc_index in DART's filter_mod, which passes over its own "DART quality control".
_INCOMING = re.compile(r"(?!.*QC metadata not init).*(QC|qc|Quality Control|QUALITY CONTROL)")
# The numbers of each kind of location. A "vertical" is followed by the code of its meaning.
LOCATIONS = {
    "loc3d": ("longitude", "latitude", "vertical", "code"),
    "loc2s": ("longitude", "latitude"),
    "loc1c": ("vertical", "code"),
    "loc1d": ("location",),
    "loc2D": ("x", "y"),
    "loc3D": ("x", "y", "z"),
    "loc3Dxyz": ("x", "y", "z"),
    "loc3Dchan": ("x", "y", "z"),
}
# Code -1 is a surface observation, whose vertical is the elevation.
_VERTICALS = {"level": (1,), "pressure": (2,), "height": (3, -1), "scale_height": (4,)}
_UNITS = {"longitude": "degrees", "latitude": "degrees", "pressure": "Pa", "height": "m"}


@dataclass(frozen=True)
class Header:
    """The names of the `types`, `copies` and `flags`, and the ends of the list of observations."""

    types: dict[int, str]
    copies: list[str]
    flags: list[str]
    count: int
    first: int
    last: int


def chosen(path: Path, header: Header, reading: Reading) -> tuple[int, int | None]:
    """The positions of the value among the copies, and of the flag among the quality values.

    They are those that DART's filter would take, unless `columns` names others.
    """
    check_count(str(path), header.count)
    value = _choose(path, header.copies, mapped("value", reading), re.compile("(?i).*observation"))
    if value is None and header.count:
        raise InputError(
            f"{path}: no copy holds observations ({listing(header.copies) or 'there are none'}). "
            "Run perfect_model_obs on an obs_seq.in, or name a copy in observations.columns.value."
        )
    return value or 0, _choose(path, header.flags, mapped("flag", reading), _INCOMING)


def contents_of(
    path: Path, header: Header, axes: tuple[str, ...], numbers: np.ndarray, flag: int | None
) -> Contents:
    """`numbers` is (8 + axes, observations), in the order in which it is unpacked here."""
    numbers[(numbers == _MISSING) | np.isinf(numbers)] = np.nan
    line, observed, quality, following, kind, seconds, days, variance = numbers[:8]
    fate = np.full(header.count, Fate.ASSIMILATED, dtype=np.int8)
    fate[_deleted(following, header)] = Fate.FLAGGED_BY_SOURCE
    # A negative type observes one element of the state, counted from 1.
    kinds, codes = np.unique(np.nan_to_num(kind).clip(0, 2**31), return_inverse=True)
    labels = [Label(header.types.get(int(k), f"type {k:.0f}") if k else "") for k in kinds]
    table = Table(
        source=str(path),
        line=line.astype(np.int64),
        value=observed,
        error=np.sign(variance) * np.sqrt(np.abs(variance)),
        fate=fate,
        time=_EPOCH + (86400 * days + seconds).astype("timedelta64[s]"),
        index=np.where(kind < 0, -kind - 1, np.nan) if (kind < 0).any() else None,
        coords=_coordinates(dict(zip(axes, numbers[8:], strict=True))),
    )
    others = [name for name in header.flags if "dart quality" not in name.lower()]
    if flag is None and others:
        table.warnings.append(
            f"{path}: as in DART, the quality values {listing(others)} are not used, since their "
            "names lack 'QC'. To use one, name it in observations.columns.flag."
        )
    # DART compares the nearest whole number with its threshold.
    flags = None if flag is None else np.floor(quality + 0.5)
    return Contents(table, labels, codes, {**_UNITS, "level": "1"}, flags, list(table.coords))


def _choose(path: Path, names: list[str], given: list[str], usual: re.Pattern[str]) -> int | None:
    """The position of the name that is `given`, or else of the first that is `usual`."""
    if not given:
        return next((i for i, name in enumerate(names) if usual.match(name[:256])), None)
    if found := find(given[0], names):
        return names.index(found)
    raise InputError(
        f"{path}: observations.columns names '{given[0]}', which is not among {listing(names)}. "
        "Correct the name, or move the key to observations.per_file."
    )


def _deleted(following: np.ndarray, header: Header) -> np.ndarray:
    """Those left out of a sound list from first to last, which is how DART deletes them."""
    unseen = np.ones(header.count, dtype=bool)
    keys = np.nan_to_num(following).clip(-2, header.count + 1).astype(np.int64).tolist()
    key, previous = header.first, -1
    while 1 <= key <= header.count and unseen[key - 1]:
        unseen[key - 1] = False
        key, previous = keys[key - 1], key
    return unseen & (key == -1 and previous == header.last)


def _coordinates(numbers: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    for angle in {"longitude", "latitude"}.intersection(numbers):
        numbers[angle] = np.degrees(numbers[angle].clip(-1e300, 1e300))
    if "vertical" in numbers:
        vertical, code = numbers.pop("vertical"), numbers.pop("code")
        for name, codes in _VERTICALS.items():
            numbers[name] = np.where(np.isin(code, codes), vertical, np.nan)
    return numbers
