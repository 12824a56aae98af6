"""From the members and the placed observations to the analysed members."""

from collections.abc import Callable

import numpy as np

from hpc_e4dvar.analysis.frames import moments
from hpc_e4dvar.analysis.localization import Localization
from hpc_e4dvar.analysis.methods import METHODS
from hpc_e4dvar.config.files import Settings
from hpc_e4dvar.cycle.updates import Update
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.experiment.arrays import analyze_arrays
from hpc_e4dvar.experiment.files.members import Ensemble
from hpc_e4dvar.experiment.files.placing import Placed, simulate
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.positions import Positions
from hpc_e4dvar.observations.groups import Grouped, anchors, decorrelate
from hpc_e4dvar.observations.quality import fails_background_check
from hpc_e4dvar.parallel.exact import ExactSum, allreduce
from hpc_e4dvar.parallel.transpose import Transposer
from hpc_e4dvar.parallel.world import World


def find_positions(settings: Settings, ensemble: Ensemble) -> Positions | None:
    """Where the rows lie, if the analysis is localised."""
    if not settings.localised:
        return None
    grid, keys = ensemble.grid, settings.localization
    try:
        return Positions(grid, keys.radius, keys.vertical_radius)
    except InputError as error:
        message = str(error).removeprefix("model: ").replace("the model", "the file")
        raise InputError(f"{ensemble.files[0]}: {message}") from None


def assimilate(
    world: World,
    settings: Settings,
    ensemble: Ensemble,
    placed: Placed,
    positions: Positions | None,
    operator: Callable | None,
) -> tuple[Update, dict[str, np.ndarray]]:
    """Analyse the members in place. Also returns columns for observations.nc, on every rank."""
    own, keys = placed.located, settings.method
    with world.timer.phase("observations"):
        with world.together():
            predicted = simulate(ensemble.members, placed, operator)
        background, spread, rank = _statistics(world, ensemble, predicted, own.value)
    if limit := settings.observations.background_check:
        fails = fails_background_check(own.value - background, spread, own.error, limit)
        own.fate[fails & (own.fate == Fate.ASSIMILATED)] = Fate.BACKGROUND_CHECK
    used = own.fate == Fate.ASSIMILATED
    predicted, value, error = predicted[:, used], own.value[used], own.error[used]
    if isinstance(own, Grouped):
        correlation = settings.observations.correlation or 0.0
        stack = decorrelate(np.vstack([predicted, value]) / error, own.group[used], correlation)
        predicted, value, error = stack[:-1], stack[-1], np.ones(len(value))

    members, size = ensemble.members, ensemble.grid.size
    weights = _inverse_variances(world, ensemble) if keys.metric == "spread" else None
    coords = positions(slice(0, size)) if positions else np.empty((size, 0))
    places = coords[anchors(own)[used]]
    if keys.snapshots == "observed":  # levels can differ in weight only when laid end to end
        level, fraction = placed.level[used], placed.fraction[used]
        observed = np.isin(range(ensemble.levels), [level, level + (fraction > 0)])
        weights = np.outer(observed, np.ones(size) if weights is None else weights).ravel()
        members = members.reshape(len(members), 1, len(weights))
        coords = np.tile(coords, (ensemble.levels, 1))
    truncation = (keys.energy, keys.modes) if METHODS[keys.name].truncates else (None, None)
    local = _localization(positions, coords, places) if positions else None
    with world.timer.phase("reconstruction"):
        update = analyze_arrays(
            *(world, members, predicted, value, error, keys.name, *truncation),
            inflation=settings.ensemble.inflation,
            weights=weights,
            localization=local,
            seed=settings.seed,
            overwrite=True,
        )[1]
    with world.timer.phase("observations"):
        with world.together():
            predicted = simulate(ensemble.members, placed, operator)
        analysis = _statistics(world, ensemble, predicted, own.value)[0]
    columns = {"background": background, "analysis": analysis, "spread": spread}
    return update, columns | {"free": background, "rank": rank.astype(np.int16)}


def _localization(positions: Positions, coords: np.ndarray, places: np.ndarray) -> Localization:
    geometry = positions.geometry
    return Localization(
        geometry.radius,
        coords,
        places,
        period=geometry.period,
        great_circle=geometry.great_circle,
        vertical_radius=geometry.vertical_radius,
    )


def _statistics(
    world: World, ensemble: Ensemble, predicted: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """(3, observations): all members' mean, their spread, and how many lie below `value`."""
    parts = [np.empty((3, 0))]
    for rows, block in Transposer(world, ensemble.layout, len(value)).blocks(predicted[:, None]):
        below = np.count_nonzero(block[:, 0] < value[rows], axis=0)
        parts.append(np.array([*moments(block[:, 0]), below]))
    return np.hstack(world.allgather(np.hstack(parts)))


def _inverse_variances(world: World, ensemble: Ensemble) -> np.ndarray:
    """For each row, 1 over its variable's mean variance, or 0 if that has no spread."""
    grid, weights = ensemble.grid, {}
    sums = {name: ExactSum((1,)) for name in grid.variables}
    for rows, block in Transposer(world, ensemble.layout, grid.size).blocks(ensemble.members):
        variance = np.square(moments(block)[1])
        for name, inside, _ in grid.overlaps(rows):
            sums[name].add(np.array([variance[:, inside].sum()]))
    for name, (total,) in zip(sums, allreduce(world, list(sums.values())), strict=True):
        weights[name] = total and np.count_nonzero(~ensemble.masked[:, grid.rows[name]]) / total
    return grid.per_row(weights, slice(0, grid.size))
