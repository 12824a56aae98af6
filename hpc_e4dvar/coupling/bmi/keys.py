"""Checking the keys of a BMI model, and finding its library."""

import math
import os
import shutil
import sys
from pathlib import Path

from hpc_e4dvar.config.fields import FILE_KEYS
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.fields import Fields


def installed(library: Path) -> Path | None:
    """The file of this name among the environment's libraries, or beside its program's folder."""
    folders = [Path(own) for own in os.environ.get("LD_LIBRARY_PATH", "").split(":") if own]
    folders += [Path(own, "lib") for own in (sys.prefix, os.environ.get("CONDA_PREFIX")) if own]
    if program := shutil.which(library.name.removeprefix("lib").partition(".")[0]):
        folders += [(home := Path(program).resolve().parent), home.parent / "lib"]
    return next((own.absolute() / library for own in folders if (own / library).is_file()), None)


def check_fields(fields: Fields) -> None:
    """Refuse the keys of `[fields]` that a BMI model cannot use."""
    for pattern, section in fields.sections.items():
        if key := next((key for key in FILE_KEYS if getattr(section, key) is not None), None):
            raise InputError(f"fields.{pattern}.{key}: this is for external programs. Remove it.")
        if "*" in pattern and section.value is not None:
            raise InputError(f"fields.{pattern}.value: give each number a section of its own.")
        if (value := section.value) is not None:
            lower, upper = (own := fields.keys(pattern)).lower, own.upper
            if (lower is not None and value < lower) or (upper is not None and value > upper):
                raise InputError(f"fields.{pattern}.value: {value:g} is outside its bounds.")


def stated_shape(fields: Fields, name: str) -> dict[str, int] | tuple[int, ...] | None:
    """The `shape` that `[fields]` gives a variable."""
    shape = fields.keys(name).shape
    return tuple(shape) if isinstance(shape, list) else shape


def stated_size(fields: Fields, name: str) -> int:
    """The number of values in that shape, or 0."""
    shape = stated_shape(fields, name)
    return 0 if shape is None else math.prod(shape.values() if isinstance(shape, dict) else shape)
