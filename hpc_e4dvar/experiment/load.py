"""From a case, a file or a mapping, with overrides, to a checked configuration."""

import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import tomli_w
from pydantic import BaseModel, ValidationError

from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.config.blanks import refuse_blanks
from hpc_e4dvar.config.explain import explain
from hpc_e4dvar.config.fields import field_paths
from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.config.sections import ObservationsSection, ParallelSection
from hpc_e4dvar.coupling.registry import require_spanning, resolve_arguments, resolve_name
from hpc_e4dvar.errors import InputError, suggest
from hpc_e4dvar.formats.text.decoding import read_text

Source = str | os.PathLike[str] | Mapping[str, Any]
S = TypeVar("S", bound=BaseModel)

MAX_BYTES = 16 * 2**20
_CASES = resources.files("hpc_e4dvar.config") / "cases"
#: Setting one of a pair from outside replaces the other.
_ALTERNATIVES = {
    "method.energy": "method.modes",
    "method.modes": "method.energy",
    "twin.indices": "twin.stride",
    "twin.stride": "twin.indices",
    "twin.error": "twin.relative_error",
    "twin.relative_error": "twin.error",
}


def case_names() -> list[str]:
    """The built-in cases."""
    return sorted(entry.name.removesuffix(".toml") for entry in _CASES.iterdir())


def case_text(name: str) -> str:
    """A built-in case as commented TOML."""
    if name not in case_names():
        raise InputError(f"'{name}' is not a case. {suggest(name, case_names())}")
    return (_CASES / f"{name}.toml").read_text(encoding="utf-8")


def parse_value(text: str) -> Any:
    """A value as typed on the command line: TOML, "none" to remove the key, or else plain text."""
    text = text.strip()
    if text.lower() in ("none", "true", "false"):
        return {"none": None, "true": True, "false": False}[text.lower()]
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        if text.startswith("[") and text.endswith("]"):  # the shell has taken the quotes
            return [parse_value(item) for item in text[1:-1].strip("[]").split(",")]
        return text


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Each `section.key=value` of `--set`."""
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment}: write section.key=value, with no spaces.")
        overrides[key.strip()] = parse_value(value)
    return overrides


def read_keys(source: Source) -> tuple[dict[str, Any], str, Path]:
    """The raw keys, what to call their source, and the folder that their paths start from."""
    if isinstance(source, Mapping):
        return _plain(source), "configuration", Path.cwd()
    if isinstance(source, str) and source in case_names():
        return tomllib.loads(case_text(source)), f"case {source}", Path.cwd()
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"give a case, a path or a mapping, not {type(source).__name__}.")
    path = Path(source).expanduser()
    if os.path.isdir(path) and (path / "config.toml").exists():
        path = path / "config.toml"
    if not os.path.exists(path):
        hint = "" if path.suffix else " " + suggest(path.name, case_names())
        raise InputError(f"{path}: there is no such file or case.{hint}")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: a configuration is at most 16 MiB. Is this the right file?")
    text = read_text(path)
    try:
        return _lower_keys(tomllib.loads(text)), str(path), path.absolute().parent
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}.{_hint(text, error)}") from None


def load_config(source: Source, overrides: Mapping[str, Any] | None = None) -> Config:
    """The configuration with absolute paths. An override of None removes its key.

    Paths in a file start from its folder, and those in `overrides` from the current one.
    """
    keys, name, folder = read_keys(source)
    changes = _plain(overrides or {}, keep_none=True)
    override(keys, changes)
    return validated(Config, keys, changes, name, folder, _with_paths)


def validated(
    schema: type[S],
    keys: dict[str, Any],
    changes: Mapping[str, Any],
    name: str,
    folder: Path,
    with_paths: Callable[[S, Callable[[str], Path]], S],
) -> S:
    """Check the `keys` of the source `name`, and tell `with_paths` where each key's paths start."""
    if isinstance(section := keys.get("observations"), dict) and "files" in section:
        files = section["files"]
        section["files"] = files if isinstance(files, list) else [files]

    def base(key: str) -> Path:
        changed = any(f"{key}.".startswith(f"{changed}.") for changed in changes)
        return Path.cwd() if changed else folder

    try:
        refuse_blanks(keys)
        return with_paths(schema.model_validate(keys), base)
    except ValidationError as error:
        raise InputError(f"{name}: {explain(error, schema, keys)}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def override(keys: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Apply `changes`, whose names are dotted, to the nested `keys`."""
    replaced = {
        _ALTERNATIVES[key]: None
        for key, value in changes.items()
        if key in _ALTERNATIVES and value is not None
    }
    for key, value in {**replaced, **changes}.items():
        *sections, last = key.split(".")
        table = keys
        for section in sections:
            if not isinstance(table.get(section), dict):
                if value is None:
                    table = {}
                    break
                table[section] = {}
            table = table[section]
        if value is None:
            table.pop(last, None)
        else:
            table[last] = value


def dump_config(config: Config) -> str:
    """TOML that loads as `config`. A model argument that TOML cannot hold is stored as its text."""
    keys = config.model_dump(mode="json", exclude_none=True, fallback=repr)
    if config.parallel.ranks_per_member == 1:  # a sweep knows its stored runs by this text
        del keys["parallel"]
    return tomli_w.dumps(keys)


def observation_paths(keys: ObservationsSection, base: Any) -> ObservationsSection:
    """`keys`, with each path made absolute from `base(key)`."""
    files = [base("observations.files") / path.expanduser() for path in keys.files]
    operator = keys.operator and resolve_name(keys.operator, base("observations.operator"))
    return keys.model_copy(update={"files": files, "operator": operator})


def _with_paths(config: Config, base: Any) -> Config:
    name = resolve_name(config.model.name, base("model.name"))
    parallel = _spanning(config, name)
    given = resolve_arguments(name, config.model.arguments, "model", base)
    changes: dict[str, Any] = {
        "model": type(config.model)(name=name, **given),
        "observations": observation_paths(config.observations, base),
        "fields": field_paths(config.fields, base),
        "parallel": parallel,
    }
    if config.twin:
        truth = resolve_arguments(name, config.twin.model, "twin.model", base, partial=True)
        changes["twin"] = config.twin.model_copy(update={"model": truth})
    return config.model_copy(update=changes)


def _spanning(config: Config, model: str) -> ParallelSection:
    """Members stay whole under "auto" wherever a number would be refused."""
    keys = config.parallel
    if keys.ranks_per_member == 1 or config.observations.operator:
        return ParallelSection()
    try:
        require_spanning(model, config.model.arguments | (config.twin.model if config.twin else {}))
    except InputError:
        if keys.insists:
            raise
        return ParallelSection()
    return ParallelSection() if METHODS[config.method.name].adjoint else keys


def _plain(value: Any, keep_none: bool = False) -> Any:
    """A deep copy in the types that TOML has."""
    if isinstance(value, Mapping):
        return {str(k): _plain(v) for k, v in value.items() if keep_none or v is not None}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _lower_keys(keys: dict[str, Any]) -> dict[str, Any]:
    """Overlook letter case in our own keys. A model's arguments and fields keep theirs."""

    def fold(table: dict[str, Any], known: Any) -> dict[str, Any]:
        folded = {key.lower() if known(key.lower()) else key: v for key, v in table.items()}
        return folded if len(folded) == len(table) else table

    def within(name: str, section: Any) -> Any:
        if not isinstance(section, dict):
            return section
        if name == "fields":
            return {field: within("", own) for field, own in section.items()}
        return fold(section, "name".__eq__ if name == "model" else bool)

    return {name: within(name, section) for name, section in fold(keys, bool).items()}


def _hint(text: str, error: Exception) -> str:
    found = re.search(r"line (\d+)", str(error))
    line = (text.split("\n")[int(found[1]) - 1] if found else "").split("#")[0]
    for pattern, hint in (
        ("[“”‘’]", 'Replace the curly quotes with ".'),
        (r"\\", "Write paths with / or in single quotes."),
        (r"=\s*-?\d+,\d", "Write decimals with a point."),
        (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
        (r"=\s*-?\.\d", "Write a 0 before the decimal point."),
        (r"=\s*[A-Za-z./]", "Put text in quotes."),
        ("[\u00a0\u2212\u2013]", "Retype the line: it has a no-break space or a long dash."),
    ):
        if re.search(pattern, line):
            return f" {hint}"
    return ""
