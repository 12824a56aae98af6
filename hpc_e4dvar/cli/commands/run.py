"""Assimilate observations, window by window."""

import argparse

from hpc_e4dvar.cli.common import add_output, add_source, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    add_output(parser)


def execute(arguments: argparse.Namespace) -> None:
    from hpc_e4dvar.cli.closing import closing_summary
    from hpc_e4dvar.config.load import parse_overrides
    from hpc_e4dvar.cycle.runner import run

    result = run(
        arguments.source,
        arguments.output,
        overrides=parse_overrides(arguments.set),
        overwrite=arguments.overwrite,
        progress=True,
    )
    say(closing_summary(result.summary, result.directory))
