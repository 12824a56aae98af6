"""Finding what is wrong with observations that lie too far from the model."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from hpc_e4dvar.observations.quality import GROSS

#: The columns that are read. `group` numbers the pairs of a file and a variable.
COLUMNS = ("value", "error", "free", "background", "spread", "line", "index", "group")
Columns = Mapping[str, np.ndarray]

#: At most about this many ordinary observations are looked at, and as many gross ones.
SAMPLE = 100_000
#: An innovation of this many of its standard deviations is reported even with no known cause.
_ABSURD = 50.0
_NINES = re.compile(r"-?0*9{2,}0*|-9|-?8{4,}")
_LIMITS = (255, 32767, -32767, -32768, 65535, 2**31 - 1, 1 - 2**31, -(2**31))


def sample(chunks: Iterable[Columns], total: int) -> tuple[Columns, Columns]:
    """An even sample of `total` observations that come in `chunks`, and the first gross ones."""
    even, gross, room = [], [], SAMPLE
    for chunk in chunks:
        far = np.flatnonzero(_distance(chunk, "background") > GROSS)[:room]
        room -= len(far)
        even.append({name: chunk[name][:: 1 + total // SAMPLE] for name in COLUMNS})
        gross.append({name: chunk[name][far] for name in COLUMNS})
    first, second = (
        {n: np.concatenate([c[n] for c in part]) for n in COLUMNS} for part in (even, gross)
    )
    return first, second


def _distance(rows: Columns, estimate: str) -> np.ndarray:
    return np.abs(rows["value"] - rows[estimate]) / np.hypot(rows["spread"], rows["error"])


def causes(
    even: Columns, gross: Columns, name: Callable[[int], str], place: str, remove: str, convert: str
) -> list[str]:
    """A sentence for each fault that is found in the observations that `sample` gave.

    `name` describes a group, and `place` is the word for a `line`. `remove` and `convert` tell the
    user how to leave values out, and how to state their units.
    """
    found, outliers = [], []
    for group in np.unique(np.concatenate([even["group"], gross["group"]])).tolist():
        usual, far = (_where(rows, rows["group"] == group) for rows in (even, gross))
        codes = list(_codes(usual, far))
        for code in codes[:3]:
            lines = far["line"][far["value"] == code]
            more = f" and {len(lines) - 1:,} more" * (len(lines) > 1)
            found.append(
                f"{code:g} in {name(group)} looks like a missing-value code, but was assimilated "
                f"({place} {lines.min()}{more}). {remove}"
            )
        plain = _where(usual, ~np.isin(usual["value"], codes))
        if contrast := _other_units(plain) or _odd_sensor(plain, place):
            found.append(
                f"The values of {name(group)} {contrast}. Unless the model is that far off, "
                f"their units differ. {convert}"
            )
        elif len(far["value"]) and np.median(_distance(usual, "background"), axis=None) < 3:
            worst = np.minimum(_distance(far, "background"), _distance(far, "free"))
            if worst.max() > _ABSURD:
                value, line = (far[column][worst.argmax()] for column in ("value", "line"))
                outliers.append(
                    f"{value:g} in {name(group)} ({place} {line}) was assimilated, though it lies "
                    f"{worst.max():.3g} standard deviations from the model. If it is a faulty "
                    f"reading or a code: {remove}"
                )
    return found or outliers


def _where(rows: Columns, which: np.ndarray) -> Columns:
    return {name: column[which] for name, column in rows.items()}


def _codes(usual: Columns, far: Columns) -> Iterator[float]:
    """Gross values that have the form of a code, or that recur far from all the others."""
    far = _where(far, _distance(far, "free") > GROSS)
    values, counts = np.unique(far["value"], return_counts=True)
    for at in np.argsort(-counts, kind="stable")[:1000]:
        value, others = float(values[at]), usual["value"][usual["value"] != values[at]]
        shaped = _NINES.fullmatch(f"{value:.7g}".replace(".", "")) or value in _LIMITS
        if not len(others):
            if shaped or abs(value) > 1e15:
                yield value
        elif shaped or counts[at] > 1 or abs(value) > 1e15:
            low, high = np.quantile(others, [0.25, 0.75])
            reach = (3 if shaped else 20) * (high - low + np.median(usual["error"]))
            if not low - reach < value < high + reach:
                yield value


def _other_units(rows: Columns) -> str | None:
    """How the observations differ from the run that has not seen them, if as other units do."""
    if not len(rows["value"]) or np.median(_distance(rows, "free")) < 5:
        return None
    value, free = rows["value"], rows["free"]
    size, own = (float(np.median(np.abs(column))) for column in (value, free))
    offset = float(np.median(value - free))
    scatter = _scatter(value) + _scatter(free) + np.median(np.hypot(rows["spread"], rows["error"]))
    middles = f"are typically {np.median(value):.4g} where the model has {np.median(free):.4g}"
    if abs(abs(offset) - 273.15) < 25 and abs(offset) > 5 * scatter:
        return f"{middles}, as between K and °C"
    if min(size, own) > 0 and max(size / own, own / size) > 5:
        return f"have a typical size of {size:.3g}, which is {size / own:.3g} times the model's"
    return middles if abs(offset) > GROSS * scatter else None


def _odd_sensor(rows: Columns, place: str) -> str | None:
    """As `_other_units`, for the readings at any one place where several are gross."""
    sites, counts = np.unique(rows["index"][_distance(rows, "free") > GROSS], return_counts=True)
    for site in sites[counts > 2][:100]:
        own = _where(rows, rows["index"] == site)
        if contrast := _other_units(own):
            return f"at the place of {place} {own['line'].min()} {contrast}"
    return None


def _scatter(values: np.ndarray) -> Any:
    return np.median(np.abs(values - np.median(values)))
