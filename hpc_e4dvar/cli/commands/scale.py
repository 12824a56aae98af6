"""Measure strong or weak scaling, and project it to a larger machine."""

import argparse
import math
import textwrap

from hpc_e4dvar.cli.common import add_output, add_overrides, say


def _counts(text: str) -> list[int]:
    words = text.replace(",", " ").split()
    if not words or not all(word.isdecimal() and 0 < int(word) < 2**31 for word in words):
        raise argparse.ArgumentTypeError(f"'{text}' is not a list of rank counts such as 1,2,4")
    return sorted({int(word) for word in words})


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"'{text}' is not a positive number")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "kind",
        choices=("strong", "weak"),
        help="keep the problem's size, or grow it with the ranks",
    )
    parser.add_argument("source", metavar="CASE|FILE.toml", help="a case or a configuration file")
    parser.add_argument(
        "--ranks", metavar="1,2,4", type=_counts, required=True, help="the rank counts to measure"
    )
    add_overrides(parser)
    parser.add_argument(
        "--launcher",
        metavar="COMMAND",
        help="what starts the ranks, without -n (default: srun in a Slurm job, else mpirun)",
    )
    parser.add_argument(
        "--grow",
        metavar="KEY",
        help="the key that a weak study multiplies by the rank count "
        "(default: the size of a built-in model, else model.size)",
    )
    parser.add_argument(
        "--latency",
        metavar="MICROSECONDS",
        type=_positive,
        default=2.0,
        help="of a message, for the projection (default: 2)",
    )
    parser.add_argument(
        "--bandwidth",
        metavar="GB/S",
        type=_positive,
        default=1.0,
        help="of each rank, for the projection (default: 1)",
    )
    add_output(parser, "scaling")


def execute(arguments: argparse.Namespace) -> None:
    from hpc_e4dvar.experiment.cost.time import Network
    from hpc_e4dvar.experiment.load import parse_overrides
    from hpc_e4dvar.storage.study import table_text
    from hpc_e4dvar.studies.scale.command import scale

    folder, study = scale(
        arguments.kind,
        arguments.source,
        parse_overrides(arguments.set),
        arguments.ranks,
        output=arguments.output,
        overwrite=arguments.overwrite,
        launcher=arguments.launcher,
        grow=arguments.grow,
        network=Network(arguments.latency * 1e-6, arguments.bandwidth * 1e9),
        say=say,
    )
    parts = [table_text(t) for t in study.tables if t.name in ("scaling", "projection")]
    parts += [textwrap.fill(note, 100) for note in study.notes]
    say("\n\n".join(["", *parts, f"Results are in {folder}. `report` draws them."])[1:])
