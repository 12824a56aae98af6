"""The keys of `[fields.NAME]`, which override what files or a model say of a variable."""

import os
from collections.abc import Callable, Iterator, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpc_e4dvar.config.sections import Amount, Count, Natural, Number, Section, Whole, Word

#: "name" in the field's own file, or "file:name": a netCDF variable, or a table's column.
Reference = Annotated[str, Field(min_length=1)]
REFERENCES = ("longitude", "latitude", "x", "y", "mesh", "vertical", "mask")
#: The ways to give horizontal positions. A section's way replaces that of a pattern.
_WAYS = (("longitude", "latitude"), ("x", "y"), ("mesh",))
#: The keys that only an external program can use, and those that only a coupling can.
FILE_KEYS = ("input", "output", "format", "dtype", "header", "offset", "record")
COUPLING_KEYS = ("value", "path", "shape", *FILE_KEYS)


class FieldSection(Section):
    """One variable, diagnostic or parameter. A key that is None leaves things as they are."""

    longitude: Reference | None = None
    latitude: Reference | None = None
    x: Reference | None = None
    y: Reference | None = None
    mesh: Reference | None = None
    vertical: Annotated[Number | Reference, Field(union_mode="left_to_right")] | None = None
    positive: Annotated[Literal["up", "down"], Word] | None = None
    mask: Reference | None = None
    lower: Number | None = None
    upper: Number | None = None
    missing: float | None = None
    transform: Annotated[Literal["log", "logit"], Word] | None = None
    correlation: Amount | None = None
    #: A coupled model's single number, and a field's name inside its file or its BMI model.
    value: Number | None = None
    path: str | None = None
    #: An external program's files for this field, and how the field lies in them.
    input: str | None = None
    output: str | None = None
    format: Annotated[Literal["netcdf", "hdf5", "raw", "text", "table"], Word] | None = None
    dtype: str | None = None
    shape: list[Natural] | dict[str, Natural] | None = None
    header: Count | None = None
    offset: Count | None = None
    record: Whole | None = None

    @model_validator(mode="after")
    def _check_numbers(self) -> Self:
        if self.record == 0:
            raise ValueError("record counts from 1, or back from -1 for the last")
        if self.value is not None:
            if self.lower is not None and self.value < self.lower:
                raise ValueError(f"value, {self.value:g}, is below lower. Change one of them")
            if self.upper is not None and self.value > self.upper:
                raise ValueError(f"value, {self.value:g}, is above upper. Change one of them")
        return self

    @model_validator(mode="after")
    def _check_places(self) -> Self:
        ways = [way for way in _WAYS if any(getattr(self, key) for key in way)]
        if len(ways) > 1:
            raise ValueError(f"{ways[0][0]} and {ways[1][0]} both give positions. Keep one")
        if ways and not all(getattr(self, key) for key in ways[0]):
            raise ValueError("give both {} and {}".format(*ways[0]))
        return self


def _applying(fields: Mapping[str, FieldSection], name: str) -> list[str]:
    """The sections for `name`, weakest first: later patterns win, and the name itself over all."""
    return [own for own in sorted(fields, key=lambda own: own == name) if matches(name, own)]


def field_keys(fields: Mapping[str, FieldSection], name: str) -> FieldSection:
    """The keys that hold for `name`."""
    keys: dict[str, object] = {}
    for pattern in _applying(fields, name):
        given = {key: value for key, value in fields[pattern] if value is not None}
        if any(way[0] in given for way in _WAYS):
            keys |= {key: None for way in _WAYS for key in way}
        keys |= given
    return FieldSection.model_construct(**keys)  # type: ignore[arg-type]


def giver(fields: Mapping[str, FieldSection], name: str, key: str) -> str:
    """The section from which `name` has its `key`."""
    return [own for own in _applying(fields, name) if getattr(fields[own], key) is not None][-1]


def split_reference(key: str, text: str, folder: Path = Path()) -> tuple[Path | None, str | None]:
    """The file, from `folder`, and the name in it. A `mesh` may be a file alone."""
    whole = folder / os.path.expanduser(text)
    file, colon, name = text.rpartition(":")
    if key == "mesh" and (os.path.isfile(whole) or (not colon and ("." in text or "/" in text))):
        return whole, None
    return (folder / os.path.expanduser(file) if file else None), name


def referred_files(fields: Mapping[str, FieldSection]) -> Iterator[tuple[str, str, Path, str]]:
    """Each reference to a file: its section, its key, the file, and ":name" if it has one."""
    for pattern, section in fields.items():
        for key in REFERENCES:
            if isinstance(text := getattr(section, key), str):
                path, name = split_reference(key, text)
                if path:
                    yield pattern, key, path, "" if name is None else f":{name}"


def field_paths(
    fields: Mapping[str, FieldSection], base: Callable[[str], Path]
) -> dict[str, FieldSection]:
    """`fields`, with the file of each reference made absolute from `base(key)`."""
    result = {}
    for pattern, section in fields.items():
        changes = {}
        for key in REFERENCES:
            if isinstance(text := getattr(section, key), str):
                path, name = split_reference(key, text, base(f"fields.{pattern}.{key}"))
                if path:
                    changes[key] = str(path) if name is None else f"{path}:{name}"
        result[pattern] = section.model_copy(update=changes)
    return result


def matches(name: str, pattern: str) -> bool:
    """Whether `pattern`, in which only * is special, stands for `name`."""
    return fnmatchcase(name, "".join(c if c not in "?[" else f"[{c}]" for c in pattern))
