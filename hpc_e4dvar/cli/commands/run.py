"""Assimilate observations, window by window."""

import argparse

from hpc_e4dvar.cli.common import add_output, add_source, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    add_output(parser)
    parser.add_argument(
        "--resume",
        action="store_true",
        help="carry on from the latest checkpoint in DIR, or start if there is none",
    )
    parser.add_argument(
        "--time-limit",
        metavar="TIME",
        help="stop with status 75 before this much time has passed: seconds, 30m, 12h or 11:30:00",
    )


def execute(arguments: argparse.Namespace) -> None:
    from hpc_e4dvar.cli.closing import closing_summary
    from hpc_e4dvar.experiment.load import parse_overrides
    from hpc_e4dvar.experiment.run import run

    result = run(
        arguments.source,
        arguments.output,
        overrides=parse_overrides(arguments.set),
        overwrite=arguments.overwrite,
        resume=arguments.resume,
        time_limit=arguments.time_limit,
        progress=True,
    )
    say(closing_summary(result.summary, result.directory))
