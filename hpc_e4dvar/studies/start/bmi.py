"""The start for a BMI class or library."""

from dataclasses import replace
from pathlib import Path

from hpc_e4dvar.coupling.bmi.clock import Timing, dated
from hpc_e4dvar.coupling.bmi.model import Bmi
from hpc_e4dvar.errors import Error, InputError, ModelFailure
from hpc_e4dvar.grid.variables import Variable
from hpc_e4dvar.studies.start import sections
from hpc_e4dvar.studies.start.classes import MODFLOW_FILE, models
from hpc_e4dvar.studies.start.folder import Folder
from hpc_e4dvar.studies.start.page import Page, blank
from hpc_e4dvar.studies.start.probe import Offer, probe
from hpc_e4dvar.studies.start.sections import MOST_CHOSEN

#: The suffixes of files that may be a model's settings, the likeliest first.
_SETTINGS = (".yaml", ".yml", ".toml", ".json", ".cfg", ".ini", ".conf", ".nml", ".in", ".txt")
_NOT_SETTINGS = ("pyproject.toml", "setup.cfg", "requirements.txt", "environment.yml", "readme.txt")
_MOST_TRIED = 6


def start(folder: Folder, model: str | None, input: str | None) -> str:
    """The configuration for the `model` and its settings file `input`, or for those found."""
    found = models(folder, model)
    settings = [folder.inside(folder.input(input))] if input else _settings(folder)
    offers = _offers(folder, *found[0], settings) if len(found) == 1 else {}
    page = Page()
    sections.opening(page, folder.troubles)
    page.key("name", "bmi")
    if len(found) == 1:
        page.key(*found[0])
    else:
        if found:
            page.note("To have one of these read, run `init` again with --model.")
        wanted = "file.py:Class or package.module:Class, or make this library = a shared library"
        page.key("class", blank(wanted, (name for _, name in found)))
    folder.write_template(page, needed=bool(settings))
    why = "given to initialize()"
    if not settings and (offers or folder.template / MODFLOW_FILE in folder.inputs):
        page.key("config", "settings.yaml", f"{why}, if it takes a file", off=True)
    elif input or len(offers) == 1:
        page.key("config", next(iter(offers), settings[0]), why)
    else:
        choices = [own for own in offers if own] or settings
        page.key("config", blank("the template's file that initialize() is given", choices))
    offer = next(iter(offers.values()), Offer([], []))
    if offers:
        _describe(page, offer)
    chosen, observed = _lists(page, offer)
    _clock(page, offer.timing)
    for path, variable in (chosen | observed).items():
        if path != variable.name:
            page.table("fields", variable.name)
            page.key("path", path)
    page.table("fields", "NAME", off=True)
    page.key("path", "GWF/X", "the model's own name for a variable, if it differs", off=True)
    page.key("lower", 0, "and upper: bounds", off=True)
    parameter = (
        "Each is one of the model's variables, or a single number with a `value` that is written "
        "as {k} in its settings file."
    )
    diagnostics = [replace(own, diagnostic=True) for own in observed.values()]
    sections.closing(page, folder, [*chosen.values(), *diagnostics], parameter)
    return str(page)


def _settings(folder: Folder) -> list[str]:
    """The files that initialize() may want. MODFLOW finds its own."""
    if folder.template / MODFLOW_FILE in folder.inputs:
        return []
    paths = [own for own in folder.inputs if own.name.lower() not in _NOT_SETTINGS]
    return [folder.inside(own) for end in _SETTINGS for own in paths if own.suffix.lower() == end]


def _offers(folder: Folder, key: str, name: str, settings: list[str]) -> dict[str | None, Offer]:
    """What the model offers with each of the `settings` that it takes, or else with none."""
    source = Bmi.resolve(key, Path(name) if key == "library" else name, folder.root)
    source = folder.root / source if key == "library" else source
    offers: dict[str | None, Offer] = {}
    failures: dict[str, str | None] = {}
    tried: list[str | None] = [*settings[:_MOST_TRIED]]
    for config in tried or [None]:
        try:
            offers[config] = probe(source, folder.template if folder.inputs else None, config)
        except (ModelFailure, Error, OSError) as cause:
            failures.setdefault(str(cause), config)
    for why, config in {}.items() if offers else failures.items():
        folder.troubles.append(f"{name} could not be read, with {config or 'no file'}: {why}")
    return offers


def _describe(page: Page, offer: Offer) -> None:
    page.gap()
    listed = offer.variables or offer.unread
    page.note("The model has these variables:" if listed else "The model lists no variables.")
    for path, variable in offer.variables.items():
        sides = ["input"] * (path in offer.inputs) + ["output"] * (path in offer.outputs)
        whole = ", whole numbers" * (path in offer.whole)
        page.item(f"{path}: {' and '.join(sides)}, {sections.summary(variable)}{whole}")
    for why in offer.unread.values():
        page.item(why)


def _lists(page: Page, offer: Offer) -> tuple[dict[str, Variable], dict[str, Variable]]:
    """The variables and the diagnostics, by path. What is both input and output is state."""
    real = {path: own for path, own in offer.variables.items() if path not in offer.whole}
    outputs = {path: own for path, own in real.items() if path in offer.outputs}
    chosen = {path: own for path, own in outputs.items() if path in offer.inputs}
    observed = {path: own for path, own in outputs.items() if path not in chosen}
    chosen = chosen if len(chosen) <= MOST_CHOSEN else {}
    observed = observed if chosen and len(observed) <= MOST_CHOSEN else {}
    page.gap()
    page.note(
        "Only the variables are analysed. Each run is a live instance, which keeps all else that "
        "the model remembers. Diagnostics are what each step works out, and can be observed."
    )
    unknown = [blank("the variables to analyse", outputs or real)]
    page.key("variables", [own.name for own in chosen.values()] or unknown)
    page.key("diagnostics", [own.name for own in observed.values()] or ["flow"], off=not observed)
    forcing = next((path for path in real if path not in outputs and "/" not in path), "rain")
    why = "a column of the template, set before each step"
    page.key("inputs", {forcing: "forcing.csv:column"}, why, off=True)
    return chosen, observed


def _clock(page: Page, timing: Timing | str) -> None:
    page.gap()
    start = seconds = None
    if isinstance(timing, Timing):
        try:
            start, seconds = dated(timing)
        except InputError as error:
            page.note(f"The model's clock could not be read: {error}")
        facts = [f"starts at {start}"] * bool(start)
        facts += [f"takes steps of {seconds:g} s"] if seconds else []
        facts += [f"ends at step {timing.last_step}"] * bool(timing.last_step)
        facts += ["has steps of several lengths, so observations go by step"] * timing.uneven
        page.note(f"Its own clock: {', '.join(facts)}." * bool(facts))
        if timing.uneven:
            return
    elif timing:
        page.note(f"The model's first step failed: {timing}")
    if not seconds:
        page.key("step_seconds", 3600, "the length of one update()", off=True)
    if not start:
        page.key("start_time", "2030-01-01T00:00:00", "in UTC, for observations by date", off=True)
