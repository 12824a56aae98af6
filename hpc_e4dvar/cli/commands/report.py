"""Draw a run or a study as one HTML page, with its plots as PNG."""

import argparse
from pathlib import Path

from hpc_e4dvar.cli.common import say
from hpc_e4dvar.parallel.launch import launched_rank


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", metavar="DIR", type=Path, help="a run's or a study's folder")
    parser.add_argument(
        "-o",
        "--output",
        metavar="FOLDER",
        type=Path,
        help="where to put report.html and the plots (default: DIR)",
    )


def execute(arguments: argparse.Namespace) -> None:
    if launched_rank() > 0:
        return
    from hpc_e4dvar.report import write_report

    output = arguments.output and arguments.output.expanduser()
    say(f"Wrote {write_report(arguments.directory.expanduser(), output)}")
