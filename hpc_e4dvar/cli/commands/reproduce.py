"""Repeat a paper's experiments, and set its figures beside ours."""

import argparse

from hpc_e4dvar.cli.common import add_output, add_overrides, say
from hpc_e4dvar.studies.papers import paper_names


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help=f"one of {', '.join(paper_names())}")
    parser.add_argument("--quick", action="store_true", help="a few short runs, to test the set-up")
    parser.add_argument("--seed", type=int, metavar="N", help="the first seed (default: 0)")
    add_overrides(parser)
    add_output(parser, "reproduce-NAME")


def execute(arguments: argparse.Namespace) -> None:
    from hpc_e4dvar.experiment.load import parse_overrides
    from hpc_e4dvar.studies.papers._driver import reproduce

    reproduce(
        arguments.name,
        arguments.output,
        quick=arguments.quick,
        seed=arguments.seed,
        overrides=parse_overrides(arguments.set),
        overwrite=arguments.overwrite,
        say=say,
    )
