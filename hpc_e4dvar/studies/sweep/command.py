"""A sweep: any configuration keys × seeds, into one table."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from hpc_e4dvar.errors import InputError, RunError
from hpc_e4dvar.parallel.connect import connect
from hpc_e4dvar.storage.study import table_text
from hpc_e4dvar.studies.sweep.folder import hold, make_way, publish
from hpc_e4dvar.studies.sweep.outcomes import LOST, complete, stored, validate
from hpc_e4dvar.studies.sweep.points import Point, expand, input_files, label, plan
from hpc_e4dvar.studies.sweep.tables import MEANS, SINGLES, TABLES, headlines, tabulate


def sweep(
    source: str,
    overrides: Mapping[str, Any],
    varied: Mapping[str, list[Any]],
    seeds: int,
    output: str | None,
    *,
    part: tuple[int, int] | None,
    overwrite: bool,
    say: Callable[[str], None],
) -> None:
    """Make the runs that `output` lacks, or `part` of them, and the tables once it has them all.

    Every rank calls this. Nothing is written or removed until every combination has been set up.
    """
    if part and not output:
        raise InputError("--part: the parts need a folder to share. Name it with -o.")
    if part and overwrite:
        raise InputError(
            "--overwrite with --part would let each part erase the others' runs. "
            "Remove the folder before you submit them, or choose another."
        )
    with connect() as world, ExitStack() as stack:
        points = world.on_root(lambda: expand(source, overrides, varied, seeds))
        validate(world, {label(point.values): point.configs[0] for point in points})
        folder = hold(world, stack, output, "sweep", shared=part is not None)
        world.on_root(
            lambda: make_way(
                folder,
                plan(points, varied),
                overwrite=overwrite,
                shared=part is not None,
                tables=TABLES,
                inputs=input_files(points),
            )
        )
        say(f"Writing to {folder}")
        configs = [config for point in points for config in point.configs]
        complete(world, folder, configs, part=part or (0, 1))
        world.on_root(lambda: _conclude(folder, source, points, part is not None, say))


def _conclude(
    folder: Path, source: str, points: list[Point], partial: bool, say: Callable[[str], None]
) -> None:
    found = [[stored(folder, config) for config in point.configs] for point in points]
    if partial and (missing := sum(own.count(None) for own in found)):
        say(f"This part is done. Runs left: {missing}. The last part to end writes the tables.")
        return
    study = tabulate(source, points, [[outcome or LOST for outcome in own] for own in found])
    publish(folder, study)
    say(table_text(headlines(study, list(points[0].values))))
    say(f"\nThe means are in {folder / MEANS}.csv, and single runs in {folder / SINGLES}.csv.")
    if failed := [row for row in study.tables[1].rows if row["status"] == "failed"]:
        first = label({key: failed[0][key] for key in [*points[0].values, "seed"]})
        raise RunError(
            f"{len(failed)} of {len(study.tables[1].rows)} runs failed. Repeat the command to try "
            f"them again. The first was {first}: {failed[0]['message']}"
        )
