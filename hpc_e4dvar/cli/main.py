"""Parsing the command line, and turning failures into one message and an exit status."""

import argparse
import gc
import io
import pkgutil
import signal
import sys
import time
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from hpc_e4dvar.boundary import calls
from hpc_e4dvar.cli import commands
from hpc_e4dvar.errors import Error, InputError, describe
from hpc_e4dvar.parallel.launch import launched_rank, preset_threads
from hpc_e4dvar.version import VERSION


class _Parser(argparse.ArgumentParser):
    """Speaks from one rank only."""

    def _print_message(self, message: str, file: Any = None) -> None:
        if launched_rank() == 0:
            super()._print_message(message, file)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hpc-e4dvar",
        description="Ensemble 4D-Var under MPI. With no arguments, runs the soil case.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"hpc_e4dvar {VERSION}")
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for _, name, _ in pkgutil.iter_modules(commands.__path__):
        module = import_module(f"{commands.__name__}.{name}")
        about = module.__doc__
        command = choices.add_parser(name, help=about, description=about, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    preset_threads()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    if not words or (words[0].startswith("-") and words[0] not in ("-h", "--help", "--version")):
        words = ["run", *words]
    try:
        arguments = _parser().parse_args(words)
        return arguments.execute(arguments) or 0
    except (Exception, KeyboardInterrupt) as error:
        if launched_rank() == 0:
            print(describe(error), file=sys.stderr, flush=True)
        _let_rank_0_speak()
        return error.status if isinstance(error, Error) else 1


def program() -> NoReturn:
    """Run the command line and exit with its status."""
    status = main()
    # Launchers end the other ranks once one has exited, and would report that signal instead.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    # Python's last collections pass over all that NumPy and numba have loaded, for a seventh of a
    # short run. Only a user's objects, such as a file that was left open, may need them.
    if not calls.has_foreign_code:
        gc.freeze()
    sys.exit(status)


def _let_rank_0_speak() -> None:
    """Some launchers kill every process as soon as one fails. MPI's finalize waits; else we do."""
    if launched_rank() > 0 and "mpi4py.MPI" not in sys.modules:
        time.sleep(1.0)
