"""The quality flags that a netCDF file attaches to a variable, and which of them are good."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpc_e4dvar.formats.netcdf.dataset import attribute, raw_attribute
from hpc_e4dvar.grid.names import find

# Argo's reference table 2: unchecked, good, probably good, changed and estimated.
_ARGO_GOOD = ("", 0.0, 1.0, 2.0, 5.0, 8.0)
_FLAG_NAME = re.compile(r"(\b|_)(qc|qa|qparm|flags?|qual(ity)?)(\b|_)", re.IGNORECASE)
_GOOD = re.compile(
    r"good|pass|best|accept|excellent|high(est)?_qual|^(ok|valid|correct)(_data|_value)?$",
    re.IGNORECASE,
)
#: Unchecked values, and those that their producer mended, as Argo's, QARTOD's and IODE's have it.
_NEUTRAL = re.compile(
    r"no_?(qc|quality_control)|(not_|un)(evaluated|checked|tested|assessed|known)|not_used|nominal"
    r"|changed|corrected|adjusted|estimated|interpolated|(medium|moderate)_qual",
    re.IGNORECASE,
)
_BAD = re.compile(
    r"bad|fail|missing|no_data|suspect|worst|low_qual|reject|invalid|doubt|question|poor"
    r"|not_(good|accept|pass)|no_good|unaccept",
    re.IGNORECASE,
)


def flags_of(name: str, variables: Mapping[str, Any]) -> list[Any]:
    """All flags of the variable `name`, or the aggregate that sums them up.

    Those that grade each value come first, and of them those that can be understood.
    """
    own, group = variables[name], name[: name.rfind("/") + 1]
    linked = [group + other for other in attribute(own, "ancillary_variables").split()]
    names = [find(f"{group}{own.name}_qc", variables) or ""]
    names += [other for other in linked if other in variables and _is_flag(variables[other])]
    # GHRSST grades each pixel once, for all of its variables.
    names.append(f"{group}quality_level")
    found = [variables[key] for key in dict.fromkeys(names) if key in variables and key != name]
    found = [flag for flag in found if fits(flag, own) or group + flag.name in linked]

    def doubts(flag: Any) -> tuple[bool, ...]:
        is_whole = flag.dimensions[: own.ndim] == own.dimensions
        is_aggregate = "aggregate" in attribute(flag, "standard_name")
        return not fits(flag, own), good_flags(flag) is None, not is_whole, not is_aggregate

    found.sort(key=doubts)
    return found[:1] if found and not any(doubts(found[0])) else found


def _is_flag(own: Any) -> bool:
    if re.search("(status|quality)_flag", attribute(own, "standard_name")):
        return True
    return bool(_FLAG_NAME.search(own.name) or good_flags(own))


def fits(flag: Any, value: Any) -> bool:
    """Whether `flag` has an entry for each of `value`'s, or for each of its stations or times."""
    is_whole = flag.dimensions[: value.ndim] == value.dimensions
    return is_whole or set(flag.dimensions) <= set(value.dimensions)


def likely_flags(value: Any, variables: Mapping[str, Any]) -> list[str]:
    """The variables that look like flags by their names, and vary as `value` does."""

    def long(own: Any) -> set[str]:
        return {name for name, size in zip(own.dimensions, own.shape, strict=True) if size > 1}

    return [
        name
        for name, own in variables.items()
        if _FLAG_NAME.search(name) and own is not value and long(own) == long(value) != set()
    ]


def meanings_of(flag: Any) -> dict[Any, str]:
    """CF's meaning of each value of `flag`, if it lists them."""
    meanings = attribute(flag, "flag_meanings").split()
    values = raw_attribute(flag, "flag_values")
    values = re.findall(r"[-\w]+", values) if isinstance(values, str) else np.ravel(values).tolist()
    return dict(zip(values, meanings, strict=True)) if len(values) == len(meanings) else {}


def unclear_flags(flag: Any) -> dict[Any, str]:
    """The meanings that are rejected only because they are not known to be harmless."""
    meanings = meanings_of(flag)
    if not any(map(_is_good, meanings.values())):
        return {}
    known = (_GOOD, _NEUTRAL, _BAD)
    return {key: own for key, own in meanings.items() if not any(p.search(own) for p in known)}


def _is_good(meaning: str) -> bool:
    return bool(_GOOD.search(meaning)) and not _BAD.search(meaning)


def good_flags(flag: Any) -> list[float | str] | None:
    """By the flags' CF meanings, or else Argo's for its characters. None if nothing tells."""
    if any(map(_is_good, (meanings := meanings_of(flag)).values())):
        unclear = unclear_flags(flag)
        sound = (key for key, meaning in meanings.items() if not _BAD.search(meaning))
        return ["", *(key for key in sound if key not in unclear)]
    is_argo = flag.dtype == "S1" and flag.name.endswith("_QC")
    is_argo |= bool(re.search("(?i)(argo|oceansites).*table 2", attribute(flag, "conventions")))
    return list(_ARGO_GOOD) if is_argo else None
