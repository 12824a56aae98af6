"""The folder of a study that can be resumed, and that the tasks of a job array can share."""

import json
import os
import shutil
import uuid
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from hpc_e4dvar.disk.files import FORMAT_VERSION, require_known, write_text, writing
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment import claim
from hpc_e4dvar.parallel.world import World
from hpc_e4dvar.storage.folder import clear, locked, next_free
from hpc_e4dvar.storage.study import Study, read_study, write_study

#: Holds the plan, and a file for each finished run.
RUNS = "runs"
_PLAN = "plan.json"
_SCRATCH = ".scratch-"


def hold(
    world: World, stack: ExitStack, output: str | None, stem: str, shared: bool = False
) -> Path:
    """The folder `output`, or a new one named after `stem`, which every rank sees. Collective.

    It is held until `stack` closes, alone or `shared` with the study's other parts.
    """

    def lock() -> Path:
        folder = Path(output).expanduser() if output else next_free(stem)
        return stack.enter_context(locked(folder, shared=shared)).folder

    return claim.shared(world, lock)


def make_way(
    folder: Path,
    plan: Mapping[str, Any],
    *,
    overwrite: bool = False,
    shared: bool = False,
    tables: Sequence[str] = (),
    inputs: Sequence[Path] = (),
) -> None:
    """Ready the held `folder` for the study that `plan` describes. One rank calls this.

    What the same plan left there stays, unless `overwrite`. Other results are refused.
    """
    wanted = json.loads(json.dumps({"format_version": FORMAT_VERSION, **plan}))
    if (folder / "summary.json").exists() or (folder / "checkpoint").exists():
        raise InputError(f"{folder} holds a single run. Choose another folder with -o.")
    names = sorted({*tables, *_earlier_tables(folder)})
    files = ["study.json", *(f"{name}.csv" for name in names)]
    earlier = _stored_plan(folder)
    if earlier is None:
        clear(folder, overwrite, inputs, files)
    elif overwrite or (earlier != wanted and not shared and _nothing_done(folder)):
        clear(folder, overwrite, inputs, files)
        clear(folder, True, inputs, [RUNS])
    _register(folder, wanted)
    if not shared:
        for left in [*folder.glob(f"{_SCRATCH}*")]:
            shutil.rmtree(left, ignore_errors=True)


def scratch(folder: Path) -> Path:
    """A new directory in `folder` that no other process writes to by chance."""
    path = folder / f"{_SCRATCH}{uuid.uuid4().hex}"
    with writing(path):
        path.mkdir()
    return path


def publish(folder: Path, study: Study) -> None:
    """`write_study`, safe even if several parts finish at the same moment."""
    draft = scratch(folder)
    try:
        write_study(draft, study)
        for path in sorted(draft.iterdir(), key=lambda path: path.name == "study.json"):
            with writing(folder / path.name):
                os.replace(path, folder / path.name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _nothing_done(folder: Path) -> bool:
    return os.listdir(folder / RUNS) == [_PLAN] and not (folder / "study.json").exists()


def _earlier_tables(folder: Path) -> list[str]:
    try:
        return [Path(table.name).name for table in read_study(folder).tables]
    except InputError:
        return []


def _stored_plan(folder: Path) -> dict[str, Any] | None:
    if not os.path.lexists(folder / RUNS):
        return None
    try:
        plan = dict(json.loads((folder / RUNS / _PLAN).read_bytes()))
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"{folder / RUNS} is in the way: it has no readable {_PLAN}, so it may not be ours "
            "to replace. Move it, or choose another folder with -o."
        ) from None
    require_known(plan.get("format_version"), folder / RUNS / _PLAN)
    return plan | {"format_version": FORMAT_VERSION}  # plans are alike in every format so far


def _register(folder: Path, plan: dict[str, Any]) -> None:
    """Of several parts that start at once, one renames its draft. The rest compare with that."""
    if _stored_plan(folder) is None:
        draft = scratch(folder)
        write_text(draft / _PLAN, json.dumps(plan, indent=2) + "\n")
        with suppress(OSError):
            draft.rename(folder / RUNS)
        shutil.rmtree(draft, ignore_errors=True)
    found = _stored_plan(folder)
    if found is None:
        raise InputError(f"{folder} cannot hold results. Choose another folder with -o.")
    if found != plan:
        key = next(key for key in {**plan, **found} if found.get(key) != plan.get(key))
        raise InputError(
            f"{folder} holds a different study: '{key}' is not as in {folder / RUNS / _PLAN}. "
            "Repeat that command, choose another folder with -o, or start again with --overwrite."
        )
