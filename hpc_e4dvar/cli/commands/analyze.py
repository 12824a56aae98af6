"""Analyse members that are already on disk, one netCDF file each."""

import argparse
from typing import Any

from hpc_e4dvar.cli.common import add_output, add_overrides, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="FILE.toml", help="names the members and observations")
    add_overrides(parser)
    add_output(parser)


def execute(arguments: argparse.Namespace) -> None:
    from hpc_e4dvar.experiment.files.analyze import COPIES, analyze_files
    from hpc_e4dvar.experiment.load import parse_overrides

    result = analyze_files(
        arguments.source,
        arguments.output,
        overrides=parse_overrides(arguments.set),
        overwrite=arguments.overwrite,
    )
    say(_closing(result.summary))
    say(f"Results are in {result.directory}, with the members in {result.directory / COPIES}")


def _closing(summary: dict[str, Any]) -> str:
    from hpc_e4dvar.analysis.methods import METHODS

    counts = summary["observations"].items()
    rows = [("Observations", ", ".join(f"{n:,} {fate.replace('_', ' ')}" for fate, n in counts))]
    for group, fit in summary["fit"].items():
        scores = f"background {fit['background']:.3g}, analysis {fit['analysis']:.3g}"
        rows.append((f"Fit, {group}", scores))
    rows += [("WARNING", warning) for warning in summary["warnings"]]
    title = (
        f"{METHODS[summary['method']].title} offline: {summary['members']:,} members, each of "
        f"{summary['levels']:,} × {summary['size']:,} values"
    )
    return "\n".join([title, *(f"  {label:<18}{text}" for label, text in rows)])
