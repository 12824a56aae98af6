"""Reading DART's observation sequences (obs_seq) in their ASCII form."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import Contents, Label, check_count, mapped
from hpc_e4dvar.formats.table import Fate, Table
from hpc_e4dvar.grid.names import find, listing
from hpc_e4dvar.grid.state import Grid

_MISSING = -888888.0
_EPOCH = np.datetime64("1601-01-01", "us")
_RECORD = re.compile(r"\n *OBS *(?=\d)")
_HEADER = re.compile(
    r"\s*obs_sequence\s+obs_(?:type|kind)_definitions\s+\d+\s+(?P<types>(?:\d+\s+\S+\s+)*?)"
    r"num_copies:\s*(?P<copies>\d+)\s+num_qc:\s*(?P<flags>\d+)\s+"
    r"num_obs:\s*(?P<count>\d+)\s+max_num_obs:\s*\d+ *\n(?P<names>(?:.*\n)*?)"
    r" *first:\s*(?P<first>-?\d+)\s+last:\s*(?P<last>-?\d+)"
)
# The numbers of each kind of location. A "vertical" is followed by the code of its meaning.
_LOCATIONS = {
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
_TIME = re.compile(r"\d{1,8} \d{1,7}")
_BARE_EXPONENT = re.compile(r"(?<=\d)[dD]|(?<=\d)(?=[-+]\d{3}$)")


@dataclass(frozen=True)
class _Header:
    types: dict[int, str]
    copies: list[str]
    flags: list[str]
    count: int
    first: int
    last: int


def read_sequence(path: Path, text: str, reading: Reading, grid: Grid) -> Contents:
    """The observations in `text`, which was read from `path`.

    The value is the first copy with "observation" in its name, as in DART, and the flag is the
    first quality control value that is not DART's own verdict. `columns` can name others.
    """
    header = _header(path, text)
    check_count(str(path), header.count)
    value = _choose(path, header.copies, mapped("value", reading), "observation")
    if value is None and header.count:
        raise InputError(
            f"{path}: no copy holds observations ({listing(header.copies) or 'there are none'}). "
            "Run perfect_model_obs on an obs_seq.in, or name a copy in observations.columns.value."
        )
    incoming = (i for i, name in enumerate(header.flags) if "dart quality" not in name.lower())
    flag = _choose(path, header.flags, mapped("flag", reading), None)
    flag = next(incoming, None) if flag is None else flag
    axes, numbers = _numbers(path, text, header, value or 0, flag)
    line, observed, quality, following, kind, seconds, days, variance = numbers[:8]

    fate = np.full(header.count, Fate.ASSIMILATED, dtype=np.int8)
    fate[_deleted(following, header)] = Fate.FLAGGED_BY_SOURCE
    # A negative type observes one element of the state, counted from 1.
    kinds, codes = np.unique(np.nan_to_num(kind).clip(0), return_inverse=True)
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
    units = {**_UNITS, "level": "1"}
    return Contents(table, labels, codes, units, quality, list(table.coords))


def _header(path: Path, text: str) -> _Header:
    start = _RECORD.search(text)
    found = _HEADER.match(text, 0, start.start() if start else len(text))
    names = [name.strip() for name in found["names"].splitlines()] if found else []
    if not found or len(names) != int(found["copies"]) + int(found["flags"]):
        raise InputError(
            f"{path}, line 1: the header of this observation sequence is incomplete. It needs "
            "the type definitions, the four counts, a name for each copy and quality control "
            "value, and first and last. Write it again with DART's obs_sequence_tool."
        )
    words, copies = found["types"].split(), int(found["copies"])
    types = dict(zip(map(int, words[::2]), words[1::2], strict=True))
    count, first, last = (int(found[key]) for key in ("count", "first", "last"))
    return _Header(types, names[:copies], names[copies:], count, first, last)


def _choose(path: Path, names: list[str], given: list[str], word: str | None) -> int | None:
    """The position of the name that is `given`, or else of the first with `word` in it."""
    if not given:
        return next((i for i, name in enumerate(names) if word and word in name.lower()), None)
    if found := find(given[0], names):
        return names.index(found)
    raise InputError(
        f"{path}: observations.columns names '{given[0]}', which is not among {listing(names)}. "
        "Correct the name, or move the key to observations.per_file."
    )


def _records(text: str) -> Iterator[tuple[int, list[str]]]:
    """The first line of each observation, and its words from its key on."""
    marks = _RECORD.finditer(text)
    mark = next(marks, None)
    line = text.count("\n", 0, mark.end()) + 1 if mark else 0
    while mark:
        start, mark = mark.end(), next(marks, None)
        record = text[start : mark.start() if mark else None]
        yield line, record.replace(",", " ").split()
        line += record.count("\n") + 1


def _numbers(
    path: Path, text: str, header: _Header, value: int, flag: int | None
) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of the location's numbers, and (8 + that many, observations) numbers.

    Some types put lines of their own after the type, so time and variance count from the end.
    """
    links = 1 + len(header.copies) + len(header.flags)
    place = links + 5
    quality = 0 if flag is None else 1 + len(header.copies) + flag
    location, axes = "", _LOCATIONS["loc3d"]
    numbers = np.empty((0, 8 + len(axes)))
    count = 0
    for line, words in _records(text):
        if not location and len(words) > place and words[place - 2] == "obdef":
            location = words[place - 1]
            if location not in _LOCATIONS:
                raise InputError(
                    f"{path}, line {line}: locations of the kind '{location}' cannot be read, "
                    f"only {listing(_LOCATIONS)}. Export the observations as a table."
                )
            axes = _LOCATIONS[location]
            numbers = np.empty((header.count, 8 + len(axes)))
        kind = place + len(axes)
        try:
            if words[place - 2 : place] != ["obdef", location] or len(words) < kind + 5:
                raise ValueError("it is cut short, or has more or fewer copies than the header")
            if words[kind] != "kind" or not _TIME.fullmatch(f"{words[-3]} {words[-2]}"):
                raise ValueError("its location, type or time is incomplete")
            own = (words[1 + value], words[quality], words[links + 1], words[kind + 1])
            if count < header.count:
                numbers[count] = (line, *_floats([*own, *words[-3:], *words[place:kind]]))
        except ValueError as error:
            raise InputError(
                f"{path}, line {line}: observation {words[0]} cannot be read ({error}). "
                "Correct it, or copy the file again."
            ) from None
        count += 1
    if count != header.count:
        raise InputError(
            f"{path}: the header promises {header.count:,} observations, and the file holds "
            f"{count:,}. Copy the file again, or correct num_obs."
        )
    numbers = numbers.T.copy()
    numbers[numbers == _MISSING] = np.nan
    if flag is None:
        numbers[2] = np.nan
    return axes, numbers


def _floats(words: list[str]) -> list[float]:
    try:
        return list(map(float, words))
    except ValueError:
        # Fortran may write 1.5D+02, and drops the letter from an exponent of three digits.
        return [float(_BARE_EXPONENT.sub("e", word)) for word in words]


def _deleted(following: np.ndarray, header: _Header) -> np.ndarray:
    """Those left out of a sound list from first to last, which is how DART deletes them."""
    unseen = np.ones(header.count, dtype=bool)
    keys = np.nan_to_num(following).astype(np.int64).tolist()
    key, previous = header.first, -1
    while 1 <= key <= header.count and unseen[key - 1]:
        unseen[key - 1] = False
        key, previous = keys[key - 1], key
    return unseen & (key == -1 and previous == header.last)


def _coordinates(numbers: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    for angle in {"longitude", "latitude"}.intersection(numbers):
        numbers[angle] = np.degrees(numbers[angle])
    if "vertical" in numbers:
        vertical, code = numbers.pop("vertical"), numbers.pop("code")
        for name, codes in _VERTICALS.items():
            numbers[name] = np.where(np.isin(code, codes), vertical, np.nan)
    return numbers
