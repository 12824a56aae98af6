"""Where one model's instances live: a copy of the template for each, and perhaps a process."""

import os
import re
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkdtemp

from hpc_e4dvar.coupling.bmi.instance import Instance, Recipe
from hpc_e4dvar.coupling.bmi.workers import Nursery, Worker
from hpc_e4dvar.coupling.external.template import Template
from hpc_e4dvar.disk.files import writing
from hpc_e4dvar.errors import InputError

Live = Instance | Worker
#: The numbers that stand in the template's text, by name.
Numbers = Mapping[str, float]
_PLACEHOLDER = re.compile(r"(?<!\$)\{([^{}:\s]+)(?::([^{}\s]+))?\}")


class Habitat:
    """Makes instances by `recipe`. If `isolated`, each is in a worker, with a limit in `seconds`.

    The files to `substitute`, and the model's configuration, may have placeholders for the
    `numbers`. Those that do appear are kept as `numbers`.
    """

    def __init__(
        self,
        recipe: Recipe,
        template: Path | None,
        substitute: Sequence[str],
        numbers: Numbers,
        workspace: Path | None,
        seconds: float,
    ) -> None:
        self.recipe, self._template, self.isolated = recipe, template, False
        self._workspace, self._seconds = workspace, seconds
        self._nursery: Nursery | None = None
        self._open: list[Live] = []
        if template and workspace and workspace.resolve().is_relative_to(template.resolve()):
            raise InputError(f"model.workspace: {workspace} is inside the template. Move it out.")
        if substitute and not template:
            raise InputError("model.substitute: its files lie in model.template. Add that key.")
        self._texts = self._read_texts(substitute, numbers) if template else {}
        used = {found[1] for t in self._texts.values() for found in _PLACEHOLDER.finditer(t)}
        self.numbers = {name: value for name, value in numbers.items() if name in used}

    def _read_texts(self, substitute: Sequence[str], names: Collection[str]) -> dict[Path, str]:
        assert self._template is not None
        config = Path(self.recipe.config or "")
        within = not config.is_absolute() and ".." not in config.parts
        own = [str(config)] if names and within and (self._template / config).is_file() else []
        return dict(Template(self._template, [*substitute, *own]).texts)

    def _filled(self, text: str, numbers: Numbers, run: str) -> str:
        values = {"run": run, "template": str(self._template), **numbers}

        def value(found: re.Match[str]) -> str:
            if found[1] not in values:
                return found[0]
            try:
                return format(values[found[1]], found[2] or "")
            except ValueError as error:
                raise InputError(f"model.substitute: {found[0]} cannot be used: {error}.") from None

        return _PLACEHOLDER.sub(value, text)

    def open(self, run: str, numbers: Numbers | None = None) -> Live:
        """An instance in a new folder, which is yet to be initialised or thawed."""
        self._nursery = nursery = self._nursery or Nursery(self._workspace)
        with writing(nursery.root):
            folder = Path(mkdtemp(prefix=f"{run}-", dir=nursery.root))
            if self._template:
                shutil.copytree(self._template, folder, dirs_exist_ok=True)
                for path in (folder, *folder.rglob("*")):
                    path.chmod(path.stat().st_mode | 0o200)
            for name, text in self._texts.items():
                filled = self._filled(text, {**self.numbers, **(numbers or {})}, run)
                (folder / name).write_bytes(os.fsencode(filled))
        live: Live = Instance(self.recipe, folder)
        if self.isolated:
            live = Worker(self.recipe, folder, nursery, self._seconds)
        self._open.append(live)
        return live

    def discard(self, live: Live) -> None:
        """End an instance, and remove its folder."""
        if live in self._open:
            self._open.remove(live)
            live.close()
            shutil.rmtree(live.folder, ignore_errors=True)

    @contextmanager
    def trial(self, *, initialize: bool = True) -> Iterator[Live]:
        """An instance that lasts for the block."""
        live = self.open("trial")
        try:
            if initialize:
                live.do("initialize")
            yield live
        finally:
            self.discard(live)

    def close(self) -> None:
        """End all instances, and remove their folders."""
        try:
            for live in list(self._open):
                self.discard(live)
        finally:
            if self._nursery:
                self._nursery.close()
                self._nursery = None
