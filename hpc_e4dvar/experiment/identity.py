"""What a run's results depend on, recorded so that a changed run is not taken for the same.

Files count by their contents, so inputs and results can be moved.
"""

import ast
import glob
import inspect
import json
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from hpc_e4dvar.config.fields import referred_files
from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.coupling.registry import find_class
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.digests import are_same, file_digest, shared_digests
from hpc_e4dvar.experiment.setup import Setup
from hpc_e4dvar.observations.hashes import mix, operator_hashes
from hpc_e4dvar.observations.located import Located

Identity = dict[str, Any]

#: Keys that leave the finished windows as they are. The observations are compared separately.
_FREE_KEYS = (
    "window.count",
    "output.checkpoint_every",
    "observations.files",
    "parallel.ranks_per_member",
)
_FREE_IF_EXTERNAL = ("model.time_limit", "model.retries", "model.workspace")
#: Keys that name Python code, as "file.py:name" or "package.module:name".
_CODE_KEYS = ("model.name", "observations.operator")
_CODE_OF_COUPLINGS = {"bmi": "model.class", "external": "model.files"}
#: How the names start of what comes and goes in a folder of inputs.
_NO_INPUTS = (".", "__pycache__", "slurm-")
_ELSE = "or start afresh with another -o or with --overwrite"


def input_paths(config: Config) -> list[Path]:
    """Every file and folder that `config` names."""
    named = (*_named_paths(config), *_model_files(config))
    return [*config.observations.files, *(path for _, path in named)]


def identify(setup: Setup) -> Identity:
    """The run's identity, on rank 0. Every rank calls this."""
    last_step = setup.schedule[setup.schedule.count - 1].end
    digest, identity = _observations_digest(setup, last_step), {}
    config, paths = setup.config, setup.config.observations.files
    files = shared_digests(setup.transposer.world, paths) if paths else []

    def describe() -> None:
        identity["configuration"] = _without_paths(config)
        identity["files"] = {label: file_digest(path) for label, path in _model_files(config)}
        identity["observations"] = {
            "files": files,
            "last_step": last_step,
            "digest": digest,
        }

    setup.transposer.world.on_root(describe)
    return identity


def require_same(
    setup: Setup, before: Identity, release: str, now: Identity, folder: Path
) -> list[str]:
    """Raise unless the run that `release` left in `folder` may carry on as `setup`.

    Every rank calls this. Only rank 0 needs `now`. Returns warnings for the user.
    """
    keys, warnings = setup.config.method, []
    if _drop_old_default(before["configuration"], release, setup.config) and keys.name == "pod":
        warnings.append("The windows so far kept 99% of the spectrum. The rest keep every mode.")

    def compare() -> bool:
        _compare_keys(setup.config, before["configuration"], now["configuration"], folder)
        paths = dict(_model_files(setup.config))
        for label, digest in before["files"].items():
            if now["files"].get(label) != digest:
                raise InputError(
                    f"{label.partition('/')[0]}: {paths.get(label, label)} has changed since the "
                    f"run in {folder} began. Put back the earlier contents, {_ELSE}."
                )
        digests = before["observations"]["files"], now["observations"]["files"]
        return are_same(setup.config.observations.files, *digests)

    if setup.transposer.world.on_root(compare):
        return warnings
    last_step = before["observations"]["last_step"]
    if _observations_digest(setup, last_step) != before["observations"]["digest"]:
        names = ", ".join(str(path) for path in setup.config.observations.files)
        raise InputError(
            f"observations.files: the observations up to step {last_step} in {names or 'no files'} "
            f"are not those of the run in {folder}. Only later ones can be added, at the end of a "
            f"file or of the list. Put back the earlier ones, {_ELSE}."
        )
    return [
        *warnings,
        f"The observation files have changed, but not what is used up to step {last_step}.",
    ]


def _drop_old_default(stored: dict[str, Any], release: str, config: Config) -> bool:
    """Release 0.1.0 stored `method.energy = 0.99` whether or not the user had set it."""
    unset = not (config.method.energy or config.method.modes)
    old = unset and release == "0.1.0" and stored["method"].get("energy") == 0.99
    return bool(old and stored["method"].pop("energy"))


def same_keys(stored: dict[str, Any], release: str, config: Config) -> bool:
    """Whether the keys that `release` has `stored` in config.toml are those of `config`."""
    _drop_old_default(stored, release, config)
    same = Config.model_validate(stored).model_copy(update={"parallel": config.parallel})
    return _dump(same) == _dump(config)


def _compare_keys(config: Config, before: Identity, now: Identity, folder: Path) -> None:
    # A later release may have new keys, in a section or in a model. Their defaults change nothing.
    with suppress(ValidationError):
        before = _dump(Config.model_validate(before))
    old, new = dict(_flat(before)), dict(_flat(now))
    with suppress(TypeError, ValueError):
        for key, parameter in inspect.signature(find_class(config.model.name)).parameters.items():
            if f"model.{key}" in new and parameter.default is not parameter.empty:
                old.setdefault(f"model.{key}", parameter.default)
    for keys in (old, new) if config.model.name == "bmi" else ():
        keys["model.isolate"] = bool(keys.get("model.isolate"))  # unset, it is false too
    for key in new | old:
        was, given = (_shown(keys.get(key)) for keys in (old, new))
        if was != given and not _is_free(key, config):
            raise InputError(
                f"{key}: it was {was} for the run in {folder}, and is now {given}. That would "
                f"change its results, so it cannot be resumed. Set the key back, {_ELSE}."
            )


def _is_free(key: str, config: Config) -> bool:
    own = key.removeprefix("twin.")
    coupled = config.model.name in ("external", "bmi")
    return key in _FREE_KEYS or (coupled and own in _FREE_IF_EXTERNAL)


def _is_code(key: str, config: Config) -> bool:
    own = key.removeprefix("twin.")
    return key in _CODE_KEYS or own == _CODE_OF_COUPLINGS.get(config.model.name)


def _shown(value: Any) -> str:
    return "unset" if value is None else json.dumps(value, ensure_ascii=False, default=repr)


def _flat(keys: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in keys.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _dump(config: Config) -> dict[str, Any]:
    return config.model_dump(mode="json", exclude_none=True, fallback=repr)


def _without_paths(config: Config) -> dict[str, Any]:
    def blank(given: Any, dumped: Any, key: str) -> Any:
        if isinstance(given, Path):
            return "a path"
        if isinstance(given, dict) and isinstance(dumped, dict):
            return {k: blank(given.get(k), v, f"{key}.{k}".lstrip(".")) for k, v in dumped.items()}
        if isinstance(given, list | tuple):
            return [blank(*pair, key) for pair in zip(given, dumped, strict=True)]
        if _is_code(key, config) and given.rpartition(":")[0].endswith(".py"):
            return f"*.py:{given.rpartition(':')[2]}"
        return dumped

    keys = blank(config.model_dump(), _dump(config), "")
    del keys["observations"]["files"], keys["parallel"]
    for pattern, key, _, name in referred_files(config.fields):
        keys["fields"][pattern][key] = f"a path{name}"
    return keys


def _named_paths(config: Config) -> Iterator[tuple[str, Path]]:
    """The paths behind each key, bar the observation files. A label is `key` or `key/detail`."""
    for pattern, key, path, _ in referred_files(config.fields):
        yield f"fields.{pattern}.{key}", path
    for key, value in _flat(config.model_dump()):
        if _is_free(key, config):
            continue
        if _is_code(key, config) and (source := _source(value)):
            yield key, source
            yield from ((f"{key}/{path.name}", path) for path in _imported(source, {source}))
        elif isinstance(value, Path):
            yield key, value
        elif isinstance(value, list | tuple):
            yield from ((f"{key}/{n}", p) for n, p in enumerate(value) if isinstance(p, Path))


def _model_files(config: Config) -> Iterator[tuple[str, Path]]:
    for label, path in _named_paths(config):
        if path.exists():
            yield from _files_in(label, path)
        else:  # a pattern
            matches = sorted(map(Path, glob.glob(str(path))), key=lambda p: (p.is_dir(), str(p)))
            for number, match in enumerate(matches):
                yield from _files_in(f"{label}/{number}", match)


def _files_in(label: str, path: Path) -> Iterator[tuple[str, Path]]:
    if path.is_file():
        yield label, path
    for parent, folders, names in os.walk(path):
        if ".lock" in names:  # a folder of results
            folders.clear()
            continue
        folders[:] = [name for name in folders if not name.startswith(_NO_INPUTS)]
        for file in (Path(parent, name) for name in names if not name.startswith(_NO_INPUTS)):
            if file.is_file():
                yield f"{label}/{file.relative_to(path)}", file


def _source(name: str | None) -> Path | None:
    """The file of a user's code. Built-in models may change from release to release."""
    place = (name or "").rpartition(":")[0]
    if place.endswith(".py"):
        return Path(place)
    file = getattr(sys.modules.get(place), "__file__", None)
    return Path(file) if file and place.partition(".")[0] != "hpc_e4dvar" else None


def _imported(source: Path, seen: set[Path]) -> Iterator[Path]:
    """The files beside `source` that it imports, directly or not."""
    names = []
    with suppress(OSError, SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module:
                names.append(node.module)
            elif isinstance(node, ast.Import | ast.ImportFrom):
                names += [alias.name for alias in node.names]
    for path in (source.with_name(f"{name}.py") for name in names):
        if path not in seen and path.is_file():
            seen.add(path)
            yield path
            yield from _imported(path, seen)


def _observations_digest(setup: Setup, last_step: int) -> str:
    """A sum of hashes of the observations up to `last_step`, the same on any number of ranks."""
    if setup.config.twin:
        return ""
    own = int(_hashes(setup.supply.take(range(last_step + 1))).sum(dtype=np.uint64))
    return f"{sum(setup.transposer.world.allgather(own)) % 2**64:016x}"


def _hashes(observations: Located) -> np.ndarray:
    hashes = operator_hashes(observations)
    for name in ("step", "value", "error", "fate", "source"):
        hashes = mix(hashes, getattr(observations, name))
    return hashes
