"""Placeholders in commands, texts and file names, and wildcards in file names."""

import glob
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.netcdf.writes import COARSE_SHARE

#: The driver's own placeholders. Any other is a field with a `value`.
PLACEHOLDERS = ("step", "steps", "end_step", "seconds", "start", "end", "run", "template")
_DATES = ("start", "end")
#: A fixed number may be rounded by this share, about as single precision does.
_SINGLE = 1e-6
# A shell's ${step} is left to the shell, as are all braces around other words.
_PLACEHOLDER = re.compile(
    r"(?<!\$)\{([^\s{}:]+)(?::(%[^{}\n]*|0?[<>^]?[-+]?\d*(?:\.\d+)?[deEfgGs]?))?\}"
)


def used(text: str) -> set[str]:
    """The words that `text` has in braces."""
    return {found[1] for found in _PLACEHOLDER.finditer(text)}


def fill(text: str, values: Mapping[str, Any]) -> str:
    """`text` with its placeholders replaced. They take formats: {step:06d}, {start:%Y%m%d}."""

    def replaced(found: re.Match[str]) -> str:
        name, form = found[1], found[2] or ""
        if name not in values and name not in PLACEHOLDERS:
            return found[0]
        if form and form.startswith("%") != (name in _DATES):
            return found[0]
        if name not in values:
            needs = "model.step_seconds" + ", and model.start_time" * (name in _DATES)
            raise InputError(f"model: {found[0]} needs a clock. Set {needs}.")
        value = values[name]
        if name in _DATES:
            return str(value.strftime(form or "%Y-%m-%dT%H:%M:%S"))
        if name == "seconds" and not form:
            return f"{value:.15g}"
        if form.endswith("d") and isinstance(value, float) and value.is_integer():
            value = int(value)
        try:
            return format(value, form)
        except (TypeError, ValueError):
            raise InputError(f"model: {found[0]} cannot show {value}. Change its format.") from None

    return _PLACEHOLDER.sub(replaced, text)


def rounding_warnings(
    texts: Collection[str], first: Mapping[str, Any], values: Mapping[str, Any]
) -> Iterator[str]:
    """For formats in `texts` that spoil the `first` numbers, or a member's `values` of them."""
    for name, value in first.items():
        if not isinstance(value, float):
            continue
        change = values[name] - value
        # Points between the two show the format's step, however near a round number either is.
        points = [value + change * share / 7 for share in range(8)]
        limit = 2 * COARSE_SHARE * abs(change) or _SINGLE * abs(value)
        for text, point in product(texts, points):
            for placeholder, shown in _rounded(text, name, point):
                if abs(shown - point) > limit:
                    what = f"the perturbations of '{name}'" if change else f"{value} to {shown}"
                    yield f"{placeholder} rounds {what}. Give it more digits, or write {{{name}}}."


def _rounded(text: str, name: str, value: float) -> Iterator[tuple[str, float]]:
    """Each placeholder for `name` to which `text` gives a format, with what `value` becomes."""
    for found in _PLACEHOLDER.finditer(text):
        if found[1] == name and found[2] and not found[2].startswith("%") and found[2][-1] != "d":
            with suppress(ValueError):  # padding may leave no number
                yield found[0], float(fill(found[0], {name: value}))


def inside(key: str, name: str) -> str:
    """`name`, which `key` gives, in its plain form. It must stay within a run's folder."""
    path = Path(name)
    if path.is_absolute() or ".." in path.parts or not path.parts or "template" in used(name):
        raise InputError(
            f"{key}: '{name}' is not a file inside the member's folder. "
            "Give its name as it is in the template."
        )
    return str(path)


def captures(pattern: str, name: str) -> tuple[str, ...] | None:
    """What each * of `pattern` stands for in `name`, or None if that does not match."""
    found = re.fullmatch("([^/]*)".join(map(re.escape, pattern.split("*"))), name)
    return found.groups() if found else None


def matching(folder: Path, pattern: str) -> list[str]:
    """The names in `folder` that match `pattern`, whose only wildcard is *."""
    escaped = "*".join(map(glob.escape, pattern.split("*")))
    return sorted(name for name in glob.glob(escaped, root_dir=folder) if (folder / name).exists())
