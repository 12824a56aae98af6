"""Arguments and printing that the commands share."""

import argparse
import os
import sys

from hpc_e4dvar.parallel.launch import launched_rank


def add_source(parser: argparse.ArgumentParser) -> None:
    """The case or file, and `--set`."""
    parser.add_argument(
        "source",
        metavar="CASE|FILE.toml",
        nargs="?",
        default="soil",
        help="a built-in case or a configuration file (default: soil)",
    )
    add_overrides(parser)


def add_overrides(parser: argparse.ArgumentParser) -> None:
    """`--set`."""
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="replace a key, as in ensemble.size=80; the value 'none' removes it",
    )


def add_output(parser: argparse.ArgumentParser, stem: str = "output") -> None:
    """`-o` and `--overwrite`."""
    parser.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        help=f"the folder for results (default: the first free one of {stem}, {stem}-2, ...)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")


def say(text: str) -> None:
    """Print from rank 0 only."""
    if launched_rank() == 0:
        try:
            print(text, flush=True)
        except BrokenPipeError:  # the reader, such as `head`, has had enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
