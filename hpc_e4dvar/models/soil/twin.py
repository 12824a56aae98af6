"""The twin experiment of Tian and Xie (2009), on one column or on a grid of them.

The paper shows its infiltration and initial profiles only as pictures, so these are made up.
"""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.variables import Axis
from hpc_e4dvar.models.soil.columns import Columns
from hpc_e4dvar.models.soil.layers import DEPTHS, STEP_SECONDS
from hpc_e4dvar.models.soil.textures import TWIN_TEXTURE

START_TIME = datetime(2000, 1, 1, tzinfo=UTC)
TRUE_PROFILE = 0.32 - 0.06 * np.exp(-DEPTHS / 0.4)
ERROR_PROFILE = 0.5 + 0.5 * np.exp(-DEPTHS / 0.8)

# A worse first guess would flatter any score that is relative to the free run.
LARGEST_INITIAL_ERROR = 0.07
LARGEST_INFILTRATION_ERROR = 0.5


class Soil(Columns):
    """One column with a closed bottom and no evaporation. The defaults give the truth.

    `initial_error`, in m³/m³, is added to the initial profile at the surface, and half of it at
    depth. The infiltration is multiplied by 1 + `infiltration_error`.
    """

    start_time = START_TIME

    def __init__(self, *, initial_error: float = 0.0, infiltration_error: float = 0.0) -> None:
        _check_errors(initial_error, infiltration_error)
        super().__init__(TWIN_TEXTURE, drains=False)
        self._initial_error = initial_error
        self._rain_factor = 1 + infiltration_error

    def initial_state(self) -> np.ndarray:
        """The profile at step 0, (10,)."""
        return TRUE_PROFILE + self._initial_error * ERROR_PROFILE

    def forcing(self, step: int) -> tuple[np.ndarray, float]:
        """Infiltration in m/s, (1,), and no evaporation."""
        return np.array([self._rain_factor * _showers(step)]), 0.0


class SoilGrid(Columns):
    """`Soil` on many columns, with rain and an initial state that vary smoothly between them.

    `columns` is [ny, nx], or a count that is factorised as near to a square as it allows. Each
    error is multiplied by its own smooth field, which lies between −1 and 1. The ranks of `comm`
    share the columns, and need no halo.
    """

    start_time = START_TIME

    def __init__(
        self,
        *,
        columns: int | Sequence[int] = 1024,
        initial_error: float = 0.0,
        infiltration_error: float = 0.0,
        comm: Any = None,
    ) -> None:
        _check_errors(initial_error, infiltration_error)
        self._y, self._x = (np.arange(length, dtype=float) for length in _grid_shape(columns))
        axes = (Axis("y", self._y, units="1"), Axis("x", self._x, units="1"))
        super().__init__(TWIN_TEXTURE, drains=False, axes=axes, comm=comm)
        # This rank's columns lie in a band of y, and start and end part of the way along x.
        first, skipped = divmod(self._share.start, len(self._x))
        self._band = slice(first, -(-self._share.stop // len(self._x)))
        self._within = slice(skipped, skipped + self._share.count)
        self._initial_error = initial_error
        self._rain_factor = 1 + infiltration_error * self._smooth_field(43, 37, phase=2.0)

    def initial_state(self) -> np.ndarray:
        """The profiles at step 0, (columns·10,)."""
        error = self._initial_error * self._smooth_field(31, 41, phase=1.0)
        state = np.outer(error, ERROR_PROFILE)
        state += TRUE_PROFILE
        state += 0.03 * self._smooth_field(59, 47, phase=0.0)[:, None]
        return state.ravel()

    def forcing(self, step: int) -> tuple[np.ndarray, float]:
        """Infiltration in m/s, (columns,), in bands that drift along x, and no evaporation."""
        along_y = _showers(step) * (1 + 0.4 * _wave(self._y, 67))
        along_x = 1 + 0.6 * _wave(self._x - 0.5 * step, 53)
        rain = self._product(along_y, along_x)
        rain *= self._rain_factor
        return rain, 0.0

    def _smooth_field(self, y_length: float, x_length: float, phase: float) -> np.ndarray:
        """(columns,) values between −1 and 1: waves of the given lengths in cells, and longer."""
        y, x = self._y, self._x
        short = self._product(_wave(y, y_length, phase + 0.7), _wave(x, x_length, phase + 0.3))
        long = self._product(_wave(y, 1.7 * x_length, phase + 1.1), _wave(x, 2.3 * y_length, phase))
        return 0.6 * short + 0.4 * long

    def _product(self, along_y: np.ndarray, along_x: np.ndarray) -> np.ndarray:
        """(columns,): the product of a (ny,) and an (nx,) factor in this rank's columns."""
        return np.outer(along_y[self._band], along_x).ravel()[self._within]


def _wave(position: np.ndarray, length: float, phase: float = 0.0) -> np.ndarray:
    return np.sin(2 * math.pi / length * position + phase)


def _showers(step: int) -> float:
    """Infiltration in m/s: a shower every 2.3 days, of varying strength up to 0.9 mm/h."""
    days = (step + 0.5) * STEP_SECONDS / 86400
    shower = max(0.0, math.sin(2 * math.pi * days / 2.3)) ** 4
    strength = 0.65 + 0.35 * math.sin(2 * math.pi * days / 8.9)
    return 2.5e-7 * strength * shower


def _check_errors(initial_error: float, infiltration_error: float) -> None:
    for key, value, largest, meaning in (
        ("initial_error", initial_error, LARGEST_INITIAL_ERROR, "in m3/m3"),
        ("infiltration_error", infiltration_error, LARGEST_INFILTRATION_ERROR, "as a fraction"),
    ):
        if not abs(value) <= largest:
            raise InputError(
                f"model.{key}: {value} is out of range. "
                f"Give the error {meaning}, between -{largest} and {largest}."
            )


def _grid_shape(columns: int | Sequence[int]) -> tuple[int, int]:
    lengths = np.atleast_1d(columns)
    if lengths.shape not in ((1,), (2,)) or lengths.dtype.kind not in "iu" or lengths.min() < 1:
        raise InputError(
            f"model.columns: {columns} does not describe a grid. "
            "Give a positive whole number of columns, or [ny, nx]."
        )
    if len(lengths) == 2:
        return int(lengths[0]), int(lengths[1])
    count = int(lengths[0])
    ny = next(ny for ny in range(math.isqrt(count), 0, -1) if count % ny == 0)
    return ny, count // ny
