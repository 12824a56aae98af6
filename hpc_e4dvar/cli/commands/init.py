"""Write a commented configuration to edit."""

import argparse
import shlex
from pathlib import Path

from hpc_e4dvar.cli.common import say
from hpc_e4dvar.disk.advice import why_unwritten
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.parallel.launch import launched_rank


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help="the built-in case to start from")
    parser.add_argument("directory", metavar="DIR", type=Path, help="where to put config.toml")


def execute(arguments: argparse.Namespace) -> None:
    from hpc_e4dvar.experiment.load import case_text

    text, path = case_text(arguments.case), arguments.directory / "config.toml"
    if launched_rank() > 0:
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path} could not be written: {why_unwritten(error, path)}") from None
    say(f"Wrote {path}. Edit it, then: python -m hpc_e4dvar run {shlex.quote(str(path))}")
