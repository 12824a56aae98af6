"""Finding a paper, running it in its folder, and storing the study."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from importlib import import_module
from typing import Any

from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.parallel.connect import connect
from hpc_e4dvar.storage.study import table_text
from hpc_e4dvar.studies.papers import paper_names
from hpc_e4dvar.studies.sweep.folder import hold, make_way, publish
from hpc_e4dvar.studies.sweep.points import label
from hpc_e4dvar.version import VERSION


def reproduce(
    name: str,
    output: str | None,
    *,
    quick: bool,
    seed: int | None,
    overrides: Mapping[str, Any],
    overwrite: bool,
    say: Callable[[str], None],
) -> None:
    """Reproduce the paper `name`, going on from whatever `output` has of it. Collective."""
    if name not in paper_names():
        raise InputError(f"'{name}' cannot be reproduced. {suggest(name, paper_names())}")
    paper = import_module(f"{__package__}.{name.replace('-', '_')}").reproduce
    options: dict[str, Any] = {"seed": seed, "overrides": overrides or None}
    options = {key: value for key, value in options.items() if value is not None}
    for key, flag in (("seed", "--seed"), ("overrides", "--set")):
        if key in options and key not in inspect.signature(paper).parameters:
            raise InputError(
                f"{flag}: the experiments of {name} are fixed. Leave it out, or use `sweep`."
            )
    if seed is not None and seed < 0:
        raise InputError(f"--seed {seed}: give a whole number from 0 up.")
    plan = {"command": f"reproduce {name}", "quick": quick, "seed": seed or 0, "version": VERSION}
    if overrides:
        plan["set"] = label(overrides)
    with connect() as world, ExitStack() as stack:
        folder = hold(world, stack, output, f"reproduce-{name}")
        world.on_root(lambda: make_way(folder, plan, overwrite=overwrite))
        say(f"Writing to {folder}")
        study = paper(world, folder, quick, **options)
        world.on_root(lambda: publish(folder, study))
        if world.is_root:
            tables = [table_text(table) for table in study.tables if table.shown]
            say("\n\n".join([study.title, *tables, *study.notes, f"The tables are in {folder}."]))
