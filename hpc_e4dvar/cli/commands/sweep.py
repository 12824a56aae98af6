"""Run every combination of some keys on several seeds, into one table."""

import argparse

from hpc_e4dvar.cli.common import add_output, add_source, say
from hpc_e4dvar.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument(
        "--vary",
        metavar="KEY=A,B,C",
        action="append",
        default=[],
        help="a key and the values to try; repeat it for every combination of several keys",
    )
    parser.add_argument(
        "--seeds",
        metavar="N",
        type=int,
        default=1,
        help="how many seeds, counting up from the configuration's own (default: 1)",
    )
    add_output(parser, "sweep")
    parser.add_argument(
        "--part", metavar="I/N", help="make share I of N, from 0, as one task of a job array"
    )
    parser.add_argument(
        "--resume",
        action="store_true",
        help="go on with the sweep in DIR, as repeating the command also does",
    )


def execute(arguments: argparse.Namespace) -> None:
    from hpc_e4dvar.experiment.load import parse_overrides
    from hpc_e4dvar.studies.sweep.command import sweep
    from hpc_e4dvar.studies.sweep.points import parse_part, parse_variations

    if arguments.resume and arguments.overwrite:
        raise InputError("--resume keeps earlier runs and --overwrite removes them. Choose one.")
    if arguments.resume and not arguments.output:
        raise InputError("--resume: name the sweep's folder with -o.")
    sweep(
        arguments.source,
        parse_overrides(arguments.set),
        parse_variations(arguments.vary),
        arguments.seeds,
        arguments.output,
        part=None if arguments.part is None else parse_part(arguments.part),
        overwrite=arguments.overwrite,
        say=say,
    )
