"""The quality flags that a netCDF file attaches to a variable, and which of them are good."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpc_e4dvar.formats.netcdf.dataset import attribute
from hpc_e4dvar.grid.names import find

# Argo's reference table 2: unchecked, good, probably good, changed and estimated.
_ARGO_GOOD = ("", 0.0, 1.0, 2.0, 5.0, 8.0)
_FLAG_NAME = re.compile(r"(\b|_)(qc|qa|qparm|flags?|qual(ity)?)(\b|_)", re.IGNORECASE)
_GOOD = re.compile(r"good|pass|best|accept|excellent", re.IGNORECASE)
_BAD = re.compile(
    r"bad|fail|missing|no_data|suspect|worst|low_qual|reject|invalid|doubt|question|poor"
    r"|not_(good|accept)|unaccept",
    re.IGNORECASE,
)


def flag_of(name: str, variables: Mapping[str, Any]) -> Any:
    """The flags of the variable `name`, or None. Those that can be understood come first."""
    own, group = variables[name], name[: name.rfind("/") + 1]
    linked = [group + other for other in attribute(own, "ancillary_variables").split()]
    names = [find(f"{group}{own.name}_qc", variables) or ""]
    names += [
        other
        for other in linked
        if re.search("(status|quality)_flag", attribute(variables.get(other), "standard_name"))
    ]
    # GHRSST grades each pixel once, for all of its variables.
    names.append(f"{group}quality_level")
    found = [variables[other] for other in names if other in variables and other != name]
    fitting = [flag for flag in found if flag.dimensions[: own.ndim] == own.dimensions]

    def doubts(flag: Any) -> tuple[bool, bool]:
        return good_flags(flag) is None, "aggregate" not in attribute(flag, "standard_name")

    return min(fitting, key=doubts, default=None)


def likely_flags(value: Any, variables: Mapping[str, Any]) -> list[str]:
    """The variables that look like flags by their names, and vary as `value` does."""

    def long(own: Any) -> set[str]:
        return {name for name, size in zip(own.dimensions, own.shape, strict=True) if size > 1}

    return [
        name
        for name, own in variables.items()
        if _FLAG_NAME.search(name) and own is not value and long(own) == long(value) != set()
    ]


def good_flags(flag: Any) -> list[float | str] | None:
    """By the flags' CF meanings, or else Argo's for its characters. None if nothing tells."""
    meanings = attribute(flag, "flag_meanings").split()
    values = getattr(flag, "flag_values", [])
    values = re.findall(r"[-\w]+", values) if isinstance(values, str) else np.ravel(values).tolist()
    if len(values) == len(meanings) and any(map(_GOOD.search, meanings)):
        pairs = zip(values, meanings, strict=True)
        return ["", *(value for value, meaning in pairs if not _BAD.search(meaning))]
    is_argo = flag.dtype == "S1" and flag.name.endswith("_QC")
    is_argo |= bool(re.search("(?i)(argo|oceansites).*table 2", attribute(flag, "conventions")))
    return list(_ARGO_GOOD) if is_argo else None
