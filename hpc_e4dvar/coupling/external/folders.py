"""Laying out a run's folder for a launch, and finding what the launch has left there."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from hpc_e4dvar.coupling.external.carry import Carry, Memory
from hpc_e4dvar.coupling.external.files import FOLDER, Files
from hpc_e4dvar.coupling.external.names import captures, fill, matching
from hpc_e4dvar.coupling.external.process import STDERR, STDOUT
from hpc_e4dvar.coupling.external.template import Signature, Template, backdate, signature
from hpc_e4dvar.errors import ModelFailure

#: Seconds by which the file systems of two nodes may disagree about the time.
_CLOCK_SLACK = 5.0


class Folder:
    """The folder `path` of a launch with these placeholder `values`."""

    def __init__(self, path: Path, values: Mapping[str, Any]) -> None:
        self.path, self.values = path, values
        #: The names of the files that the run brought with it, each with whether it is fresh.
        self.carried: dict[str, bool] = {}
        self._before: dict[str, Signature] = {}

    def input(self, name: str) -> Path:
        """The file that the input `name` stands for."""
        if name == FOLDER:
            return self.path
        return self._once(pattern := fill(name, self.values), matching(self.path, pattern), "has")

    def seal(self) -> None:
        """Note what is there before the command starts, and make what was just written look old."""
        os.utime(self.path)
        self._started = self.path.stat().st_mtime - _CLOCK_SLACK
        for parent, _, names in os.walk(self.path):
            for path in (Path(parent, name) for name in names):
                if not path.is_symlink() and path.stat().st_mtime >= self._started:
                    backdate(path)
                self._before[str(path.relative_to(self.path))] = signature(path)

    def is_fresh(self, name: str) -> bool:
        """Whether the command has written the file `name`, or anything in that folder."""
        if (path := self.path / name).is_dir():
            return any(self.is_fresh(os.path.join(name, own)) for own in os.listdir(path))
        return self._before.get(name) != signature(path)

    def output(self, name: str) -> Path:
        """The file that the output `name` stands for, which the command must have written."""
        if name == FOLDER:
            # A layout may read what the program prints.
            silent = {own for own in (STDOUT, STDERR) if not _size(self.path / own)}
            if not any(map(self.is_fresh, set(os.listdir(self.path)) - silent)):
                raise ModelFailure("it ended with status 0, but wrote nothing for model.files.")
            return self.path
        pattern = fill(name, self.values)
        names = [own for own in matching(self.path, pattern) if (self.path / own).is_file()]
        names = list(filter(self.is_fresh, names)) if "*" in pattern else names
        if not names:
            raise ModelFailure(
                f"it ended with status 0, but wrote no {pattern}, which is its output."
            )
        path = self._once(pattern, names, "wrote")
        if path.stat().st_mtime < self._started or not self.is_fresh(names[0]):
            raise ModelFailure(
                f"it ended with status 0, but {names[0]} is an old file, from before it ran."
            )
        return path

    def _once(self, pattern: str, names: list[str], verb: str) -> Path:
        if len(names) != 1:
            raise ModelFailure(
                f"{pattern} must match once, and it {verb} {', '.join(names[:4]) or 'none'}. "
                "Name one file, with placeholders such as {step} and {end_step}."
            )
        return self.path / names[0]


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


class Furnisher:
    """Fills folders from the `template`. Files that match `copied` are never links."""

    def __init__(
        self, template: Template, files: Files, carry: Carry, copied: Sequence[str]
    ) -> None:
        self._template, self._files, self._carry, self._copied = template, files, carry, copied

    def furnish(
        self,
        folder: Folder,
        first: Mapping[str, Any],
        own: Mapping[str, Path],
        inputs: Collection[str],
        outputs: Collection[str],
        memory: Memory | None,
    ) -> None:
        """Give `folder` the template, with a run's `own` files in place of the template's.

        Room is left for its `memory`.
        The `inputs` are renamed from what they are with the placeholders `first`, of step 0.
        """
        values, files = folder.values, self._template.files | dict(own)
        carried = {kept.name(values): kept.fresh for kept in memory.files} if memory else {}
        if memory and len(carried) < len(memory.files):
            raise ModelFailure("model.carry gives two files one name. Give each its own.")
        folder.carried, renamed, written = carried, {}, set()
        for input in set(inputs) - {FOLDER}:
            name = self._files.among(own, input, first) or self._files.among(files, input, first)
            if name is not None:
                renamed[name] = name if "*" in input else fill(input, values)
        sources = {new: files.pop(old) for old, new in renamed.items()}
        patterns = [fill(name, values) for name in (*outputs, *self._carry.pairs)]
        for name in set(files).intersection(patterns):
            if not self._carry.covers(name, first):
                del files[name]
        files |= sources
        for name in list(files):
            is_carried = self._carry.covers(name, first) or self._carry.covers(name, values)
            if name in self._template.texts and name not in carried:
                continue
            if memory and (is_carried or self._is_replaced(name, inputs, values, carried)):
                del files[name]
            elif is_carried or any(
                captures(own, name) is not None for own in (*patterns, *self._copied)
            ):
                written.add(name)
        self._template.prepare(folder.path, files, values, {*written, *sources})
        for pattern in patterns:
            if "*" not in (parent := os.path.dirname(pattern)):
                (folder.path / parent).mkdir(parents=True, exist_ok=True)

    @staticmethod
    def _is_replaced(
        name: str, inputs: Collection[str], values: Mapping[str, Any], carried: Collection[str]
    ) -> bool:
        """Whether the template's `name` matches an input that a carried file now stands for."""
        return any(
            captures(pattern, name) is not None
            and any(captures(pattern, own) is not None for own in carried)
            for pattern in (fill(input, values) for input in inputs if "*" in input)
        )
