"""One launch of a user's executable: writing its inputs, running it and reading its outputs."""

import os
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import mkdtemp
from threading import Thread
from typing import Any

from hpc_e4dvar.coupling.external.carry import Carry, Memory
from hpc_e4dvar.coupling.external.dates import Dates
from hpc_e4dvar.coupling.external.files import FOLDER, Files
from hpc_e4dvar.coupling.external.folders import Folder, Furnisher
from hpc_e4dvar.coupling.external.forgotten import changed_between, forgotten, rewritten, warning
from hpc_e4dvar.coupling.external.holders import Layout, call_hook
from hpc_e4dvar.coupling.external.names import fill, rounding_warnings, used
from hpc_e4dvar.coupling.external.overlaps import refuse_overlaps
from hpc_e4dvar.coupling.external.process import Interrupted, Runner, last_words
from hpc_e4dvar.coupling.external.records import Wanted
from hpc_e4dvar.coupling.external.state import Exchange, Values
from hpc_e4dvar.coupling.external.template import LARGE, Template
from hpc_e4dvar.disk.files import writing
from hpc_e4dvar.errors import InputError, ModelFailure
from hpc_e4dvar.formats.fields import Fields
from hpc_e4dvar.formats.netcdf.writes import too_coarse


@dataclass
class Launch:
    """The `run` goes from `step` through the `stops`, with these `values` and single `numbers`.

    It has its `own` files, and a `memory` in which its variables were last `seen`. It must `keep`
    that if it may be needed again. A program with no say in its length takes `length` steps.
    """

    run: str
    step: int
    stops: Sequence[int]
    values: Values
    numbers: Mapping[str, float] = field(default_factory=dict)
    own: Mapping[str, Path] = field(default_factory=dict)
    memory: Memory | None = None
    seen: Values | None = None
    keep: bool = False
    length: int = 0


@dataclass
class Program:
    """The `command`, with the exchanges of its `state`, `parameters` and `diagnostics`."""

    command: list[str]
    template: Template
    files: Files
    carry: Carry
    dates: Dates
    fields: Fields
    copied: Sequence[str]
    history: bool
    initial_record: bool | None
    restarts: bool
    time_limit: float
    retries: int
    workspace: Path | None

    def __post_init__(self) -> None:
        #: The fields that are single numbers, with their values unless they are estimated.
        self.constants: dict[str, float] = {}
        self.state: list[Exchange] = []
        self.parameters: list[Exchange] = []
        self.diagnostics: list[Exchange] = []
        #: The names of outputs that no exchange has yet.
        self.awaited: list[str] = []
        #: The words in braces of its command and its texts.
        self.words = set().union(*map(used, (*self.command, *self.template.texts.values())))
        #: Whether it is told how far to go. If not, a launch with a history takes one window.
        self.told = bool(self.words & {"steps", "end_step", "seconds", "end"})
        self.fixed_length = self.history and self.restarts and not self.told
        self._furnisher = Furnisher(self.template, self.files, self.carry, self.copied)
        self._runner: Runner | None = None
        self._removal: Thread | None = None
        self._kept, self._told, self._compared = 0, set[str](), False

    @property
    def root(self) -> Path:
        """The folder of this rank's runs."""
        self._runner = self._runner or Runner(self.workspace)
        return self._runner.root

    def close(self) -> None:
        """End what is still running, and remove the folders of all runs that did not fail."""
        self._await_removal()
        if self._runner:
            self._runner.close()
            self._runner = None

    def placeholders(self, step: int, count: int, run: str) -> dict[str, Any]:
        """Their values, for a launch of `run` that takes `count` steps from `step`."""
        steps = {"step": step, "steps": count, "end_step": step + count}
        names = {"run": run, "template": str(self.template.folder)}
        return self.constants | steps | names | self.dates.placeholders(step, count)

    def check_command(self) -> None:
        """Raise unless the command can be started, and every placeholder can be filled."""
        values, folder = self.placeholders(0, 1, "free"), self.template.folder
        program, *_ = (fill(t, values) for t in (*self.command, *self.template.texts.values()))
        if "/" in program and not os.path.isabs(program) and ".." in Path(program).parts:
            fix = f'Start it from the template, as in "{{template}}/{program}".'
        elif shutil.which(folder / program if "/" in program else program):
            return
        elif os.path.isfile(folder / program):
            fix = "Make it executable." if "/" in program else f'Write "./{program}".'
        elif " " in program:
            fix = "No shell reads the command, so give each argument as an item of its own."
        else:
            fix = f"Build or install it. A relative path starts from the template, {folder}."
        raise InputError(f"model.command: '{program}' cannot be run. {fix}")

    def launch(
        self, launch: Launch, look: Callable[[Folder], Values] | None = None
    ) -> tuple[Values, Memory | None]:
        """Each field's (stops, size) values, or what `look` finds, and what the run carries on."""
        count = launch.stops[-1] - launch.step
        values = self.placeholders(launch.step, count, launch.run) | dict(launch.numbers)
        path, command = self.root / launch.run, [fill(word, values) for word in self.command]
        assert self._runner is not None
        if (launch.run, launch.step) == ("member-000", 0):
            texts = (*self.command, *self.template.texts.values())
            self._remark(rounding_warnings(texts, self.placeholders(0, count, launch.run), values))
        left = self.retries
        while left >= 0:
            keep = launch.keep or left > 0
            with writing(path):
                self._prepare(folder := Folder(path, values), launch, keep)
            try:
                cause = self._runner.run(command, path, self.time_limit)
            except Interrupted:
                if launch.memory and launch.memory.files and not keep:
                    raise  # the program had the only copy of its restart files
                continue  # the rank got the signal too, and stops at the window's end
            left -= 1
            self.template.inspect()
            if cause is None:
                try:
                    found = look(folder) if look else self._collect(folder, launch)
                    with writing(path):
                        return found, self._leave(folder)
                except (ModelFailure, InputError) as error:
                    cause = str(error).replace(f"{path}{os.sep}", "")
        self._kept += 1
        kept = self.root.with_name(f"{self.root.name}-failed-{self._kept}-{launch.run}")
        try:
            self.template.relink()
            path.rename(kept)
        except OSError:  # the model has removed it
            kept = path
        attempts = f" That was the last of {1 + self.retries} attempts." * bool(self.retries)
        raise ModelFailure(f"{cause}{attempts}\n  Its folder: {kept}\n{last_words(kept)}")

    def _prepare(self, folder: Folder, launch: Launch, keep: bool) -> None:
        written, first = [*self.state, *self.parameters], self.placeholders(0, 1, launch.run)
        outputs = [*(own.output for own in (*self.state, *self.diagnostics)), *self.awaited]
        inputs = [own.input for own in written]
        self._furnisher.furnish(folder, first, launch.own, inputs, outputs, launch.memory)
        if launch.memory:
            launch.memory.hand_over(folder.path, folder.values, keep=keep)
        arrays, hook = Values(), None
        for exchange in written:
            if isinstance(holder := exchange.holder, Layout):
                hook = holder.hook
                arrays |= holder.shaped(exchange.whole(folder.path, launch.values))
                continue
            path = folder.input(exchange.input)
            goes_on = folder.carried.get(str(path.relative_to(folder.path)), False)
            with writing(path), holder.held(writable=True):
                seen = launch.seen if goes_on and exchange in self.state else None
                exchange.write(path, launch.values, seen)
                self.dates.set(exchange, path, launch.step, carried=goes_on)
            # One member speaks for all. At step 0, its change to the template is its perturbation.
            if (launch.run, launch.step) == ("member-000", 0):
                for name in sorted(holder.coarse.keys() - self._told):
                    _warn(
                        f"{path.name}: {too_coarse(name, holder.coarse[name], 'its perturbations')}"
                    )
                    self._told.add(name)
        if hook:
            call_hook(hook, "write", folder.path, arrays)
            self.template.inspect()
        folder.seal()

    def _collect(self, folder: Folder, launch: Launch) -> Values:
        found: Values = {}
        after = [stop - launch.step for stop in launch.stops]
        for exchange in (*self.state, *self.diagnostics):
            path, pick = folder.output(exchange.output), None
            if self.history:
                start, seconds = self.dates.at(launch.step, exchange), self.dates.step_seconds
                wanted = Wanted(
                    *(after, launch.length or after[-1], self.initial_record, start, seconds),
                    told=self.told,
                    ends=self.fixed_length and bool(self.carry.pairs),
                    warnings=self.fields.warnings,
                )
                name = "what read() gives" if exchange.output == FOLDER else path.name
                pick = partial(wanted.records, name, exchange in self.dates.origins)
            with exchange.reader.held(writable=False):
                if exchange in self.dates.origins and not self.history:
                    self.dates.check(exchange, path, path.name, launch.step, launch.stops[-1])
                found |= exchange.read(path, pick, output=True)
        if not self._compared:
            read = (*self.state, *self.diagnostics)
            refuse_overlaps((own.reader, folder.output(own.output)) for own in read)
            self._compared = True
            if self.restarts:
                self._compare(folder, launch.run)
        return found

    def _compare(self, folder: Folder, run: str) -> None:
        """Warn of what the first launch has changed in files that are not carried."""
        every, first = (*self.state, *self.parameters), self.placeholders(0, 1, run)
        named = (name for own in (*every, *self.diagnostics) for name in own.fields)
        listed = [self.fields.keys(name).path or name for name in named]
        for (input, output), own in {(e.input, e.output): e for e in self.state}.items():
            if input == FOLDER or self.carry.covers(fill(input, first), first):
                continue
            path = folder.output(output)
            beside = [e.holder for e in every if e.input == input]
            beside += [e.holder for e in self.diagnostics if e.output == output]
            names = forgotten(own.example, path, listed)
            if not (names or self.history) and changed_between(own, path, beside):
                names = ["other numbers"]
            self._remark([warning(names, input, output)] if names else [])
        exchanged = [e.input for e in every] + [e.output for e in (*self.state, *self.diagnostics)]
        if FOLDER not in exchanged:  # a layout may use any file
            patterns = [fill(name, folder.values) for name in (*exchanged, *self.carry.pairs)]
            self._remark(rewritten(self.template, folder, patterns, self.carry))

    def _remark(self, texts: Iterable[str]) -> None:
        known = self.fields.warnings
        known += [own for own in dict.fromkeys(texts) if own not in known]

    def _leave(self, folder: Folder) -> Memory | None:
        if not self.carry.pairs:
            return None
        filled = self.template.texts.keys() - folder.carried.keys()
        memory = self.carry.collect(folder.path, folder.values, folder.is_fresh, filled)
        self._discard([folder.path / name for name in folder.carried])
        self.template.prune(folder.path)
        return memory

    def _discard(self, paths: list[Path]) -> None:
        """Remove the large ones of `paths` during the next launch, since that waits on the disk."""
        if large := [path for path in paths if path.is_file() and path.lstat().st_size >= LARGE]:
            self._await_removal()
            spent = mkdtemp(prefix="spent-", dir=self.root)
            for number, path in enumerate(large):
                path.rename(Path(spent, str(number)))
            self._removal = Thread(target=shutil.rmtree, args=(spent, True))
            self._removal.start()

    def _await_removal(self) -> None:
        if self._removal:
            self._removal.join()


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr, flush=True)
