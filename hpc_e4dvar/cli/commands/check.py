"""Validate a configuration, estimate its memory, and test MPI and the model."""

import argparse

from hpc_e4dvar.cli.common import add_source, say


def _count(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 2**31):
        raise argparse.ArgumentTypeError(f"'{text}' is not a number of ranks")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument(
        "--ranks",
        metavar="N",
        type=_count,
        help="estimate memory for this many ranks (default: those launched)",
    )
    parser.add_argument(
        "--memory",
        metavar="SIZE[/RANKS]",
        help="the memory of a rank, as in 4G, or of a node and its ranks, as in 256G/128 "
        "(default: the limit of this machine, Slurm job or cgroup)",
    )


def execute(arguments: argparse.Namespace) -> None:
    from hpc_e4dvar.experiment.cost.limits import parse_limit
    from hpc_e4dvar.experiment.load import parse_overrides
    from hpc_e4dvar.studies.check.command import check

    memory = None if arguments.memory is None else parse_limit(arguments.memory)
    check(arguments.source, parse_overrides(arguments.set), say, arguments.ranks, memory)
