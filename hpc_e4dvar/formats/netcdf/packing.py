"""Between the numbers that a netCDF variable stores and the values that they stand for."""

from contextlib import suppress
from typing import Any

import numpy as np

from hpc_e4dvar.formats.netcdf.dataset import attribute, raw_attribute


class Packing:
    """One variable's type, scale and offset, codes for missing values, and valid range.

    As CF prescribes, the codes and the range refer to the stored numbers. The exception is a
    range of floats on packed integers, which producers mean as a range of values.
    """

    def __init__(self, variable: Any) -> None:
        from netCDF4 import default_fillvals

        self._stored = self._type = np.dtype(variable.dtype).newbyteorder("=")
        if self._type.kind == "i" and attribute(variable, "_Unsigned").lower() == "true":
            self._type = np.dtype(f"u{self._type.itemsize}")
        self._scale = float(next(iter(_numbers(variable, "scale_factor")), 1.0)) or 1.0
        self._offset = float(next(iter(_numbers(variable, "add_offset")), 0.0))
        fill = _numbers(variable, "_FillValue")
        if not len(fill) and self._type.itemsize > 1:  # every value of a byte is valid by default
            fill = np.array([default_fillvals[self._stored.str[1:]]], self._stored)
        codes = [self._as_stored(own) for own in (fill, _numbers(variable, "missing_value"))]
        self._codes = np.concatenate(codes)
        stated = [_numbers(variable, name) for name in ("_FillValue", "missing_value")]
        self._gap = next((self._as_stored(own)[0] for own in (*stated, fill) if len(own)), 0.0)
        if not (self.whole or any(np.isfinite(own).any() for own in stated)):
            self._gap = np.nan
        self._low, self._high = self._valid_range(variable)
        self._decimals = _numbers(variable, "least_significant_digit")
        self._significant = variable.quantization()

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and greatest values that the valid range allows. Infinite if it gives none."""
        ends = np.where(np.isfinite([self._low, self._high]), self._storable(), [-np.inf, np.inf])
        low, high = sorted(ends * self._scale + self._offset)
        return float(low), float(high)

    @property
    def whole(self) -> bool:
        """Whether the stored numbers are integers."""
        return self._type.kind != "f"

    @property
    def exact(self) -> bool:
        """Whether a valid value is stored with all its bits."""
        rounded = len(self._decimals) or self._significant
        return self._type == np.float64 and (self._scale, self._offset) == (1, 0) and not rounded

    def is_sound(self, numbers: np.ndarray) -> bool:
        """Whether their extremes alone show that all stored `numbers` are valid and finite."""
        if not numbers.size:
            return False
        low, high = float(numbers.min()), float(numbers.max())
        within = self._low <= low and high <= self._high and np.isfinite([low, high]).all()
        return bool(within and not ((low <= self._codes) & (self._codes <= high)).any())

    @property
    def gap(self) -> np.ndarray:
        """What to store for a missing value."""
        return np.array([self._gap]).astype(self._type).view(self._stored)

    def is_code(self, number: float) -> bool:
        """Whether a stored `number` is read as missing."""
        return bool(np.isclose(self._codes, number, 1e-6, 0).any())

    def quantum(self, values: np.ndarray) -> np.ndarray:
        """The most by which the library's own rounding, if it is asked for, may move `values`."""
        quantum = np.zeros(values.shape)
        if len(self._decimals):
            quantum += abs(self._scale) * 10.0 ** -float(self._decimals[0])
        if self._significant:
            digits, mode = self._significant
            share = 2.0**-digits if mode == "BitRound" else 10.0 ** (1 - digits)
            quantum += share * np.abs(values - self._offset)
        return quantum

    def steps(self, values: np.ndarray) -> np.ndarray:
        """About how far apart the values that can be stored are, near each of `values`."""
        if self.whole:
            return np.maximum(abs(self._scale), self.quantum(values))
        spacing = float(np.finfo(self._type).eps) * np.abs(values - self._offset)
        return np.maximum(spacing, self.quantum(values))

    def _as_stored(self, numbers: np.ndarray) -> np.ndarray:
        if numbers.dtype == self._stored:
            numbers = numbers.view(self._type)
        elif self._type.kind == "f":
            with np.errstate(over="ignore"):
                numbers = numbers.astype(self._type)
        return numbers.astype(float)

    def _valid_range(self, variable: Any) -> tuple[float, float]:
        given = _numbers(variable, "valid_range")
        ends = [given[:1], given[1:]]
        if len(given) != 2:
            ends = [_numbers(variable, name)[:1] for name in ("valid_min", "valid_max")]
        limits = [-np.inf, np.inf]
        for side, end in enumerate(ends):
            if len(end) and end.dtype.kind == "f" and self._type.kind != "f":
                limits[side ^ (self._scale < 0)] = np.rint((end[0] - self._offset) / self._scale)
            elif len(end):
                limits[side] = self._as_stored(end)[0]
        return float(limits[0]), float(limits[1])

    def unpack(self, stored: np.ndarray, *, copy: bool = True) -> np.ndarray:
        """The values as float64, with NaN for those that are missing, invalid or infinite.

        With no `copy`, they may take the place of `stored`.
        """
        values = np.asarray(stored, self._stored).view(self._type).astype(float, copy=copy)
        if not self.is_sound(values):
            missing = ~np.isfinite(values) | (values < self._low) | (values > self._high)
            for code in self._codes:
                missing |= values == code
            values[missing] = np.nan
        if (self._scale, self._offset) != (1, 0):
            values *= self._scale
            values += self._offset
        return values

    def pack(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """The nearest numbers that read back as valid, and how many `values` were out of range.

        They may be `values` itself.
        """
        if not self.whole and (self._scale, self._offset) == (1, 0):
            with np.errstate(over="ignore"):
                plain = np.asarray(values, self._type)
            if self.is_sound(values) and (plain is values or self.is_sound(plain)):
                return plain, 0
        exact = (values - self._offset) / self._scale
        wanted = np.rint(exact) if self.whole else exact
        low, high = self._storable()
        stored = np.clip(wanted, low, high).astype(self._type)
        hits = np.flatnonzero(np.isin(stored, self._codes))
        direction = np.where(exact[hits] < stored[hits], -1, 1)
        while len(hits):
            stored[hits] = self._next(stored[hits], direction)
            again = np.isin(stored[hits], self._codes)
            hits, direction = hits[again], direction[again]
        # A value on its bound may come out just beyond it, once it is unpacked and packed again.
        ends = np.abs([low, high]) + abs(self._offset / self._scale)
        below, above = (0, 0) if self.whole else 1e-15 * ends
        beyond = (wanted + below < low) | (wanted - above > high)
        return stored.view(self._stored), int(np.count_nonzero(beyond))

    def _storable(self) -> tuple[float, float]:
        """The least and greatest valid numbers. Neither is a code."""
        limits: Any = np.finfo(self._type) if self._type.kind == "f" else np.iinfo(self._type)
        # The ends of a 64-bit integer's range have no exact float, and would round outwards.
        most = float(limits.max) if self._type.kind == "f" else 2.0**53
        low = max(self._low, float(limits.min), -most)
        high = min(self._high, float(limits.max), most)
        ends, inward = np.array([low, high]).astype(self._type), np.array([1, -1])
        while (taken := np.isin(ends, self._codes)).any():
            ends[taken] = self._next(ends[taken], inward[taken])
        return float(ends[0]), float(ends[1])

    def _next(self, numbers: np.ndarray, direction: np.ndarray) -> np.ndarray:
        if self._type.kind == "f":
            return np.nextafter(numbers, (direction * np.inf).astype(self._type))
        return (numbers.astype(np.int64) + direction).astype(self._type)


def read_values(variable: Any, selection: Any = ...) -> np.ndarray:
    """The values of `variable` at `selection`, as `Packing.unpack` gives them."""
    return Packing(variable).unpack(variable[selection])


def _numbers(variable: Any, name: str) -> np.ndarray:
    """An attribute as a flat array, which is empty if it is absent or holds no numbers."""
    numbers = np.ravel(raw_attribute(variable, name))
    if numbers.dtype.kind in "iuf":
        return numbers
    with suppress(ValueError):
        return numbers.astype(float)
    return np.empty(0)
