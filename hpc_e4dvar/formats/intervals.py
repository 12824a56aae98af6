"""Which observations are means or sums, and over what intervals, by the file and by the keys."""

import re

import numpy as np

from hpc_e4dvar.config.sources import Interval, Reading, parse_zone
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.contents import Contents
from hpc_e4dvar.formats.shares import anywhere, distinct, everywhere
from hpc_e4dvar.formats.table import Statistic, Table
from hpc_e4dvar.grid.units import Conversion, conversion

_WORDS = {one.name.lower(): one for one in Statistic} | {
    "average": Statistic.MEAN,
    "total": Statistic.SUM,
    "instant": Statistic.POINT,
    "instantaneous": Statistic.POINT,
}
_LENGTH = re.compile(r"\s*(\d+\.?\d*)?\s*([A-Za-z]+)\s*")
_MONTHS = {"month": 1, "year": 12}
_PERIOD = r"(?:s|sec(?:ond)?|min(?:ute)?|h|hr|hour|d|day|week|month|a|yr|year)s?"
_RATE = re.compile(
    rf"(?:/|per[ _])[ (\d]*{_PERIOD}\b|(?<![a-z]){_PERIOD}[\^*]*(?:-1|⁻¹)|cfs|cumec|mgd", re.I
)
_KEY = 'observations.interval, as in { statistic = "mean", length = "1 day", stamp = "start" }'
_POINTS = 'set observations.interval.statistic to "point"'


def states_interval(reading: Reading) -> bool:
    """Whether any key says that values are means or sums."""
    keys = [reading.interval, *(own.interval for own in (reading.variables or {}).values())]
    return any(own and own.statistic != "point" for own in keys)


def unused_bounds(source: str) -> str:
    """The warning for a file with a time, whose `start` and `end` may mean anything."""
    return (
        f"{source}: 'start' and 'end' are not used, and the values are taken as instants. If they "
        "are means or sums, add a column 'statistic' or set observations.interval.statistic."
    )


def set_bounds(contents: Contents, start: np.ndarray, end: np.ndarray) -> None:
    """Give `contents` these bounds, as steps or times. With no time, the `end` stands for it."""
    table, are_times = contents.table, end.dtype.kind == "M"
    if everywhere(np.isnan(start).all() and np.isnan(end).all()) and _ends(table) is not None:
        return
    if start.dtype.kind != end.dtype.kind or (table.step if are_times else table.time) is not None:
        raise InputError(
            f"{table.source}: 'start', 'end' and any other column of times must be all steps or "
            "all dates. Remove the one that differs."
        )
    own = _ends(table)
    setattr(table, "time" if are_times else "step", end.copy() if own is None else own)
    contents.bounds = start, end


def _ends(table: Table) -> np.ndarray | None:
    return table.time if table.step is None else table.step


def set_intervals(
    contents: Contents, rows: np.ndarray | slice, name: str, keys: Interval | None, zone: str | None
) -> None:
    """Settle the intervals of the `rows` that observe `name`. The `keys` overrule the file."""
    table, times = contents.table, _ends(contents.table)
    if times is None or not (keys or contents.bounds or contents.methods is not None):
        return
    rows = np.arange(len(times))[rows]
    bounds = contents.bounds and (contents.bounds[0][rows], contents.bounds[1][rows])
    if keys and keys.length:
        bounds = _around(table.source, times[rows], keys, zone)
    statistic = (
        np.full(len(rows), _WORDS[keys.statistic]) if keys else _stated(contents, rows, name)
    )
    if not anywhere(statistic.any()):
        return
    if bounds is None:
        if keys:
            raise InputError(
                f"{table.source}: the file gives no start and end of its intervals. Add a length "
                f"and a stamp to {_KEY}."
            )
        table.warnings.append(
            f"{table.source}: the file says that '{name}' holds means or sums, but not over what "
            f"intervals, so they are taken as instants. Set {_KEY}, or {_POINTS}."
        )
        return
    rows, start, end = (column[statistic > 0] for column in (rows, *bounds))
    if (backwards := start > end).any():
        raise InputError(
            f"{table.source}, line {table.line[rows[backwards][0]]}: the interval ends before it "
            "starts. Correct 'start' or 'end'."
        )
    if table.start is None or table.statistic is None:
        table.start, table.statistic = times.copy(), np.zeros(len(times), np.int8)
    table.start[rows], times[rows], table.statistic[rows] = start, end, statistic[statistic > 0]


def _stated(contents: Contents, rows: np.ndarray, name: str) -> np.ndarray:
    """The `Statistic` that the file gives each of `rows`."""
    table, statistic = contents.table, np.zeros(len(rows), np.int8)
    methods = np.full(len(rows), "") if contents.methods is None else contents.methods[rows]
    lasts = np.zeros(len(rows), bool)
    if contents.bounds:
        lasts = (contents.bounds[0][rows] < contents.bounds[1][rows]) & ~np.isnan(table.value[rows])
    for word in sorted(distinct(set(methods.tolist()))):
        own = methods == word
        if word.lower() in _WORDS:
            statistic[own] = _WORDS[word.lower()]
        elif (own & lasts).any():
            said = (
                f"is the '{word}' of its interval" if word else "has an interval but no statistic"
            )
            raise InputError(
                f"{table.source}, line {table.line[rows[own & lasts][0]]}: '{name}' {said}, and "
                "only a mean or a sum can be simulated. Say which it is in a column 'statistic' "
                f"or in observations.interval.statistic. To take it as an instant, {_POINTS}."
            )
        elif word:
            table.warnings.append(
                f"{table.source}: '{name}' holds the '{word}' over time, which cannot be "
                f"simulated, and is taken as an instant. Leave it out, or {_POINTS}."
            )
    return statistic


def _around(
    source: str, times: np.ndarray, keys: Interval, zone: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of the intervals that `keys` put around `times`, or around steps."""
    before = {"start": 0.0, "middle": 0.5, "end": 1.0}[keys.stamp or "end"]
    if isinstance(keys.length, int) == (times.dtype.kind == "M"):
        raise InputError(
            f"{source}: observations.interval.length must be a number of steps where a file "
            'counts steps, and a duration such as "1 day" where it has dates.'
        )
    if isinstance(keys.length, int):
        return times - before * keys.length, times + (1 - before) * keys.length
    found = _LENGTH.fullmatch(keys.length or "")
    count, unit = (float(found[1] or 1), found[2]) if found else (0.0, "")
    months, seconds = _MONTHS.get(unit.lower().removesuffix("s"), 0), conversion(unit, "s")
    size = months * 2.7e6 or (seconds.times / seconds.over if seconds else 0.0)
    is_whole = count.is_integer() and before != 0.5
    if not 0 < count * size < 3e9 or (months and not is_whole):
        raise InputError(
            f"{source}: observations.interval.length: '{keys.length}' is not a duration such as "
            '"15 min", "6 h" or "1 day". Months and years are whole, and stamped at an end.'
        )
    if is_whole and (months or (zone and size % 86_400 == 0)):
        step = {"months": int(count * months)} if months else {"days": int(count * size / 86_400)}
        other = _on_wall_clock(times, step, -1 if before else 1, zone)
        return (other, times) if before else (times, other)
    length = np.timedelta64(round(count * size * 1e6), "us")
    return times - before * length, times + (1 - before) * length


def _on_wall_clock(
    times: np.ndarray, step: dict[str, int], sign: int, zone: str | None
) -> np.ndarray:
    """`times` moved by a `step` of the calendar, whose days may have 23 or 25 hours."""
    import pandas as pd

    local = parse_zone(zone or "UTC")
    wall = pd.DatetimeIndex(times, tz="UTC").tz_convert(local).tz_localize(None)
    moved = (wall + sign * pd.DateOffset(**step)).tz_localize(
        local, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward"
    )
    return moved.tz_convert(None).to_numpy().astype(times.dtype)


def sum_conversion(
    table: Table, rows: np.ndarray | slice, name: str, given: str, wanted: str
) -> Conversion | None:
    """For sums in the units `given` of values in those `wanted`, unless it is the usual one.

    An amount of what the model has as a rate is marked as such in `table`.
    """
    if not (given and wanted) or (usual := conversion(given, wanted)) == Conversion():
        return None
    if usual and (usual.offset or _RATE.search(given)):
        why = "count from another zero" if usual.offset else "are those of a rate"
        raise InputError(
            f"{table.source}: a sum of '{name}' in '{given}' cannot be converted to '{wanted}', "
            f"because these units {why}. Give it as a mean, or as an amount, or give it a scale "
            "in observations.variables."
        )
    amount = None if usual else conversion(f"({given})/s", wanted)
    if amount:
        if table.amounts is None:
            table.amounts = np.zeros(len(table.value), bool)
        table.amounts[rows] = True
    return amount
