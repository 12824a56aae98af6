"""Write a commented configuration to edit."""

import argparse
import os
import shlex
import tomllib
from pathlib import Path

from hpc_e4dvar.cli.common import say
from hpc_e4dvar.disk.advice import why_unwritten
from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.parallel.launch import launched_rank

_COUPLINGS = ("external", "bmi")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "case",
        metavar="CASE",
        help="the built-in case to start from, or `external` or `bmi` for a model of your own, "
        "whose files are looked for in DIR and DIR/template",
    )
    parser.add_argument("directory", metavar="DIR", type=Path, help="where to put config.toml")
    parser.add_argument(
        "--model",
        metavar="NAME",
        help="the program, or for bmi the library, file.py:Class or package.module:Class",
    )
    parser.add_argument(
        "--input",
        metavar="FILE",
        help="the template's restart file, or for bmi the file that initialize() is given",
    )


def execute(arguments: argparse.Namespace) -> None:
    from hpc_e4dvar.config.blanks import blanks
    from hpc_e4dvar.experiment.load import case_names, case_text

    case, path = arguments.case, arguments.directory / "config.toml"
    if case not in (known := [*case_names(), *_COUPLINGS]):
        raise InputError(f"'{case}' is not a case. {suggest(case, known)}")
    if case not in _COUPLINGS and (arguments.model or arguments.input):
        flag = "--model" if arguments.model else "--input"
        raise InputError(f"{flag}: this is for `init external` and `init bmi`. Remove it.")
    if launched_rank() > 0:
        return
    if os.path.lexists(path):
        raise InputError(f"{path} could not be written: it exists. Move it, or name another DIR.")
    text = _start(arguments) if case in _COUPLINGS else case_text(case)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path} could not be written: {why_unwritten(error, path)}") from None
    quoted = shlex.quote(str(path))
    if marked := [key for key, _ in blanks(tomllib.loads(text))]:
        say(f"Wrote {path}. These are marked FILL IN: {', '.join(marked)}.")
        say(f"Fill them in, then: python -m hpc_e4dvar check {quoted}")
    else:
        say(f"Wrote {path}. Edit it, then: python -m hpc_e4dvar run {quoted}")


def _start(arguments: argparse.Namespace) -> str:
    from hpc_e4dvar.studies.start import bmi, external
    from hpc_e4dvar.studies.start.folder import Folder

    write = bmi.start if arguments.case == "bmi" else external.start
    return write(Folder(arguments.directory), arguments.model, arguments.input)
