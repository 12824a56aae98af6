"""Finding BMI classes and libraries among a user's files, without running any of them."""

import ast
import warnings
from collections.abc import Iterator
from pathlib import Path

from hpc_e4dvar.coupling.bmi.keys import installed
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.studies.start.folder import Folder

_LONGEST_SOURCE = 1 << 22
MODFLOW_FILE, MODFLOW = "mfsim.nam", "libmf6.so"


def models(folder: Folder, named: str | None) -> list[tuple[str, str]]:
    """Each candidate's key, `class` or `library`, and its value. Only the `named` one, if given."""
    if named and (path := folder.find(named)):
        if path.suffix != ".py":
            return [("library", folder.name(path))]
        if found := list(_classes(folder, [path])):
            return found
        raise InputError(f"--model: no BMI class was found in {path}. Write {named}:Class.")
    if named:
        place, _, name = named.rpartition(":")
        if path := folder.find(place):
            return [("class", f"{folder.name(path)}:{name}")]
        if place and not place.endswith(".py"):
            return [("class", named)]
        if not installed(Path(named)):
            raise InputError(f"--model: there is no file '{place or named}'.")
        return [("library", named)]
    found = list(_classes(folder, [path for path in folder.files if path.suffix == ".py"]))
    shared = [path for path in folder.files if {".so", ".dylib"}.intersection(path.suffixes)]
    found += [("library", folder.name(path)) for path in shared]
    if not found and folder.template / MODFLOW_FILE in folder.inputs:
        return [("library", MODFLOW)]
    return found


def _classes(folder: Folder, paths: list[Path]) -> Iterator[tuple[str, str]]:
    """Those with initialize() and update(), or with a base that has them or is called BMI."""
    defined = [(path, own) for path in paths for own in _definitions(folder, path)]
    by_name = {own.name: own for _, own in defined}

    def traits(own: ast.ClassDef, seen: frozenset[str] = frozenset()) -> set[str]:
        found = {part.name for part in own.body if isinstance(part, ast.FunctionDef)}
        for base in (ast.unparse(base) for base in own.bases):
            if (name := base.rpartition(".")[2]) in by_name and name not in seen | {own.name}:
                found |= traits(by_name[name], seen | {own.name})
            elif "bmi" in base.lower():
                found |= {"initialize", "update"}
        return found

    for path, own in defined:
        if {"initialize", "update"} <= traits(own) and not own.name.startswith("_"):
            yield "class", f"{folder.name(path)}:{own.name}"


def _definitions(folder: Folder, path: Path) -> list[ast.ClassDef]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(folder.head(path, _LONGEST_SOURCE), path.name)
    except (SyntaxError, ValueError, RecursionError) as error:
        folder.unread(path, error)
        return []
    return [own for own in tree.body if isinstance(own, ast.ClassDef)]
