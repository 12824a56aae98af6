"""Which observations a file's quality flags reject."""

import math
import re
from collections.abc import Collection

import numpy as np

from hpc_e4dvar.config.sources import Reading
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import Contents
from hpc_e4dvar.formats.shares import distinct
from hpc_e4dvar.grid.names import listing

# DART's default threshold, which also passes the usable quality marks of NCEP's PREPBUFR.
DEFAULT_MAX_FLAG = 3

_FLAG_NAME = re.compile(
    r"(?:^|[\W_])(?:q[acf]|qaqc|qn|qartod|qual(?:ity|ifiers?)?|valid(?:ity)?|status|good|bad"
    r"|suspect|outlier|rejected)\d*(?:$|[\W_])|flags?(?:$|[\W_])",
    re.IGNORECASE,
)
_GOOD = re.compile(
    r"(?:probably.)?good(?:.data)?|ok|pass(?:ed)?|valid|accepted|approved|verified|unchecked"
    r"|not.evaluated|provisional",
    re.IGNORECASE,
)
_BAD = re.compile(
    r"(?:probably.)?bad(?:.data)?|fail(?:ed)?|invalid|reject(?:ed)?|suspect|suspicious|doubtful"
    r"|questionable|poor|erroneous|missing",
    re.IGNORECASE,
)


def is_flag_name(name: str) -> bool:
    """Whether a column with this name would hold quality flags."""
    return bool(_FLAG_NAME.search(name))


def verdict(flag: str) -> bool | None:
    """Whether a flag is a word for good, or None if it is none for bad either."""
    return True if _GOOD.fullmatch(flag) else False if _BAD.fullmatch(flag) else None


def rejected(contents: Contents, flag: np.ndarray, reading: Reading) -> np.ndarray:
    """Where `flag`, one for each of `contents`, is not accepted or is above `max_flag`.

    With no list of accepted flags, letters are rejected if blanks stand beside them, since
    the file then marks only its faults. Otherwise nothing tells good letters from bad.
    """
    listed = reading.accept_flags
    if listed is None and reading.max_flag is None:
        listed = None if contents.good_flags is None else list(contents.good_flags)
    default = DEFAULT_MAX_FLAG if listed is None else math.inf
    limit = default if reading.max_flag is None else reading.max_flag
    if listed is None and flag.dtype.kind in "biuf":
        return flag > limit
    kinds, codes = np.unique(flag.astype(str) if flag.dtype == object else flag, False, True)
    marks = [_mark(own) for own in kinds.tolist()]
    bad = np.array([isinstance(mark, float) and mark > limit for mark in marks], dtype=bool)
    if listed is not None:
        accepted = {_mark(own) for own in listed}
        return (bad | np.array([not _is_among(m, accepted) for m in marks], dtype=bool))[codes]
    present = kinds[np.unique(codes[~np.isnan(contents.table.value)])]
    in_use = [_mark(own) for own in sorted(distinct(present.tolist()))]
    letters = [mark for mark in in_use if isinstance(mark, str) and mark]
    if letters and "" not in in_use:
        raise InputError(
            f"{contents.table.source}: the quality flags {listing(letters)} are not numbers. "
            f'List the good ones, as in observations.accept_flags = ["{letters[0]}"].'
        )
    if letters:
        contents.table.warnings.append(
            f"{contents.table.source}: values with the flags {listing(letters)} were rejected, and "
            "those with none kept. To choose otherwise, set observations.accept_flags."
        )
    return (bad | np.array([isinstance(m, str) and m != "" for m in marks], dtype=bool))[codes]


def _mark(flag: float | str | bytes) -> float | str:
    """A number however it is written, "" for a blank, or else the text."""
    text = (flag.decode("latin-1") if isinstance(flag, bytes) else str(flag)).strip()
    if re.fullmatch(r"[-+]?\d+(?:[.,]0*|\.\d+)?(?:e[-+]\d+)?", text):
        return float(text.replace(",", "."))
    return "" if text == "nan" else text


def _is_among(mark: float | str, accepted: Collection[float | str]) -> bool:
    """Whether `mark` is accepted, or else each of the flags that it joins, as "D01,D02" does."""
    if mark in accepted or isinstance(mark, float):
        return mark in accepted
    return all(_mark(part) in accepted for part in re.split(r"[,;: ]+", mark))
