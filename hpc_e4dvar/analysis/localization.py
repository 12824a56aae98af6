"""The localisation that a user asks of `analyze`, and the checks on it."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.taper import Taper

_POLE = 90 * (1 + 1e-6)  # degrees, with room for round-off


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

    def checked(self, size: int, observations: int) -> tuple[Taper, np.ndarray, np.ndarray]:
        """The taper, and the state's and observations' coordinates as 2-D float arrays."""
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
        taper = Taper(radius, self._periods(horizontal), bool(self.great_circle), vertical)
        return taper, state, observed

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
        if self.great_circle and (beyond := np.abs(coords[:, 1]) > _POLE).any():
            row = beyond.argmax()
            raise _invalid(
                name,
                f"holds the latitude {coords[row, 1]:g} in row {row}, beyond ±90. "
                "Give longitude first and latitude second, in degrees.",
            )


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
