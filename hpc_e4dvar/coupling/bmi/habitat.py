"""Where one model's instances live: a copy of the template for each, and perhaps a process."""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from hpc_e4dvar.coupling.bmi.folders import Files, Folder
from hpc_e4dvar.coupling.bmi.instance import Instance, Recipe
from hpc_e4dvar.coupling.bmi.workers import OWN_FILES, Nursery, Worker
from hpc_e4dvar.coupling.external.names import PLACEHOLDERS, fill, used
from hpc_e4dvar.coupling.external.template import Template, backdate
from hpc_e4dvar.disk.files import writing
from hpc_e4dvar.errors import InputError

Live = Instance | Worker
#: The numbers that stand in the template's text, by name.
Numbers = Mapping[str, float]
_FOR_LAUNCHES = [word for word in PLACEHOLDERS if word not in ("run", "template")]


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
        self.recipe, self.isolated = recipe, False
        self._workspace, self._seconds = workspace, seconds
        self._nursery: Nursery | None = None
        self._open: dict[Live, Folder] = {}
        if template and workspace and workspace.resolve().is_relative_to(template.resolve()):
            raise InputError(f"model.workspace: {workspace} is inside the template. Move it out.")
        if substitute and not template:
            raise InputError("model.substitute: its files lie in model.template. Add that key.")
        self._template = _template(template, substitute, recipe.config if numbers else None)
        texts = self._template.texts if self._template else {}
        words = {word: name for name, text in texts.items() for word in used(text)}
        if word := next((own for own in _FOR_LAUNCHES if own in words.keys() - numbers), None):
            raise InputError(
                f"model.substitute: {words[word]} has {{{word}}}, but a BMI model starts only "
                "once. Write the value there."
            )
        self.numbers = {name: value for name, value in numbers.items() if name in words}

    def open(self, run: str, numbers: Numbers | None = None) -> Live:
        """An instance in a new folder, which is yet to be initialised or thawed."""
        self._nursery = nursery = self._nursery or Nursery(self._workspace)
        with writing(nursery.root):
            folder = Path(mkdtemp(prefix=f"{run}-", dir=nursery.root))
            values: dict[str, Any] = {"run": run, **self.numbers, **(numbers or {})}
            if template := self._template:
                values = {"template": str(template.folder)} | values
                template.prepare(folder, template.files, values, template.files)
                for name in template.texts:
                    backdate(folder / name)
            made = Folder(folder, OWN_FILES, partial(self._original, values))
        live: Live = Instance(self.recipe, folder)
        if self.isolated:
            live = Worker(self.recipe, folder, nursery, self._seconds)
        self._open[live] = made
        return live

    def _original(self, values: Mapping[str, Any], name: str) -> bytes:
        assert self._template is not None
        if name in self._template.texts:
            return os.fsencode(fill(self._template.texts[name], values))
        return self._template.files[name].read_bytes()

    def files(self, live: Live) -> Files:
        """What an instance has changed in its folder."""
        with writing(live.folder):
            return self._open[live].changes()

    def restore(self, live: Live, files: Files) -> None:
        """Give an instance's folder just the changes in `files`."""
        with writing(live.folder):
            self._open[live].restore(files)

    def discard(self, live: Live) -> None:
        """End an instance, and remove its folder."""
        if live in self._open:
            del self._open[live]
            live.close()
            with suppress(OSError):  # the template forgets its copies
                if self._template:
                    self._template.prune(live.folder, {})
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


def _template(
    folder: Path | None, substitute: Sequence[str], config: str | None
) -> Template | None:
    """The template in `folder`. If `config` is one of its files, that has placeholders too."""
    if not folder:
        return None
    within = config and not Path(config).is_absolute() and ".." not in Path(config).parts
    own = [config] if config and within and (folder / config).is_file() else []
    return Template(folder, [*substitute, *own])
