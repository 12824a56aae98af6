"""The files that a run keeps from one launch to the next."""

import json
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from hpc_e4dvar.coupling.external.names import captures, fill, inside, matching
from hpc_e4dvar.disk.files import reading, writing
from hpc_e4dvar.errors import InputError, ModelFailure

_LIST, _SEEN = "carried.json", "seen.npy"


class Kept(NamedTuple):
    """A file that will be `target`, with `stars` for its wildcards, or lie `below` that folder.

    It is `fresh` if the launch wrote it.
    """

    target: str
    stars: list[str]
    below: str
    fresh: bool

    def name(self, values: Mapping[str, Any]) -> str:
        """What it is called in the launch with these placeholder `values`."""
        parts = fill(self.target, values).split("*")
        name = "".join(part + star for part, star in zip(parts, [*self.stars, ""], strict=True))
        return str(Path(name, self.below))


class Memory:
    """A run's carried `files`, in a new folder in `root` that goes when this object does.

    `seen`, (rows,), are the variables as the launch that left them showed them.
    """

    def __init__(self, root: Path) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="carried-", dir=root))
        self.files: list[Kept] = []
        self.seen = np.empty(0)
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    @cached_property
    def bytes(self) -> int:
        """The size of the files, once they are all there."""
        return sum(path.stat().st_size for path in self.folder.iterdir())

    def hand_over(self, folder: Path, values: Mapping[str, Any], *, keep: bool) -> None:
        """Put the files in a run's `folder`. They move, unless we or a checkpoint `keep` them."""
        for number, kept in enumerate(self.files):
            source, target = self.folder / str(number), folder / kept.name(values)
            target.parent.mkdir(parents=True, exist_ok=True)
            if keep or source.stat().st_nlink > 1:
                shutil.copy(source, target)
            else:
                source.rename(target)

    def save(self, folder: Path) -> None:
        """Store it in `folder`."""
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            for number in range(len(self.files)):
                _share(self.folder / str(number), folder / str(number))
            (folder / _LIST).write_text(json.dumps(self.files))
            np.save(folder / _SEEN, self.seen)

    @classmethod
    def load(cls, folder: Path, root: Path) -> Self:
        """What `save` left in `folder`."""
        memory = cls(root)
        with reading(folder / _LIST):
            memory.files = [Kept(*own) for own in json.loads((folder / _LIST).read_text())]
            memory.seen = np.load(folder / _SEEN)
        with writing(memory.folder):
            for number in range(len(memory.files)):
                _share(folder / str(number), memory.folder / str(number))
        return memory


def _share(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # another file system, or one without hard links
        shutil.copy(source, target)


class Carry:
    """`model.carry`: by the name that a launch leaves, the name that the next one finds."""

    def __init__(self, given: Mapping[str, str]) -> None:
        self.pairs = {inside("model.carry", a): inside("model.carry", b) for a, b in given.items()}
        if len(set(self.pairs.values())) < len(given):
            raise InputError("model.carry: two files are carried to one name. Give each its own.")
        for source, target in self.pairs.items():
            if target.count("*") not in (0, source.count("*")):
                raise InputError(
                    f"model.carry: each * in '{target}' takes what one in '{source}' stands for. "
                    "Give it as many, or none."
                )

    def covers(self, name: str, values: Mapping[str, Any]) -> bool:
        """Whether a launch with these placeholder `values` finds `name` among what is carried."""
        return any(
            captures(fill(target, values), str(own)) is not None
            for target in self.pairs.values()
            for own in (name, *Path(name).parents[:-1])
        )

    def collect(
        self,
        folder: Path,
        values: Mapping[str, Any],
        is_fresh: Callable[[str], bool],
        filled: Collection[str],
    ) -> Memory:
        """Take the files out of the `folder` of a launch that has ended.

        Those whose placeholders were `filled` stay, unless it wrote them, to be filled anew.
        """
        folder = folder.resolve()
        found = [
            (path, kept)
            for source in self.pairs
            for path, kept in self._left(source, folder, values, is_fresh)
            if kept.fresh or kept.name(values) not in filled
        ]
        memory, taken = Memory(folder.parent), dict[Path, Path]()
        memory.files = [kept for _, kept in found]
        # Links go first, while what they lead to is still there.
        for number, (path, _) in sorted(enumerate(found), key=lambda own: _is_plain(own[1][0])):
            target = memory.folder / str(number)
            if path in taken or not _is_plain(path):
                shutil.copy(taken.get(path, path), target)
            else:
                taken[path] = path.rename(target)
        return memory

    def _left(
        self, source: str, folder: Path, values: Mapping[str, Any], is_fresh: Callable[[str], bool]
    ) -> Iterator[tuple[Path, Kept]]:
        target, pattern = self.pairs[source], fill(source, values)
        names = matching(folder, pattern)
        fresh = [name for name in names if is_fresh(name)]
        if "*" in target:
            # A file that was only read is outdated by a new one with another number in its name.
            series = {_series(name) for name in fresh}
            names = [name for name in names if name in fresh or _series(name) not in series]
        if "*" in source and (source != target or "*" not in target):
            names = fresh
        if not names:
            raise ModelFailure(
                f"it ended with status 0, but wrote no {pattern}, which model.carry names."
            )
        if len(names) > 1 and "*" not in target:
            raise ModelFailure(
                f"{pattern}, which model.carry names, must match once, and it wrote "
                f"{', '.join(names[:4])}. Narrow it, as with {{end_step}}."
            )
        for name in names:
            stars, top = list(captures(pattern, name) or ()) * ("*" in target), folder / name
            for path in sorted(filter(Path.is_file, top.rglob("*"))) if top.is_dir() else [top]:
                own = str(path.relative_to(folder))
                yield path, Kept(target, stars, str(path.relative_to(top)), is_fresh(own))


def _is_plain(path: Path) -> bool:
    return os.path.realpath(path) == str(path)


def _series(name: str) -> str:
    return re.sub(r"\d+", "0", name)
