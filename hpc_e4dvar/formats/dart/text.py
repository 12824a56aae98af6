"""Observation sequences in their ASCII form."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import Contents
from hpc_e4dvar.formats.dart.sequence import LOCATIONS, Header, chosen, contents_of
from hpc_e4dvar.grid.names import listing
from hpc_e4dvar.grid.state import Grid

_RECORD = re.compile(r"\n *OBS *(?=\d)")
_HEADER = re.compile(
    r"\s*obs_sequence\s+obs_(?:type|kind)_definitions\s+\d+\s+(?P<types>(?:\d{1,9}\s+\S+\s+)*?)"
    r"num_copies:\s*(?P<copies>\d{1,9})\s+num_qc:\s*(?P<flags>\d{1,9})\s+"
    r"num_obs:\s*(?P<count>\d{1,18})\s+max_num_obs:\s*\d+ *\n(?P<names>(?:.*\n)*?)"
    r" *first:\s*(?P<first>-?\d{1,18})\s+last:\s*(?P<last>-?\d{1,18})"
)
_TIME = re.compile(r"\d{1,8} \d{1,7}")
_BARE_EXPONENT = re.compile(r"(?<=\d)[dD]|(?<=\d)(?=[-+]\d{3}$)")


def read_sequence(path: Path, text: str, reading: Reading, grid: Grid) -> Contents:
    """The observations in `text`, which was read from `path`."""
    header = _header(path, text)
    value, flag = chosen(path, header, reading)
    return contents_of(path, header, *_numbers(path, text, header, value, flag), flag)


def _header(path: Path, text: str) -> Header:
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
    return Header(types, names[:copies], names[copies:], count, first, last)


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
    path: Path, text: str, header: Header, value: int, flag: int | None
) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of the location's numbers, and (8 + that many, observations) numbers.

    Some types put lines of their own after the type, so time and variance count from the end.
    """
    links = 1 + len(header.copies) + len(header.flags)
    place = links + 5
    quality = 0 if flag is None else 1 + len(header.copies) + flag
    location, axes = "", LOCATIONS["loc3d"]
    numbers = np.empty((0, 8 + len(axes)))
    count = 0
    for line, words in _records(text):
        if not location and len(words) > place and words[place - 2] == "obdef":
            location = words[place - 1]
            if location not in LOCATIONS:
                raise InputError(
                    f"{path}, line {line}: locations of the kind '{location}' cannot be read, "
                    f"only {listing(LOCATIONS)}. Export the observations as a table."
                )
            axes = LOCATIONS[location]
            numbers = np.empty((min(header.count, text.count("obdef")), 8 + len(axes)))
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
    return axes, numbers.T.copy()


def _floats(words: list[str]) -> list[float]:
    try:
        return list(map(float, words))
    except ValueError:
        # Fortran may write 1.5D+02, and drops the letter from an exponent of three digits.
        return [float(_BARE_EXPONENT.sub("e", word)) for word in words]
