"""From a station's weather to the water that reaches and leaves the soil."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.uscrn import StationRecord

HOUR = np.timedelta64(1, "h")
MELT_MM_PER_DEGREE_HOUR = 3.0 / 24
#: A longer gap is filled from other years, since a straight line would miss the seasons.
LONG_GAP_DAYS = 30


@dataclass(frozen=True)
class Forcing:
    """Rain with snowmelt, and potential evapotranspiration: m/s in each period after `start`."""

    start: np.datetime64
    rain: np.ndarray
    demand: np.ndarray
    notes: list[str]


def makkink(temperature: ArrayLike, radiation: ArrayLike) -> np.ndarray:
    """Potential evapotranspiration, m/s, from air temperature, °C, and solar radiation, W/m².

    E = 0.65·Δ/(Δ+γ)·R/(λρ), with the psychrometric constant γ at sea level.
    """
    celsius = np.asarray(temperature, dtype=float)
    saturation_hpa = 6.108 * np.exp(17.27 * celsius / (celsius + 237.3))
    slope = 17.27 * 237.3 * saturation_hpa / (celsius + 237.3) ** 2
    latent_heat = 2.501e6 - 2361 * celsius
    psychrometric = 1013 * 1013.25 / (0.622 * latent_heat)
    return 0.65 * slope / (slope + psychrometric) * np.maximum(radiation, 0) / (latent_heat * 1000)


def rain_and_melt(
    precipitation: np.ndarray, temperature: np.ndarray, hours: float = 1.0
) -> np.ndarray:
    """The mm that reach the soil in each period of `hours`, when snow lies until it melts."""
    snowfall = np.where(temperature < 0, precipitation, 0.0)
    balance = np.cumsum(snowfall - MELT_MM_PER_DEGREE_HOUR * hours * np.maximum(temperature, 0))
    # Subtracting the running minimum discards the melting that found no snow.
    pack = balance - np.minimum.accumulate(np.minimum(balance, 0))
    melt = np.where(temperature > 0, -np.diff(pack, prepend=0.0), 0.0)
    return precipitation - snowfall + melt


class Periods:
    """Consecutive periods of `seconds` after `start`, of which those in `number` have a row."""

    def __init__(self, source: str, start: np.datetime64, seconds: int, number: np.ndarray) -> None:
        self._source, self._start, self._seconds, self._number = source, start, seconds, number
        self._count, self._per_day = int(number.max()) + 1, 86_400 // seconds
        noun = {3600: "hours", 86_400: "days"}.get(seconds, "periods")
        self._of_all = f"of {self._count:,} {noun}"

    def forcing(
        self, precipitation: np.ndarray, temperature: np.ndarray, radiation: np.ndarray
    ) -> Forcing:
        """The forcing from each row's mm, °C and W/m², with its gaps filled and described."""
        notes = []
        if absent := self._count - len(self._number):
            notes.append(f"The station file has no row for {absent:,} {self._of_all}.")
        precipitation = self._filled("precipitation", precipitation, notes, interpolate=False)
        temperature = self._filled("air temperature", temperature, notes, interpolate=True)
        radiation = self._filled("solar radiation", radiation, notes, interpolate=True)
        rain = rain_and_melt(precipitation, temperature, self._seconds / 3600)
        demand = makkink(temperature, radiation)
        return Forcing(self._start, rain / 1000 / self._seconds, demand, notes)

    def _filled(
        self, name: str, values: np.ndarray, notes: list[str], *, interpolate: bool
    ) -> np.ndarray:
        series = np.full(self._count, np.nan)
        series[self._number] = values
        gaps = np.isnan(series)
        if gaps.all():
            raise InputError(
                f"{self._source}: every {name} value is missing or flagged, and the soil model "
                "cannot run without it. Choose another station or year."
            )
        if not gaps.any():
            return series
        edges = np.flatnonzero(np.diff(gaps, prepend=False, append=False))
        lengths, how = edges[1::2] - edges[::2], "taken as 0"
        if interpolate:
            how = "interpolated from " + "the same hour of " * (self._per_day > 1) + "other days"
            long = np.flatnonzero(gaps)[np.repeat(lengths > LONG_GAP_DAYS * self._per_day, lengths)]
            if _across_years(series, long, self._per_day):
                how += f", or in gaps of over {LONG_GAP_DAYS} days taken from other years"
            _across_days(series, self._per_day)
        hours = lengths.max() * self._seconds / 3600
        longest = f"{hours:,.6g} h" if self._per_day > 1 else f"{lengths.max():,} d"
        notes.append(
            f"{name.capitalize()} is missing or flagged in {gaps.sum():,} {self._of_all} "
            f"(longest gap {longest}), and was {how}."
        )
        return np.nan_to_num(series)


def implausible(
    seconds: int, precipitation: np.ndarray, temperature: np.ndarray, radiation: np.ndarray
) -> list[str]:
    """Warnings where rows of `seconds`, in mm, °C and W/m², are implausible as a whole."""
    rain, air, sun = (own[~np.isnan(own)] for own in (precipitation, temperature, radiation))
    per_day, doubts = 86_400 / seconds, []
    if len(sun) >= per_day and len(air):
        # No day on Earth brings 50 MJ/m², and only a cold season stays under 50 W/m².
        if sun.max() < 50 and (air.mean() > 10 or len(sun) > 180 * per_day):
            doubts.append(("radiation", f"never exceeds {sun.max():.3g} W/m2", "MJ/m2"))
        elif sun.mean() > 450 and len(sun) >= 3 * per_day:
            doubts.append(("radiation", f"averages {sun.mean():.0f} W/m2 day and night", "langley"))
    if len(air) >= 3 * per_day and air.mean() > 42:
        doubts.append(("temperature", f"averages {air.mean():.0f} degC", "degF"))
    if len(rain) >= 10 * per_day and (daily := rain.mean() * per_day) > 60:
        doubts.append(("precipitation", f"averages {daily:.0f} mm a day", "0.1 mm"))
    wet = np.bincount((np.arange(len(rain)) // per_day).astype(int), rain)
    if np.count_nonzero(wet) >= 10 and wet.max() < (3 if np.count_nonzero(wet) >= 40 else 0.3):
        fact = f"falls on {np.count_nonzero(wet):,} days and never exceeds {wet.max():.3g} mm"
        doubts.append(("precipitation", fact, "in" if wet.max() >= 0.3 else "m"))
    return [
        f"The forcing's {name} {fact}, which is implausible. If the file has other units, such "
        f'as "{units}", set model.units.{name}.'
        for name, fact, units in doubts
    ]


def station_forcing(record: StationRecord) -> Forcing:
    """The forcing for every hour that `record` spans."""
    hour = (record.time - record.time[0]) // HOUR
    periods = Periods(record.source, record.time[0] - HOUR, 3600, hour)
    return periods.forcing(record.precipitation, record.air_temperature, record.radiation)


def _across_years(series: np.ndarray, wanted: np.ndarray, per_day: int) -> bool:
    """Fill `wanted` with the mean at that time of other years. Returns whether any had one."""
    day, part = np.divmod(np.arange(len(series)), per_day)
    season, known = (day % 365.25).astype(int) * per_day + part, ~np.isnan(series)
    counts = np.bincount(season, known)
    wanted = wanted[counts[season[wanted]] > 0]
    sums = np.bincount(season, np.nan_to_num(series))
    series[wanted] = sums[season[wanted]] / counts[season[wanted]]
    return bool(len(wanted))


def _across_days(series: np.ndarray, per_day: int) -> None:
    """Fill gaps so as to keep the daily cycle; an hour that no day has takes its neighbours'."""
    for part in [*(series[first::per_day] for first in range(per_day)), series]:
        gaps = np.isnan(part)
        if gaps.any() and not gaps.all():
            part[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), part[~gaps])
