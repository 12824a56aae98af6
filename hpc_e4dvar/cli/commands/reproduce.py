"""Repeat a paper's experiments, and set its figures beside ours."""

import argparse

from hpc_e4dvar.cli.common import add_output, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME")
    parser.add_argument("--quick", action="store_true", help="a few short runs, to test the set-up")
    add_output(parser, "reproduce-NAME")


def execute(arguments: argparse.Namespace) -> None:
    from importlib import import_module
    from pathlib import Path

    from hpc_e4dvar.parallel.world import connect
    from hpc_e4dvar.storage.folder import next_free
    from hpc_e4dvar.studies.study import table_text, write_study

    module = import_module("hpc_e4dvar.studies.papers." + arguments.name.replace("-", "_"))
    with connect() as world:
        folder = world.on_root(
            lambda: Path(arguments.output or next_free(f"reproduce-{arguments.name}"))
        )
        folder.mkdir(parents=True, exist_ok=True)
        if study := module.reproduce(world, folder, arguments.quick):
            write_study(folder, study)
            say("\n\n".join(table_text(table) for table in study.tables if table.shown))
