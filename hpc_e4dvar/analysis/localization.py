"""Where state values and observations lie, and which of them are within reach of each other."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_e4dvar.errors import InputError

EARTH_RADIUS = 6371.0  # km
_BOXES = 64  # in a region
_MARGIN = 1 + 1e-6  # keeps round-off from excluding a point at the very edge of the taper


@dataclass(frozen=True, eq=False)
class Region:
    """Boxes that cover a set of points: their corners, (boxes, axes), in `Geometry.embed` space."""

    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Geometry:
    """How distance is measured, and where the taper ends. `Localization` explains the fields."""

    radius: float
    period: tuple[float | None, ...] | None = None
    great_circle: bool = False
    vertical_radius: float | None = None

    def embed(self, coords: np.ndarray) -> np.ndarray:
        """Positions, (axes, points), between which horizontal distance is a straight line.

        Periodic coordinates are wrapped into one period, and longitude and latitude become
        three Cartesian axes in km. A vertical coordinate stays last.
        """
        positions = np.array(coords.T, dtype=float, order="C")
        if self.great_circle:
            longitude, latitude = np.radians(positions[0] % 360), np.radians(positions[1])
            ring, height = EARTH_RADIUS * np.cos(latitude), EARTH_RADIUS * np.sin(latitude)
            x, y = ring * np.cos(longitude), ring * np.sin(longitude)
            return np.array([x, y, height, *positions[2:]])
        for axis, period in enumerate(self.period or ()):
            if period is not None:
                positions[axis] %= period
        return positions

    def axes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The reach, slightly widened, and the period (or infinity) of `count` embedded axes."""
        reaches = np.full(count, float(self.radius))
        if self.great_circle:
            angle = min(self.radius / EARTH_RADIUS, math.pi)
            reaches[:] = 2 * EARTH_RADIUS * math.sin(angle / 2)
        if self.vertical_radius is not None:
            reaches[-1] = self.vertical_radius
        periods = np.full(count, np.inf)
        for axis, period in enumerate(self.period or ()):
            periods[axis] = period or np.inf
        return reaches * _MARGIN, periods

    def region(self, coords: np.ndarray) -> Region:
        """A summary of (points, dimensions) coordinates: a box around each of a few runs."""
        positions = self.embed(coords).T
        if not len(positions):
            return Region(positions, positions)
        starts = np.arange(0, len(positions), -(-len(positions) // _BOXES))
        lower = np.minimum.reduceat(positions, starts)
        upper = np.maximum.reduceat(positions, starts)
        lower[np.isnan(lower)], upper[np.isnan(upper)] = -np.inf, np.inf
        return Region(lower, upper)

    def near(self, region: Region, coords: np.ndarray) -> np.ndarray:
        """A mask, (points,), that holds every point within reach of `region`, and few others.

        The list of boxes is halved recursively, and a point is followed only into the halves
        whose common box it is near.
        """
        mask = np.zeros(len(coords), dtype=bool)
        if not len(region.lower) or not len(coords):
            return mask
        positions = self.embed(coords)
        pending = [(region.lower, region.upper, np.arange(len(coords)))]
        while pending:
            lower, upper, points = pending.pop()
            points = points[~mask[points]]
            chosen = positions.take(points, axis=1)
            points = points[self._near_box(lower.min(axis=0), upper.max(axis=0), chosen)]
            if len(lower) == 1:
                mask[points] = True
            elif len(points):
                half = len(lower) // 2
                pending.append((lower[:half], upper[:half], points))
                pending.append((lower[half:], upper[half:], points))
        return mask

    def _near_box(self, lower: np.ndarray, upper: np.ndarray, positions: np.ndarray) -> np.ndarray:
        reaches, periods = self.axes(len(positions))
        horizontal = len(positions) - (self.vertical_radius is not None)
        squares = np.zeros(positions.shape[1])
        for axis in range(horizontal):
            below, above = lower[axis] - positions[axis], positions[axis] - upper[axis]
            gap = np.maximum(below, above)
            if periods[axis] < np.inf:
                gap = np.minimum(gap, periods[axis] + np.minimum(below, above))
            squares += (np.maximum(gap, 0) / reaches[axis]) ** 2
        if self.vertical_radius is None:
            return squares <= 1
        gap = np.maximum(lower[-1] - positions[-1], positions[-1] - upper[-1])
        return (squares <= 1) & ~(gap > reaches[-1])  # NaN is near every height


@dataclass(frozen=True, eq=False)
class Localization:
    """Analyse each state value with the observations near it, weighted by a Gaspari–Cohn taper.

    Values with equal coordinates, such as the layers of a column, share one local analysis.
    A value with no observation in reach keeps its background.

    Attributes:
        radius: The distance at which the taper reaches zero.
        state_coords: (size, dimensions), or (size,) in one dimension. Cartesian by default.
        observation_coords: (observations, dimensions), likewise.
        period: The length after which the horizontal coordinates repeat: one number for all,
            or an entry for each, with None for those that do not repeat.
        great_circle: The first two columns are longitude and latitude in degrees, and `radius`
            is in km along a sphere of radius 6,371 km.
        vertical_radius: The last column is vertical, and a second taper, which reaches zero at
            this distance, multiplies the horizontal one. NaN in that column means no vertical
            position, for which the second taper is 1.
    """

    radius: float
    state_coords: ArrayLike
    observation_coords: ArrayLike
    _: KW_ONLY
    period: float | Sequence[float | None] | None = None
    great_circle: bool = False
    vertical_radius: float | None = None

    def checked(self, size: int, observations: int) -> tuple[Geometry, np.ndarray, np.ndarray]:
        """The geometry, and the state's and observations' coordinates as 2-D float arrays."""
        radius = _length("radius", self.radius)
        vertical = self.vertical_radius
        if vertical is not None:
            vertical = _length("vertical_radius", vertical)
        if not isinstance(self.great_circle, bool | np.bool_):
            raise _invalid("great_circle", f"is {self.great_circle!r}. Give True or False.")
        state = _table("state_coords", self.state_coords, size, "state value")
        observed = _table(
            "observation_coords", self.observation_coords, observations, "observation"
        )
        dimensions = state.shape[1]
        if not observations:
            observed = np.empty((0, dimensions))
        if observed.shape[1] != dimensions:
            raise _invalid(
                "observation_coords",
                f"has {observed.shape[1]} columns, but state_coords has {dimensions}. "
                "Give both the same dimensions, in the same order.",
            )
        horizontal = dimensions - (vertical is not None)
        if self.great_circle and horizontal != 2:
            raise _invalid(
                "great_circle",
                f"needs 2 horizontal columns, but the coordinates have {horizontal}. Give "
                "longitude and latitude, and a third column only together with vertical_radius.",
            )
        self._check_values("state_coords", state, horizontal)
        self._check_values("observation_coords", observed, horizontal)
        geometry = Geometry(radius, self._periods(horizontal), bool(self.great_circle), vertical)
        return geometry, state, observed

    def _periods(self, horizontal: int) -> tuple[float | None, ...] | None:
        if self.period is None:
            return None
        if self.great_circle:
            raise _invalid("period", "cannot go with great_circle, which wraps already. Omit it.")
        given = np.array(self.period, dtype=object)
        entries = [given.item()] * max(horizontal, 1) if given.ndim == 0 else list(given)
        if len(entries) != horizontal:
            raise _invalid(
                "period",
                f"is {self.period!r}, but the coordinates have {horizontal} horizontal columns. "
                "Give an entry for each, with None for those that do not repeat.",
            )
        return tuple(None if entry is None else _length("period", entry) for entry in entries)

    def _check_values(self, name: str, coords: np.ndarray, horizontal: int) -> None:
        bad = ~np.isfinite(coords)
        bad[:, horizontal:] = np.isinf(coords[:, horizontal:])
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise _invalid(
                name,
                f"holds {coords[row, column]} in row {row}, column {column}. Give finite "
                "coordinates; only the vertical one, with vertical_radius, may be NaN.",
            )
        if self.great_circle and (beyond := np.abs(coords[:, 1]) > 90 * _MARGIN).any():
            row = beyond.argmax()
            raise _invalid(
                name,
                f"holds the latitude {coords[row, 1]:g} in row {row}, beyond ±90. "
                "Give longitude first and latitude second, in degrees.",
            )


def domains(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of (rows, dimensions) coordinates, and each row's index among them.

    They come in order of first appearance, so neighbours stay together. NaN equals NaN.
    """
    keys = np.where(np.isnan(coords), np.inf, coords).T
    order = np.lexsort(keys)
    fresh = np.arange(len(order)) == 0
    for key in keys:
        ordered = key[order]
        fresh[1:] |= ordered[1:] != ordered[:-1]
    if fresh.all():
        return coords, np.arange(len(order))
    leader = np.empty_like(order)
    leader[order] = order[fresh][np.cumsum(fresh) - 1]
    first = leader == np.arange(len(order))
    return coords[first], (np.cumsum(first) - 1)[leader]


def _invalid(name: str, problem: str) -> InputError:
    return InputError(f"localization: {name} {problem}")


def _length(name: str, value: Any) -> float:
    number = np.asarray(value if np.isscalar(value) or isinstance(value, np.ndarray) else None)
    if number.ndim or number.dtype.kind not in "iuf" or not 0 < number < np.inf:
        raise _invalid(name, f"is {value!r}. Give a finite distance greater than zero.")
    return float(number)


def _table(name: str, values: Any, count: int, item: str) -> np.ndarray:
    wanted = f"Give one row for each {item}: an array of shape ({count}, dimensions)."
    if values is None:
        raise _invalid(name, f"is missing. {wanted}")
    try:
        coords = np.asarray(values)
    except (TypeError, ValueError):
        raise _invalid(name, f"has rows of unequal length. {wanted}") from None
    if coords.dtype.kind not in "iuf":
        raise _invalid(name, f"holds {coords.dtype} values, not real numbers. {wanted}")
    if coords.ndim not in (1, 2) or len(coords) != count or (count and not coords.size):
        raise _invalid(name, f"has shape {coords.shape}. {wanted}")
    coords = np.ascontiguousarray(coords, dtype=float)
    if np.ma.is_masked(values):
        coords = np.where(values.mask, np.nan, coords)
    return coords[:, None] if coords.ndim == 1 else coords
