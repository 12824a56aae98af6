"""The keys of `[fields.NAME]`, which override what files or a model say of a variable."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Annotated, Literal

from pydantic import Field

from hpc_e4dvar.config.sections import Amount, Number, Section, Word

#: "name" in the field's own file, or "file:name": a netCDF variable, or a table's column.
Reference = Annotated[str, Field(min_length=1)]


class FieldSection(Section):
    """One variable, diagnostic or parameter. A key that is None leaves things as they are."""

    longitude: Reference | None = None
    latitude: Reference | None = None
    x: Reference | None = None
    y: Reference | None = None
    mesh: Reference | None = None
    vertical: Number | Reference | None = None
    positive: Annotated[Literal["up", "down"], Word] | None = None
    mask: Reference | None = None
    lower: Number | None = None
    upper: Number | None = None
    missing: float | None = None
    transform: Annotated[Literal["log", "logit"], Word] | None = None
    correlation: Amount | None = None


def field_keys(fields: Mapping[str, FieldSection], name: str) -> FieldSection:
    """The keys that hold for `name`. Later patterns win, and the name itself over all."""
    keys: dict[str, object] = {}
    for pattern in sorted(fields, key=lambda pattern: pattern == name):
        if matches(name, pattern):
            keys |= {key: value for key, value in fields[pattern] if value is not None}
    return FieldSection.model_construct(**keys)  # type: ignore[arg-type]


def matches(name: str, pattern: str) -> bool:
    """Whether `pattern`, in which only * is special, stands for `name`."""
    return fnmatchcase(name, "".join(c if c not in "?[" else f"[{c}]" for c in pattern))
