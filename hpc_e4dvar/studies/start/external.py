"""The start for an external program."""

import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from hpc_e4dvar.coupling.external.names import PLACEHOLDERS, used
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.variables import Variable
from hpc_e4dvar.studies.start import sections
from hpc_e4dvar.studies.start.folder import Folder
from hpc_e4dvar.studies.start.page import Page, blank
from hpc_e4dvar.studies.start.restarts import Restart, read_restart
from hpc_e4dvar.studies.start.sections import MOST_CHOSEN, MOST_SHOWN

_MOST_FILES = 40
_LONGEST_TEXT = 1 << 20
#: What files are usually called, by their part.
_STARTS = r"start|init|(?<![a-z])(in|input|ic|ini|rst)(?![a-z])"
_ENDS = r"final|(?<![a-z])(end|out|output)(?![a-z])"
#: In these, braces are the language's own.
_SOURCES = (".py", ".c", ".h", ".cpp", ".jl", ".r", ".rs", ".md", ".rst")
_RUNNABLE = (b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe")


def start(folder: Folder, program: str | None, input: str | None) -> str:
    """The configuration for the `program` and its restart file `input`, or for those found."""
    named = folder.input(input) if input else None
    files = list(islice(_restarts(folder, named), _MOST_FILES))
    choices = [own for own in files if own.fields and own.path in (named, *folder.inputs)]
    restart = _input(choices, named)
    command, texts, page = _command(folder, program), _with_placeholders(folder), Page()
    sections.opening(page, folder.troubles)
    page.key("name", "external")
    folder.write_template(page)
    page.gap()
    page.note(
        "The command runs in that copy, with no shell. It must take {steps} steps from step "
        "{step}. Those placeholders, and {seconds}, {start} and {end}, are replaced in the command "
        "and in the files to substitute."
    )
    page.key("command", command)
    page.key("substitute", texts or ["settings.nml"], off=not texts)
    page.gap()
    _files(page, folder, choices, restart.path if restart else named)
    found: dict[str, Variable] = {}
    for own in [restart] if restart else (choices or [own for own in files if own.fields])[:3]:
        found = _describe(page, folder, own)
        if not own.path.is_relative_to(folder.template):
            page.note("To start from it, move it into the template.")
    page.gap()
    chosen = found if restart and len(restart.fields) <= MOST_CHOSEN else {}
    if chosen:
        names = [own.name for own in chosen.values()]
        page.key("variables", names, "these are analysed; remove the rest, here and below")
    else:
        page.key("variables", [blank("the variables to analyse")])
        if any("/" in inside for inside in found):
            page.note("Give one that is in a group a plain name, and a `path` as shown below.")
    page.key("diagnostics", ["flow"], "observed, and only in the output", off=True)
    _clock(page, restart, next(iter(found), ""))
    _fields(page, folder, files, restart, chosen)
    parameter = (
        "A field lies in the input file, or in an `input` of its own. A single number has a "
        "`value`, and is written as {k} in the command or in a file to substitute."
    )
    sections.closing(page, folder, list(chosen.values()), parameter)
    return str(page)


def _restarts(folder: Folder, first: Path | None) -> Iterator[Restart]:
    likely = sorted(folder.files, key=lambda own: not re.search(_STARTS, own.name.lower()))
    for path in dict.fromkeys([first, *likely] if first else likely):
        try:
            if found := read_restart(path):
                yield found
        except Exception as error:  # libraries raise all kinds for a damaged file
            folder.unread(path, error)


def _input(choices: Sequence[Restart], named: Path | None) -> Restart | None:
    """The file that is named, the only one, or the only one that is called like a start."""
    if named:
        return next((own for own in choices if own.path == named), None)
    others = [own for own in choices if not re.search(_ENDS, own.path.name.lower())]
    starts = [own for own in others if re.search(_STARTS, own.path.name.lower())]
    return next((own[0] for own in (others, starts) if len(own) == 1), None)


def _command(folder: Folder, program: str | None) -> list[str]:
    def words(path: Path) -> list[str]:
        name = f"./{folder.inside(path)}"
        if not path.is_relative_to(folder.template):
            name = "{template}" + name[1:] if path.is_relative_to(folder.root) else str(path)
        return ["python3", name] if path.suffix == ".py" and not runs(path) else [name]

    def runs(path: Path) -> bool:
        is_library = {".so", ".dylib"}.intersection(path.suffixes)
        starts = not is_library and os.access(path, os.X_OK) and folder.head(path, 4)
        return bool(starts and starts.startswith(_RUNNABLE))

    if not program:
        paths = list(filter(runs, folder.files)) or [p for p in folder.files if p.suffix == ".py"]
        found = [words(path) for path in paths]
    elif path := folder.find(program):
        found = [words(path)]
    elif shutil.which(program):
        found = [[program]]
    else:
        raise InputError(f"--model: there is no program '{program}', here or on PATH.")
    if len(found) == 1:
        return [*found[0], blank("its arguments, one item each, such as {steps}")]
    return [blank("the program and its arguments, one item each", map(" ".join, found))]


def _with_placeholders(folder: Folder) -> list[str]:
    """The template's text files that already have the driver's placeholders."""
    found = []
    for path in folder.inputs:
        if path.suffix.lower() not in _SOURCES and b"\0" not in folder.head(path, 512):
            text = folder.head(path, _LONGEST_TEXT).decode(errors="replace")
            is_ours = "hpc_e4dvar" in text or "[ensemble" in text
            if used(text).intersection(PLACEHOLDERS) and not (is_ours and path.suffix == ".toml"):
                found.append(folder.inside(path))
    return found


def _files(page: Page, folder: Folder, choices: Sequence[Restart], input: Path | None) -> None:
    others = [folder.inside(own.path) for own in choices if own.path != input]
    name = folder.inside(input) if input else "start.nc"
    page.note(
        "The driver writes the variables into `input`, and reads them back from `output`. Names "
        "take placeholders, as in start_{step:06d}.nc, and an output may have a wildcard."
    )
    page.key("input", name if input else blank("the file that the program starts from", others))
    page.key("output", blank("the file that the program ends with", others))
    page.note(
        "All else that the program remembers is lost between launches, unless each run carries "
        "its own files from one to the next. Carrying the output onto the input keeps the whole "
        "restart file. Write carry = {} only if the variables are all that it remembers."
    )
    page.key("carry", blank(f"a table such as {{ 'end.nc' = '{name}' }}"))
    page.key("history", True, "one launch a window, if the output holds every step", off=True)
    page.key("restart", False, "if it can only start from step 0; then drop carry", off=True)


def _describe(page: Page, folder: Folder, restart: Restart) -> dict[str, Variable]:
    """List what `restart` holds. Returns the fields that can be variables, by their paths."""
    page.gap()
    page.note(f"{folder.name(restart.path)} has these fields:")
    found, names = {}, sections.plain_names(restart.fields)
    for inside in restart.fields[:MOST_SHOWN]:
        try:
            found[inside] = restart.describe(inside, names[inside])
            page.item(f"{inside}: {sections.summary(found[inside])}")
        except Exception as error:
            why = str(error).removeprefix(f"{restart.path}: ")
            page.item(f"{inside} cannot be used: {why}")
    rest = [*restart.fields[MOST_SHOWN:], *restart.places, *restart.masks, *restart.others]
    if rest:
        page.note(
            f"It also has {', '.join(rest[:MOST_SHOWN])}{', ...' * (len(rest) > MOST_SHOWN)}."
        )
    return found


def _clock(page: Page, restart: Restart | None, inside: str) -> None:
    page.gap()
    try:
        times = restart.times(inside) if restart and inside else None
    except InputError as error:
        page.note(f"Its dates could not be read: {error}")
        times = None
    if times:
        first, last, count = times.dates[0], times.dates[-1], len(times.dates)
        records = f", the last of {count} records from {first} on" * (count > 1)
        page.note(f"Step 0 is at {last}{records}, by '{times.variable}' ({times.calendar}).")
        page.key("step_seconds", blank("the length of one step, in seconds"))
    else:
        page.key("step_seconds", 3600, "a clock, for observations by date", off=True)
        page.key("start_time", "2030-01-01T00:00:00", "in UTC, if the input has no date", off=True)


def _fields(
    page: Page,
    folder: Folder,
    files: Sequence[Restart],
    restart: Restart | None,
    chosen: dict[str, Variable],
) -> None:
    for inside, variable in chosen.items():
        assert restart is not None
        keys = {"path": inside} if inside != variable.name else {}
        if not sections.is_placed(variable):
            keys |= _places(folder, files, restart, inside)
        if keys:
            page.table("fields", variable.name)
        for key, value in keys.items():
            page.key(key, value)
    page.table("fields", "NAME", off=True)
    page.key("path", "group/name", "where the variable NAME lies in a file with groups", off=True)
    page.key("format", "raw", "or text or table, for files that are not netCDF or HDF5", off=True)
    page.key("dtype", "<f8", off=True)
    page.key("shape", {"y": 30, "x": 40}, off=True)
    page.key("lower", 0, "and upper: bounds", off=True)
    offered = {
        key: [_reference(folder, own, name) for own in files for name in names(own)]
        for key, names in (
            ("longitude", lambda own: [n for n, kind in own.places.items() if kind == "longitude"]),
            ("latitude", lambda own: [n for n, kind in own.places.items() if kind == "latitude"]),
            ("mask", lambda own: own.masks),
        )
    }
    for key, why in (("longitude", "or x and y"), ("latitude", ""), ("mask", "0 is land")):
        page.key(key, next(iter(offered[key]), f"grid.nc:{key}"), why, off=True)


def _reference(folder: Folder, file: Restart, inside: str) -> str:
    return f"{folder.name(file.path)}:{inside}"


def _places(
    folder: Folder, files: Sequence[Restart], restart: Restart, inside: str
) -> dict[str, str]:
    """The keys that place a field by arrays that fit it. Of several, the user must choose."""
    for keys in (("longitude", "latitude"), ("x", "y")):
        for group in ([restart], files):
            fitting = []
            for file in group:
                east, north = ([n for n, own in file.places.items() if own == key] for key in keys)
                for pair in zip(sorted(east), sorted(north), strict=False):
                    with suppress(InputError):
                        given = zip(keys, (f"{file.path}:{name}" for name in pair), strict=True)
                        restart.describe(inside, "field", **dict(given))
                        fitting.append([_reference(folder, file, name) for name in pair])
            if fitting:
                return {
                    key: found[0] if len(found) == 1 else blank("the one for its points", found)
                    for key, found in zip(keys, zip(*fitting, strict=True), strict=True)
                }
    return {}
