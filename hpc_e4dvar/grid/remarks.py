"""Warnings of a localisation that is unlikely to be what its user meant."""

from collections.abc import Callable, Iterable

import numpy as np

from hpc_e4dvar.grid.names import listing
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.taper import Taper
from hpc_e4dvar.grid.variables import Axis

_BLOCK = 1 << 16  # rows that are looked at together


def radius_warnings(
    grid: Grid, taper: Taper, horizontal: bool, coords: Callable[[slice], np.ndarray]
) -> list[str]:
    """The warnings for a `taper`, `horizontal` or only vertical, on rows at `coords`."""
    found, geometries = [], grid.geometries
    counted = [name for own in geometries.values() for name in own.counted if horizontal]
    if counted:
        found.append(
            f"localization.radius counts grid points along {listing(dict.fromkeys(counted))}, "
            "which the files give no coordinates for. For a true distance, give longitude and "
            "latitude, or x and y, in [fields]."
        )
    if taper.vertical_radius is not None:
        levels = [
            own.upright.name for own in geometries.values() if own.upright and own.upright.index
        ]
        if levels:
            found.append(
                f"localization.vertical_radius counts levels along {listing(dict.fromkeys(levels))}"
                ", which the files give no coordinates for. Give `vertical` in [fields]."
            )
        flat = [name for name, own in geometries.items() if own.horizontal and not own.vertical]
        if flat:
            found.append(
                f"localization.vertical_radius does not limit {listing(flat)}: observations at "
                "any level change a field that has none. Give its level as `vertical`."
            )
        found += _vertical_reach(grid, taper.vertical_radius, coords)
    return found + (_reach(grid, taper, coords) if horizontal else [])


def _vertical_reach(grid: Grid, radius: float, coords: Callable[[slice], np.ndarray]) -> list[str]:
    """Whether the vertical `radius` takes in every level, or falls short of every gap's middle."""
    low, high = np.inf, -np.inf
    for first in range(0, grid.size, _BLOCK):
        heights = coords(slice(first, min(first + _BLOCK, grid.size)))[:, -1]
        low, high = np.fmin.reduce(heights, initial=low), np.fmax.reduce(heights, initial=high)
        if high - low >= radius:
            break
    axes = [own.upright for own in grid.geometries.values() if own.upright]
    units = common_units(axes)
    named = f"localization.vertical_radius, {f'{radius:g} {units}'.strip()},"
    advice = "It is in the units of the first variable with levels."
    if 0 < high - low < radius:
        return [f"{named} takes in every level, as they span only {high - low:.4g}. {advice}"]
    gaps = (
        g.level_gap() for g in grid.geometries.values() if g.upright and g.upright.units == units
    )
    if 2 * radius < (least := min(gaps, default=np.inf)) < np.inf:
        return [
            f"{named} is less than half of the levels' spacing, which is at least {least:.4g}, so "
            f"an observation changes one level, or none. {advice}"
        ]
    return []


def common_units(axes: Iterable[Axis]) -> str:
    """The units of a vertical radius: the first among `axes`. Those of one level go last."""
    ranked = sorted(axes, key=lambda axis: axis.size == 1)
    return next((axis.units for axis in ranked if axis.units), "")


def _reach(grid: Grid, taper: Taper, coords: Callable[[slice], np.ndarray]) -> list[str]:
    """Whether the radius takes in every point from each of a few, or no other from any."""
    flat, vertical = Taper(taper.radius, taper.period, taper.great_circle), taper.vertical_radius

    def points(first: int) -> np.ndarray:
        own = coords(slice(first, min(first + _BLOCK, grid.size)))[:, : -1 if vertical else None]
        return flat.embed(own[np.isfinite(own[:, 0])])

    starts = range(0, grid.size, _BLOCK)
    samples = np.hstack([points(first) for first in starts[:: len(starts) // 4 + 1]])
    if not samples.size:
        return []
    probes = samples[:, np.r_[samples.argmin(axis=1), samples.argmax(axis=1), len(samples.T) // 2]]
    reaches, periods = flat.axes(len(probes))
    some_within = some_beyond = False
    for own in map(points, starts):
        for probe in probes.T:
            gaps = np.abs(own - probe[:, None])
            gaps = np.minimum(gaps, periods[:, None] - gaps) / reaches[:, None]
            squares = (gaps**2).sum(axis=0)
            some_within |= bool(((squares > 1e-14) & (squares < 1 - 1e-5)).any())
            some_beyond |= bool((squares > 1).any())
            if some_within and some_beyond:
                return []
    radius = f"localization.radius, {taper.radius:g}{' km' * taper.great_circle},"
    units = "km" if taper.great_circle else "the units of the grid's coordinates"
    if some_within:
        return [f"{radius} takes in the whole grid from every point. It is in {units}."]
    alone = (
        f"{radius} is less than the grid's spacing, so an observation changes little more than "
        f"one point, or none. It is in {units}."
    )
    return [alone] * some_beyond
