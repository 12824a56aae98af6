"""Which files, or which time records of them, are the members."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.members import open_member


@dataclass(frozen=True)
class Member:
    """The file `path`, or only its time `record`."""

    path: Path
    record: int | None = None

    def levels(self, otherwise: slice = slice(None)) -> slice:
        """The file's levels that it has."""
        return otherwise if self.record is None else slice(self.record, self.record + 1)

    def __str__(self) -> str:
        return str(self.path) if self.record is None else f"{self.path}, record {self.record}"


def members_in(
    files: Sequence[Path], names: Sequence[str], section: str, records: bool
) -> list[Member]:
    """A member for each of `files`, or for each time record of the variables `names` in them."""
    if not records:
        return [Member(path) for path in files]
    members = []
    for path in files:
        with open_member(path, names, f"{section}.variables") as file:
            members += [Member(path, record) for record in range(file.levels)]
    if len(members) < 2:
        raise InputError(
            f"{section}.records: an ensemble needs at least 2 time records, and there are "
            f"{len(members)}. Name a longer run, or more files."
        )
    return members


def find_members(
    patterns: Sequence[Path], key: str, least: int = 2, *, folders: bool = False
) -> list[Path]:
    """The files, or `folders`, that `patterns` name. Matches are sorted with m2 before m10."""
    found: dict[Path, Path] = {}
    for pattern in patterns:
        # The folders that exist are taken literally, whatever characters their names have.
        root = next(folder for folder in (pattern, *pattern.parents) if os.path.exists(folder))
        rest = str(pattern.relative_to(root))
        names = [rest] if root == pattern else glob.glob(rest, root_dir=root)
        if not names:
            raise InputError(f"{key}: no file matches {pattern}. Correct the path.")
        for path in (root / name for name in sorted(names, key=_numbered)):
            if not (path.is_file() or (folders and path.is_dir())):
                raise InputError(f"{key}: {path} is not a file. Name files, as in {path}/*.nc.")
            if path.resolve() in found:
                raise InputError(f"{key}: {path} is named twice. Give each member once.")
            found[path.resolve()] = path
    if len(found) < least:
        raise InputError(
            f"{key}: an ensemble needs at least 2 files, and this names {len(found)}. If its time "
            f"records are the members, set {key.partition('.')[0]}.records = true."
        )
    return list(found.values())


def _numbered(name: str) -> list[str]:
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name]
