"""Validate a configuration, estimate its memory, and test MPI and the model."""

import argparse

from hpc_e4dvar.cli.common import add_source, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)


def execute(arguments: argparse.Namespace) -> None:
    from hpc_e4dvar.config.load import parse_overrides
    from hpc_e4dvar.studies.check import check

    check(arguments.source, parse_overrides(arguments.set), say)
