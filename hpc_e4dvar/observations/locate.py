"""Placing observations on a model's steps and rows, and settling the fate of each."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.shares import anywhere, distinct, pooled_extent
from hpc_e4dvar.formats.table import Fate, Table
from hpc_e4dvar.formats.times import elapsed_seconds
from hpc_e4dvar.grid.geometry import Geometry
from hpc_e4dvar.grid.levels import OWN_LEVEL, Level
from hpc_e4dvar.grid.names import find, find_axis
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.stencil import Stencil
from hpc_e4dvar.grid.variables import Axis, Clock
from hpc_e4dvar.observations.dealing import dealt
from hpc_e4dvar.observations.duplicates import sorted_without_duplicates
from hpc_e4dvar.observations.groups import in_groups
from hpc_e4dvar.observations.intervals import on_steps
from hpc_e4dvar.observations.located import Located, joined
from hpc_e4dvar.parallel.dealing import sorting_owners
from hpc_e4dvar.parallel.world import World

MAX_TABLES = np.iinfo(np.int16).max

_MAX_STEP = 2.0**62


class Placed(NamedTuple):
    """A table, or a share of one, in its own order. `moment` is the step before rounding."""

    located: Located
    moment: np.ndarray
    group: np.ndarray | None


def locate(tables: Sequence[Table], grid: Grid, clock: Clock | None) -> Located:
    """Every observation of `tables`, as `settle` gives them in one process."""
    parts = [place(source, table, grid, clock) for source, table in enumerate(tables)]
    return settle(World(), parts, grid)


def place(source: int, table: Table, grid: Grid, clock: Clock | None) -> Placed:
    """Each observation of the table with the number `source` on the grid, and its fate so far.

    The table may be a share, so this keeps the rules of `formats/shares.py`.
    """
    if source >= MAX_TABLES:
        raise InputError(
            f"observations.files has more tables than the limit of {MAX_TABLES:,}. "
            "Join some of them."
        )
    count = len(table.value)
    value, error = np.add(table.value, 0.0, dtype=float), np.add(table.error, 0.0, dtype=float)
    fate, line = table.fate.astype(np.int8), table.line.astype(np.int64, copy=False)
    interval = np.zeros((count, 4 * (table.start is not None)))
    moment, stencil = np.empty(0), Stencil.gather(0, [])
    unplaced = unknown = np.empty(0, bool)
    if count:
        moment = np.asarray(_moments(table, clock), float)
        stencil, unplaced, unknown = _places(table, grid)
        if table.start is not None and table.statistic is not None:
            kind = "time" if table.step is None else "step"
            begins = _moments(replace(table, **{kind: table.start}), clock)  # type: ignore[arg-type]
            interval, moment = on_steps(begins, moment, table.statistic, stencil.index, grid)
        if table.amounts is not None:
            seconds = np.where(table.amounts, _step_seconds(table, clock), 1.0)
            value, error = value / seconds, error / seconds

    timed = np.isfinite(moment)
    step = np.where(timed, np.floor(moment + 0.5), -1).clip(-_MAX_STEP, _MAX_STEP).astype(np.int64)
    for reason, applies in (
        (Fate.MISSING_VALUE, ~np.isfinite(value) | ~timed | unplaced),
        (Fate.UNKNOWN_VARIABLE, unknown),
        (Fate.INVALID_ERROR, ~(np.isfinite(error) & (error > 0))),
        (Fate.OUTSIDE_TIME, step < 0),
        (Fate.OUTSIDE_DOMAIN, stencil.index < 0),
    ):
        fate[applies & _usable(fate)] = reason
    sources = np.full(count, source, np.int16)
    located = Located(
        step, stencil.index, stencil.rows, stencil.weights, value, error, fate, sources, line
    )
    located.place, located.interval = stencil.place, interval
    return Placed(located, moment, table.group)


def settle(world: World, parts: list[Placed], grid: Grid, grouped: bool = False) -> Located:
    """This rank's stretch of the sorted list of all ranks' `parts`, which it uses up.

    Apart from `source` and `line`, the list does not depend on the order of the rows or on
    how they are shared among tables. Steps after the run's end are left for the caller.
    No weight falls on a masked row. If they are `grouped`, they have their tables' groups.
    """
    if not parts:
        none = np.empty(0)
        parts.append(place(0, Table("", none, none, none, none), grid, None))
    located = joined([in_groups(own, group) if grouped else own for own, _, group in parts])
    moment = np.concatenate([part.moment for part in parts])
    parts.clear()
    if world.size > 1:
        located, moment = _by_step_and_row(world, located, moment)
    located = sorted_without_duplicates(located, moment)
    if (masked := grid.masked()) is not None:
        avoid_masked(located, masked[located.rows])
    return located


def _by_step_and_row(
    world: World, located: Located, moment: np.ndarray
) -> tuple[Located, np.ndarray]:
    """Deal the observations so that any duplicates meet, each rank's in the order of the tables."""
    located = located.widened(*world.max(np.array(located.widths(), np.int64)))
    # A wide table goes column by column, and each column through all shares.
    turns = np.cumsum(np.diff(located.line, prepend=0) <= 0)
    series: np.ndarray = turns - turns[np.searchsorted(located.source, located.source)]
    # Those off the grid may be most, and are no duplicates, so their next key may part them.
    off = np.where(located.index < 0, np.fmin(located.value, np.inf), 0.0)
    owner = sorting_owners(world, [located.step, located.index, off])
    located, moment, series = dealt(world, owner, located, moment, series)
    order = np.lexsort((series, located.source))
    return located.take(order), moment[order]


def avoid_masked(located: Located, masked: np.ndarray) -> None:
    """Share the weight of `masked`, (observations, terms), among each observation's other terms.

    Masked rows hold no value, as on an ocean model's land. An observation that has no other
    terms is outside the domain.
    """
    which = np.flatnonzero(masked.any(axis=1) & (located.fate <= Fate.WITHHELD))
    weights = np.where(masked[which], 0.0, located.weights[which])
    total = weights.sum(axis=1)
    located.fate[which[total == 0]] = Fate.OUTSIDE_DOMAIN
    which, weights = which[total > 0], weights[total > 0] / total[total > 0, None]
    located.index[which] = located.rows[which, weights.argmax(axis=1)]
    located.weights[which] = weights
    located.rows[which] = np.where(weights > 0, located.rows[which], located.index[which, None])


def _usable(fate: np.ndarray) -> np.ndarray:
    return (fate == Fate.ASSIMILATED) | (fate == Fate.WITHHELD)


def _moments(table: Table, clock: Clock | None) -> np.ndarray:
    """Each observation's time in steps, before rounding."""
    if table.step is not None:
        return table.step
    if table.time is None:
        raise InputError(f"{table.source}: there is no column 'step' or 'time'. Add one.")
    if clock is None:
        raise InputError(
            f"{table.source}: the table gives times, but the model has no clock. Replace the "
            "column 'time' with 'step', or, if the model's steps are all equally long, give it "
            "start_time and step_seconds."
        )
    seconds = elapsed_seconds(clock, table.time)
    # A date that the model's calendar lacks is outside its time.
    return np.where(np.isinf(seconds), -1.0, seconds / clock.step_seconds)


def _step_seconds(table: Table, clock: Clock | None) -> float:
    if clock is None:
        raise InputError(
            f"{table.source}: its sums are amounts and the model's values are rates, but no "
            "length of a step is known. Give the sums a scale in observations.variables."
        )
    return clock.step_seconds


def _places(table: Table, grid: Grid) -> tuple[Stencil, np.ndarray, np.ndarray]:
    """The table's stencil, and masks of the missing places and the unknown variables."""
    count = len(table.value)
    if table.index is not None:
        inside = (table.index >= 0) & (table.index < grid.size)
        index = np.where(inside, table.index, -1).astype(np.int64)
        _check_index(table, grid, index)
        unplaced = ~np.isfinite(table.index)
        if table.variable is None or not anywhere(unplaced.any()):
            return Stencil.at(index), unplaced, np.zeros(count, dtype=bool)
        return _mixed_places(table, grid, index, unplaced)
    if table.variable is None and len(grid.variables) != 1:
        raise InputError(
            f"{table.source}: there is no column 'variable' or 'index', and the model has "
            f"several variables ({', '.join(grid.variables)}). Add one of the two columns."
        )
    unplaced = np.zeros(count, dtype=bool) if table.variable is None else table.variable == ""
    unknown = ~unplaced
    parts = []
    for name, which in _by_variable(table, grid):
        geometry = _geometry(table, grid, name)
        coords = [_coordinate(table, name, axis)[which] for axis in geometry.coordinates]
        unknown[which] = False
        for places in coords:
            unplaced[which] |= ~np.isfinite(places)
        stencil = geometry.stencil(coords, len(which), grid.rows[name].start)
        if level := grid.levels.get(name):
            stencil.drop(_off_level(table, name, level, which))
        parts.append((which, stencil))
    whole = len(parts) == 1 and len(parts[0][0]) == count
    return parts[0][1] if whole else Stencil.gather(count, parts), unplaced, unknown


def _off_level(table: Table, name: str, level: Level, which: np.ndarray) -> np.ndarray:
    """Those of `which` that cannot observe `name` at its one `level`. It warns of all beside it."""
    axis = level.axis
    column = OWN_LEVEL if OWN_LEVEL in table.coords else find_axis(axis, table.coords)
    if column is None:
        return np.zeros(len(which), bool)
    places = np.asarray(table.coords[column], float)[which]
    off, beyond = level.compare(places)
    counts = _usable(table.fate[which]) & np.isfinite(table.value[which])
    for chosen, fate in ((beyond, "are outside its domain"), (off & ~beyond, "are used")):
        if extent := pooled_extent(places[chosen & counts]):
            span = " to ".join(dict.fromkeys(f"{end:g}" for end in extent[1:]))
            table.warnings.append(
                f"{table.source}: '{name}' has one level, {axis.name} = {axis.points[0]:g} "
                f"{axis.units}. Its observations at {span} ({extent[0]:,} in all) {fate}. To "
                "put them all at that level, give it as their coordinates in "
                "observations.variables."
            )
    return beyond


def _mixed_places(
    table: Table, grid: Grid, index: np.ndarray, blank: np.ndarray
) -> tuple[Stencil, np.ndarray, np.ndarray]:
    """As `_places`, where those with a `blank` index go by their variable and coordinates."""
    named = np.where(blank, np.asarray(table.variable, dtype=object), "")
    absent = {
        axis.name: np.full(len(index), np.nan)
        for name in grid.variables
        for axis in _geometry(table, grid, name).coordinates
        if find_axis(axis, table.coords) is None
    }
    rest = replace(table, index=None, variable=named, coords={**table.coords, **absent})
    stencil, unplaced, unknown = _places(rest, grid)
    given = np.flatnonzero(~blank)
    parts: list[tuple[np.ndarray | slice, Stencil]] = [
        (slice(None), stencil),
        (given, Stencil.at(index[given])),
    ]
    return Stencil.gather(len(index), parts), unplaced & blank, unknown & blank


def _by_variable(table: Table, grid: Grid) -> Iterator[tuple[str, np.ndarray]]:
    """Each variable that the table observes, with the positions of its observations."""
    if table.variable is None:
        if len(grid.variables) == 1:
            yield next(iter(grid.variables)), np.arange(len(table.value))
        return
    labels = table.variable.tolist()
    numbers: dict[str | None, int] = {name: code for code, name in enumerate(grid.variables)}
    code_of = {label: numbers.get(find(label, grid.variables), -1) for label in set(labels)}
    codes = np.fromiter(map(code_of.__getitem__, labels), dtype=np.int32, count=len(labels))
    present = distinct(set(code_of.values()))
    for code, name in enumerate(grid.variables):
        if code in present:
            yield name, np.flatnonzero(codes == code)


def _geometry(table: Table, grid: Grid, name: str) -> Geometry:
    return grid.geometries[name].given(lambda axis: find_axis(axis, table.coords) is not None)


def _coordinate(table: Table, name: str, axis: Axis) -> np.ndarray:
    column = find_axis(axis, table.coords)
    if column is None:
        raise InputError(
            f"{table.source}: there is no column '{axis.name}', which the variable "
            f"'{name}' has as an axis. Add it, or give rows of the state as 'index'."
        )
    return np.asarray(table.coords[column], dtype=float)


def _check_index(table: Table, grid: Grid, index: np.ndarray) -> None:
    """Refuse an `index` that the table's own variable or coordinates contradict.

    It is then a row counter, or it counts from 1 or from the start of its variable.
    """
    if table.variable is None and not table.coords:
        return
    for name, observed in _by_variable(table, grid):
        which = observed[index[observed] >= 0]
        geometry, span, given = _geometry(table, grid, name), grid.rows[name], index[which]
        wrong = (given < span.start) | (given >= span.stop)
        if (axes := geometry.coordinates) and all(find_axis(axis, table.coords) for axis in axes):
            coords = [_coordinate(table, name, axis)[which] for axis in axes]
            stencil = geometry.stencil(coords, len(which), span.start)
            wrong |= (stencil.index >= 0) & (stencil.rows != given[:, None]).all(axis=1)
        if wrong.any():
            first = which[wrong.argmax()]
            raise InputError(
                f"{table.source}, line {table.line[first]}, column 'index': row {index[first]} "
                f"of the state is not where this line puts '{name}', which has rows "
                f"{span.start} to {span.stop - 1}. Correct the column 'index', or remove it to "
                "place observations by their variable and coordinates."
            )
