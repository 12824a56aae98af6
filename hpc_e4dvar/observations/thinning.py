"""Fewer observations from dense data: one from each box, or each box's mean."""

from dataclasses import replace

import numpy as np

from hpc_e4dvar.config.sections import ThinningSection
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.geometry import Geometry
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.taper import EARTH_RADIUS, domains
from hpc_e4dvar.observations.dealing import dealt, hashed_owners
from hpc_e4dvar.observations.located import Located, joined
from hpc_e4dvar.parallel.dealing import ask, sorting_owners
from hpc_e4dvar.parallel.world import World

#: The most rows of the state that one mean may be simulated from.
MAX_TERMS = 1024


def thin(
    world: World,
    located: Located,
    grid: Grid,
    keys: ThinningSection,
    periods: np.ndarray,
    limit: float | None,
) -> tuple[Located, Located]:
    """The observations that go on, in their order, and those that were thinned out or averaged.

    Those to be assimilated share a box if they have the same one of `periods`, (observations,),
    and their nearest rows are of one variable and layer and in one cell of `keys.distance`.
    Means and sums share one only with those of the same interval. With the `limit` of a background
    check, readings that disagree with their box are kept apart, for that check to judge.
    All are this rank's stretches of the lists. Each box is decided on one rank.
    """
    used = np.flatnonzero(located.fate == Fate.ASSIMILATED)
    boxes = np.vstack([periods[used], _boxes(located.index[used], grid, keys.distance)])
    averages, crowds = keys.method == "average", []

    def stays(parts: list[tuple[Located, np.ndarray]]) -> np.ndarray:
        members = joined([own for own, _ in parts])
        crowded, box, leaders = _crowds(members, np.hstack([own for _, own in parts]), limit)
        found = np.ones(len(members), bool)
        found[crowded] = False
        if averages:
            crowds.append((members.take(crowded), box, members.take(leaders)))
        else:
            found[leaders] = True
        return found

    rest, owner = np.ones(len(located), bool), hashed_owners(world, boxes)
    rest[used] = ask(world, owner, lambda at: (located.take(used[at]), boxes[:, at]), stays)
    kept, gone = located.take(rest), located.take(~rest)
    gone.fate[:] = Fate.AVERAGED if averages else Fate.THINNED
    if averages and any(world.allgather(len(gone))):
        kept = _merged(world, kept, _means(world, *crowds.pop(), keys.correlation))
    return kept, gone


def _crowds(
    members: Located, boxes: np.ndarray, limit: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The positions of those that share a box, the number of each one's box, and its leader."""
    box = domains(np.column_stack([boxes.T, members.interval]))[1]
    if limit:
        box = _split(members.value, members.error, box, limit)
    used = np.flatnonzero(np.bincount(box)[box] > 1)
    box = np.unique(box[used], return_inverse=True)[1]
    # Each box is led by its most precise observation, or of those the nearest to its row.
    order = np.lexsort((-members.weights[used].max(axis=1), members.error[used], box))
    return used, box, used[order[np.flatnonzero(np.diff(box[order], prepend=-1))]]


def _merged(world: World, kept: Located, means: Located) -> Located:
    """Both in one list by step and row. Means that tie come from one rank, and go last."""
    step, index = np.r_[kept.step, means.step], np.r_[kept.index, means.index]
    owners = np.split(sorting_owners(world, [step, index, (index < 0) * world.rank]), [len(kept)])
    both = joined([dealt(world, *own)[0] for own in zip(owners, (kept, means), strict=True)])
    return both.take(np.lexsort((both.index, both.step)))


def _split(value: np.ndarray, error: np.ndarray, box: np.ndarray, limit: float) -> np.ndarray:
    """`box`, with a second box for the strays of each, and one apiece for the strays of that."""
    box, strays = box.copy(), np.flatnonzero(_strays(value, error, box, limit))
    second = np.unique(box[strays], return_inverse=True)[1]
    box[strays] = len(box) + second
    alone = strays[_strays(value[strays], error[strays], second, limit)]
    box[alone] = 2 * len(box) + np.arange(len(alone))
    return box


def _strays(value: np.ndarray, error: np.ndarray, box: np.ndarray, limit: float) -> np.ndarray:
    """Which values are over `limit` deviations from their box's median, by error and scatter.

    A median is one of the values, so a box of two, or one that is half gross, is split too.
    """
    counts = np.bincount(box)
    middles = np.cumsum(counts) - counts + (counts - 1) // 2

    def median(numbers: np.ndarray) -> np.ndarray:
        return np.lexsort((numbers, box))[middles][box]

    centre = median(value)
    distance = np.abs(value - value[centre])
    scatter = 1.4826 * distance[median(distance)]  # a standard deviation, for Gaussian values
    return distance > limit * np.hypot(np.hypot(error, error[centre]), scatter)


def _boxes(index: np.ndarray, grid: Grid, distance: float) -> np.ndarray:
    """(columns, observations) numbers that are equal for the rows `index` of one box."""
    widest = max(len(geometry.horizontal) for geometry in grid.geometries.values())
    boxes = np.zeros((1 + widest, len(index)))
    boxes[0] = index
    for name, rows in grid.rows.items() if distance else ():
        own, geometry = (
            np.flatnonzero((rows.start <= index) & (index < rows.stop)),
            grid.geometries[name],
        )
        if len(own) and geometry.horizontal:
            places = np.column_stack(
                geometry.positions(slice(0, rows.stop - rows.start), True, False)
            )
            nearest = index[own] - rows.start
            boxes[0, own] = rows.start + _layers(places)[nearest]
            boxes[1 : 1 + places.shape[1], own] = _cells(places[nearest], geometry, distance)
    return boxes


def _layers(places: np.ndarray) -> np.ndarray:
    """For each row, how many earlier ones have its (rows, dimensions) horizontal place."""
    column = domains(places)[1]
    order, layer = np.argsort(column, kind="stable"), np.empty_like(column)
    layer[order] = np.arange(len(order)) - np.searchsorted(column[order], column[order])
    return layer


def _cells(places: np.ndarray, geometry: Geometry, distance: float) -> np.ndarray:
    """On the sphere, bands of latitude are each cut into as many cells as fit."""
    if geometry.horizontal[0][0] != "longitude":
        return np.floor(places.T / distance)
    side = np.degrees(distance / EARTH_RADIUS)
    band = np.floor((places[:, 1] + 90) / side)
    count = np.maximum(np.round(360 * np.cos(np.radians((band + 0.5) * side - 90)) / side), 1)
    return np.array([np.floor(places[:, 0] % 360 / 360 * count), band])


def _means(
    world: World, members: Located, box: np.ndarray, leaders: Located, correlation: float
) -> Located:
    """Each box's mean, with weights 1/error². It is simulated as the same mean of its members.

    Its variance is (1 − c)Σw²σ² + c(Σwσ)², for errors σ with the `correlation` c.
    """
    share = members.error**-2
    share /= np.bincount(box, share)[box]
    # Terms on one row are added in their order, so a mean does not depend on the other boxes.
    term_weights = (share[:, None] * members.weights).ravel()
    term_boxes, term_rows = box.repeat(members.rows.shape[1]), members.rows.ravel()
    span = int(term_rows.max(initial=0)) + 1
    entries, entry = np.unique(term_boxes * span + term_rows, return_inverse=True)
    sums = np.bincount(entry, term_weights)
    entries, sums = entries[sums != 0], sums[sums != 0]
    counts = np.bincount(entries // span, minlength=len(leaders))
    if (widest := max(world.allgather(int(counts.max(initial=0))))) > MAX_TERMS:
        raise InputError(
            f"observations.thinning.distance: a mean would span {widest:,} values of the "
            f'state, and the limit is {MAX_TERMS:,}. Shorten it, or use method = "select".'
        )
    filled = np.arange(widest) < counts[:, None]
    rows, weights = leaders.index[:, None].repeat(widest, axis=1), np.zeros(filled.shape)
    rows[filled], weights[filled] = entries % span, sums
    parts = share * members.error
    variance = (1 - correlation) * np.bincount(box, parts**2) + correlation * np.bincount(
        box, parts
    ) ** 2
    step = leaders.step + np.rint(np.bincount(box, share * (members.step - leaders.step[box])))
    value = np.bincount(box, share * members.value).astype(float)  # as it is not, if empty
    changes = {"rows": rows, "weights": weights, "value": value, "error": np.sqrt(variance)}
    return replace(leaders, step=step.astype(np.int64), **changes)
