"""What a sweep is made of: every combination of the varied keys, on each seed."""

import hashlib
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from hpc_e4dvar.config.schema import Config
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.load import load_config, parse_value
from hpc_e4dvar.studies.sweep.outcomes import run_name
from hpc_e4dvar.version import VERSION

#: Each run is a file in one directory, and more than this is likely to be a slip.
MOST_RUNS = 100_000


@dataclass(frozen=True)
class Point:
    """One combination: the varied `values` by key, and a configuration for each seed."""

    values: dict[str, Any]
    configs: list[Config]


def parse_variations(assignments: Iterable[str]) -> dict[str, list[Any]]:
    """The values of each `--vary key=a,b,c`. Commas in brackets or quotes do not separate."""
    varied: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, _, text = (part.strip() for part in assignment.partition("="))
        items = [item.strip() for item in _split(text)]
        if not key or not all(items):
            raise InputError(f"--vary {assignment}: write section.key=a,b,c, with no empty value.")
        if key in varied:
            raise InputError(f"--vary {key} is given twice. List all its values in one --vary.")
        if key == "seed":
            raise InputError("--vary seed: use --seeds N instead, and --set seed=FIRST.")
        varied[key] = values = [parse_value(item) for item in items]
        for number, value in enumerate(values):
            if value in values[:number]:
                raise InputError(f"--vary {key}: {items[number]} is listed twice. Remove one.")
    return varied


def parse_part(text: str) -> tuple[int, int]:
    """I and N of `--part I/N`."""
    found = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip())
    if not found or int(found[1]) >= int(found[2]):
        raise InputError(f"--part {text}: write I/N with I from 0 to N-1, as in 0/4 to 3/4.")
    return int(found[1]), int(found[2])


def expand(
    source: str, overrides: Mapping[str, Any], varied: Mapping[str, list[Any]], seeds: int
) -> list[Point]:
    """Every combination, the last key changing fastest. Seeds count up from the source's own."""
    if seeds < 1:
        raise InputError(f"--seeds {seeds}: give the number of seeds, which is at least 1.")
    if both := [key for key in varied if key in overrides]:
        raise InputError(f"{both[0]} is in both --set and --vary. Keep one of them.")
    if (count := seeds * math.prod(map(len, varied.values()))) > MOST_RUNS:
        raise InputError(
            f"this sweep has {count} runs, and the most is {MOST_RUNS}. Use fewer values or seeds."
        )
    points = []
    for combination in product(*varied.values()):
        values = dict(zip(varied, combination, strict=True))
        try:
            first = load_config(source, {**overrides, **values})
        except InputError as error:
            raise InputError(f"{label(values)}: {error}" if values else str(error)) from None
        configs = [first.model_copy(update={"seed": first.seed + n}) for n in range(seeds)]
        points.append(Point(values, configs))
    return points


def label(values: Mapping[str, Any]) -> str:
    """`values` as they would follow `--set`."""
    return ", ".join(f"{key}={cell(value)}" for key, value in values.items())


def cell(value: Any) -> str | int | float:
    """A value for a table: a number or text as it is, and anything else spelt out."""
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        return value
    return "none" if value is None else json.dumps(value, default=str, ensure_ascii=False)


def input_files(points: Iterable[Point]) -> list[Path]:
    """The observation files, model sources and model inputs that the runs name."""
    paths: set[Path] = set()
    for point in points:
        config = point.configs[0]
        arguments = [*config.model.arguments.values()]
        arguments += config.twin.model.values() if config.twin else ()
        paths.update(config.observations.files, (a for a in arguments if isinstance(a, Path)))
        if (place := config.model.name.rpartition(":")[0]).endswith(".py"):
            paths.add(Path(place))
    return sorted(path for path in paths if path.is_file())


def plan(points: list[Point], varied: Mapping[str, list[Any]]) -> dict[str, Any]:
    """What tells this sweep from every other, down to the contents of its input files."""
    names = " ".join(run_name(point.configs[0]) for point in points)
    return {
        "command": "sweep",
        "version": VERSION,
        "vary": {key: [str(cell(value)) for value in values] for key, values in varied.items()},
        "seeds": [config.seed for config in points[0].configs],
        "configuration": hashlib.sha256(names.encode()).hexdigest(),
        "input files": {str(path): _digest(path) for path in input_files(points)},
    }


def _digest(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check its permissions.") from None


def _split(text: str) -> Iterator[str]:
    depth = start = 0
    for token in re.finditer(r"""(?<!\w)(?:"(?:\\.|[^"\\])*"|'[^']*')|[\[\]{},]""", text):
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        if token[0] == "," and depth <= 0:
            yield text[start : token.start()]
            start = token.end()
    yield text[start:]
