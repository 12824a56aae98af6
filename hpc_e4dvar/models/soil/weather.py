"""From a station's hourly weather to the water that reaches and leaves the soil."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.observations.uscrn import StationRecord

HOUR = np.timedelta64(1, "h")
MELT_MM_PER_DEGREE_HOUR = 3.0 / 24


@dataclass(frozen=True)
class Forcing:
    """Rain with snowmelt, and potential evapotranspiration: m/s in each hour after `start`."""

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


def rain_and_melt(precipitation: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """The mm that reach the soil each hour, when what falls below 0 °C lies until it melts."""
    snowfall = np.where(temperature < 0, precipitation, 0.0)
    balance = np.cumsum(snowfall - MELT_MM_PER_DEGREE_HOUR * np.maximum(temperature, 0))
    # Subtracting the running minimum discards the melting that found no snow.
    pack = balance - np.minimum.accumulate(np.minimum(balance, 0))
    melt = np.where(temperature > 0, -np.diff(pack, prepend=0.0), 0.0)
    return precipitation - snowfall + melt


def station_forcing(record: StationRecord) -> Forcing:
    """The forcing for every hour that `record` spans, with its gaps filled and described."""
    hour = (record.time - record.time[0]) // HOUR
    hours = int(hour[-1]) + 1
    notes = []
    if hours > len(hour):
        notes.append(f"The station file has no row for {hours - len(hour):,} of {hours:,} hours.")

    def filled(name: str, values: np.ndarray, *, interpolate: bool) -> np.ndarray:
        series = np.full(hours, np.nan)
        series[hour] = values
        gaps = np.isnan(series)
        if gaps.all():
            raise InputError(
                f"{record.source}: every {name} value is missing or flagged, and the soil model "
                "cannot run without it. Choose another station or year."
            )
        if gaps.any():
            how = "interpolated from the same hour of other days" if interpolate else "taken as 0"
            notes.append(
                f"{name.capitalize()} is missing or flagged in {gaps.sum():,} of {hours:,} hours "
                f"(longest gap {_longest_run(gaps):,} h), and was {how}."
            )
        return _across_days(series) if interpolate else np.nan_to_num(series)

    precipitation = filled("precipitation", record.precipitation, interpolate=False)
    temperature = filled("air temperature", record.air_temperature, interpolate=True)
    radiation = filled("solar radiation", record.radiation, interpolate=True)
    rain = rain_and_melt(precipitation, temperature) / 1000 / 3600
    return Forcing(record.time[0] - HOUR, rain, makkink(temperature, radiation), notes)


def _across_days(series: np.ndarray) -> np.ndarray:
    """Fill gaps so as to keep the daily cycle; an hour that no day has takes its neighbours'."""
    for part in [*(series[hour::24] for hour in range(24)), series]:
        gaps = np.isnan(part)
        if gaps.any() and not gaps.all():
            part[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), part[~gaps])
    return series


def _longest_run(flags: np.ndarray) -> int:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max())
