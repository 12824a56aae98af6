"""Checking the keys of a BMI model, and reading the files that they name."""

import math
import os
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpc_e4dvar.config.fields import FILE_KEYS, split_reference
from hpc_e4dvar.coupling.bmi.instance import Values
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.fields import Fields
from hpc_e4dvar.formats.references import References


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


def stated_shape(fields: Fields, name: str) -> dict[str, int] | tuple[int, ...] | None:
    """The `shape` that `[fields]` gives a variable."""
    shape = fields.keys(name).shape
    return tuple(shape) if isinstance(shape, list) else shape


def stated_size(fields: Fields, name: str) -> int:
    """The number of values in that shape, or 0."""
    shape = stated_shape(fields, name)
    return 0 if shape is None else math.prod(shape.values() if isinstance(shape, dict) else shape)


def read_inputs(inputs: Mapping[str, str], template: Path | None, notes: list[str]) -> Values:
    """The columns that `model.inputs` names, with one number for each step."""
    series = {}
    with References(0, notes) as files:
        for name, reference in inputs.items():
            key = f"model.inputs.{name}"
            path, column = split_reference(key, reference, template or Path())
            inside = template and path and ".." not in path.parts[len(template.parts) :]
            if not (template and path and column and inside and path.is_relative_to(template)):
                raise InputError(f'{key}: write "file:column", for a table in model.template.')
            try:
                stated = files.read(path, column, key)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
            if stated.moves or stated.values.ndim != 1:
                raise InputError(f"{key}: '{column}' is not a table's column, with a row a step.")
            if not (known := np.isfinite(stated.values)).all():
                raise InputError(f"{key}: '{column}' has no number in row {known.argmin() + 1}.")
            series[name] = np.asarray(stated.values, float)
    return series
