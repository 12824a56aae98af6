"""pydantic's findings, as sentences that name the key, the cause and the fix."""

from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from hpc_e4dvar.errors import suggest

MOST_FAULTS = 5


def explain(error: ValidationError, schema: Any, given: Any, prefix: str = "") -> str:
    """What is wrong with `given`, which `schema` refused. Keys are named after `prefix`."""
    found: dict[tuple[Any, ...], list[Any]] = {}
    for fault in error.errors():
        found.setdefault(_key(fault, given), []).append(fault)
    # A misspelt key also makes the right one missing, and is the more useful thing to hear.
    keys = sorted(found, key=lambda key: found[key][0]["type"] != "extra_forbidden")
    lines = []
    for key in keys[:MOST_FAULTS]:
        if any(len(other) > len(key) and other[: len(key)] == key for other in found):
            continue
        parts = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)
        name = (prefix + parts).lstrip(".")
        lines.append((f"{name}: " if name else "") + _cause(found[key], key, schema))
    return "\n  ".join(lines)


def _key(fault: Any, given: Any) -> tuple[Any, ...]:
    """The fault's place, without the labels that pydantic gives the branches of a union."""
    key = []
    for part in fault["loc"]:
        if (isinstance(given, dict) and part in given) or (
            isinstance(given, list) and isinstance(part, int)
        ):
            key.append(part)
            given = given[part]
    return (*key, fault["loc"][-1]) if fault["type"] == "missing" else tuple(key)


def _cause(faults: list[Any], key: tuple[Any, ...], schema: Any) -> str:
    first = faults[0]
    if first["type"] == "extra_forbidden":
        return f"there is no such key. {_nearest(key, schema)}"
    if first["type"] == "missing":
        return "this is required. Add it."
    if first["type"] == "value_error":
        return str(first["ctx"]["error"]).rstrip(".") + ("" if first["msg"][-1] == "?" else ".")
    wanted = [
        "a table of keys"
        if fault["type"] in ("model_type", "dict_type")
        else fault["msg"].split(", unable")[0].removeprefix("Input should be ")
        for fault in faults
    ]
    shown = repr(first["input"])
    shown = shown if len(shown) < 60 else shown[:57] + "..."
    return f"{shown} cannot be used. It should be {', or '.join(dict.fromkeys(wanted))}."


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def _nearest(key: tuple[Any, ...], schema: Any) -> str:
    top = section = next(_sections(schema), None)
    if top is None or section is None:
        return ""
    for part in key[:-1]:
        if field := section.model_fields.get(part):
            section = next(_sections(field.annotation), section)
    for name, field in top.model_fields.items():
        if any(key[-1] in other.model_fields for other in _sections(field.annotation)):
            return f"Did you mean '{name}.{key[-1]}'?"
    if key[-1] == "seed":
        return "It belongs at the top of the file, before the first section."
    return suggest(key[-1], section.model_fields)
