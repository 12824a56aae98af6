"""The soil column at a station of the US Climate Reference Network."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.formats.uscrn import ARCHIVE, SENSOR_DEPTHS, read_station
from hpc_e4dvar.models.soil.columns import VAPOUR, VARIABLE, Columns
from hpc_e4dvar.models.soil.layers import DEPTHS, DRIEST, STEP_SECONDS
from hpc_e4dvar.models.soil.textures import find_texture
from hpc_e4dvar.models.soil.weather import station_forcing

STEPS_PER_HOUR = round(3600 / STEP_SECONDS)


class SoilStation(Columns):
    """A freely draining column, forced and observed by the USCRN hourly02 file `station`.

    `assimilate` and `withhold` are sensor depths in m; by default every depth that is not
    assimilated is withheld. `error` is the standard deviation of a reading, in m³/m³. Withheld
    readings have no influence on the model.
    """

    def __init__(
        self,
        station: Path | None = None,
        *,
        texture: str = "loam",
        assimilate: Sequence[float] = (0.05, 0.2, 1.0),
        withhold: Sequence[float] | None = None,
        error: float = 0.02,
    ) -> None:
        if station is None or Path(station) == Path():
            raise InputError(
                "model.station: this model needs a station's hourly file. Download one, such as "
                f"2025/CRNH0203-2025-NV_Mercury_3_SSW.txt, from {ARCHIVE} "
                "and add --set model.station=FILE."
            )
        if not 0 < error < 1:
            raise InputError(
                f"model.error: {error} is out of range. Give the standard deviation of a reading "
                "in m3/m3, above 0 and below 1, such as 0.02."
            )
        soil = find_texture(texture)
        assimilated, withheld = _sensor_roles(assimilate, withhold)

        self._record = read_station(Path(station))
        self._error = error
        self._frozen = self._record.soil_temperature <= 0
        self._readings = np.where(self._frozen, np.nan, self._record.soil_moisture)
        self.notes = list(self._record.notes)
        self._assimilated, self._withheld = self._working_sensors(assimilated, withheld)

        self._forcing = station_forcing(self._record)
        self.notes += self._forcing.notes
        self.start_time = self._forcing.start.astype(datetime).replace(tzinfo=UTC)
        self.last_step = STEPS_PER_HOUR * len(self._forcing.rain)

        self._porosity = self._porosity_for_readings(soil.porosity, texture)
        super().__init__(replace(soil, porosity=self._porosity), drains=True, vapour=VAPOUR)

    def initial_state(self) -> np.ndarray:
        """The first reading at each assimilated depth, interpolated to the layers, (10,)."""
        readings = self._readings[:, self._assimilated]
        first = [sensor[~np.isnan(sensor)][0] for sensor in readings.T]
        profile = np.interp(DEPTHS, SENSOR_DEPTHS[self._assimilated], first)
        return np.clip(profile, DRIEST, self._porosity)

    def forcing(self, step: int) -> tuple[np.ndarray, float]:
        """Rain with snowmelt, (1,), and potential evapotranspiration, in m/s."""
        if not 0 <= step < self.last_step:
            raise InputError(
                f"{self._record.source}: the forcing covers steps 0 to {self.last_step}, so the "
                f"model cannot advance from step {step}. Run fewer windows, or append the "
                "station's next year to the file."
            )
        hour = step // STEPS_PER_HOUR
        return self._forcing.rain[hour : hour + 1], self._forcing.demand[hour]

    def own_observations(self) -> dict[str, object]:
        """Every row's soil moisture at the assimilated and withheld depths."""
        record = self._record
        used = self._assimilated | self._withheld
        value = record.soil_moisture[:, used]
        fate = np.select(
            [np.isnan(value), self._frozen[:, used], self._withheld[used]],
            [Fate.MISSING_VALUE, Fate.FROZEN_SOIL, Fate.WITHHELD],
            Fate.ASSIMILATED,
        )
        hours, sensors = value.shape
        return {
            "source": record.source,
            "line": np.repeat(record.line, sensors),
            "value": value.ravel(),
            "error": np.full(value.size, self._error),
            "fate": fate.astype(np.int8).ravel(),
            "time": np.repeat(record.time, sensors),
            "variable": np.full(value.size, VARIABLE),
            "coords": {"depth": np.tile(SENSOR_DEPTHS[used], hours)},
        }

    def _working_sensors(
        self, assimilated: np.ndarray, withheld: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Narrow the two masks to the sensors with readings, keeping one to assimilate."""
        working = ~np.isnan(self._readings).all(axis=0)
        if not working.any():
            cause = (
                "has no soil moisture at any depth"
                if np.isnan(self._record.soil_moisture).all()
                else "has soil moisture only for frozen soil"
            )
            raise InputError(
                f"{self._record.source}: the file {cause}, so there is nothing to assimilate. "
                f"Choose a station and year with readings in columns 29 to 33, from {ARCHIVE}"
            )
        if (absent := (assimilated | withheld) & ~working).any():
            self.notes.append(f"The station has no usable soil moisture at {_listed(absent)}.")
        assimilated = assimilated & working
        if not assimilated.any():
            assimilated[np.argmax(working)] = True
            self.notes.append(
                "No depth in model.assimilate has readings, so the shallowest that has, "
                f"{_listed(assimilated)}, is assimilated instead."
            )
        return assimilated, withheld & working & ~assimilated

    def _porosity_for_readings(self, porosity: float, texture: str) -> float:
        """Raise `porosity` so that the model can reach the readings, bar a few spikes."""
        wettest = np.nanquantile(self._readings[:, self._assimilated], 0.999, axis=0).max()
        if wettest <= porosity:
            return porosity
        raised = min(1.0, math.ceil(100 * wettest) / 100)
        self.notes.append(
            f"Assimilated readings reach {wettest:.3f} m3/m3, more than {texture} can hold, so its "
            f"porosity was raised from {porosity} to {raised}. Try another model.texture."
        )
        return raised


def _sensor_roles(
    assimilate: Sequence[float], withhold: Sequence[float] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Masks over the sensors: those to assimilate, and those to withhold."""
    assimilated = _sensors_at("assimilate", assimilate)
    withheld = ~assimilated if withhold is None else _sensors_at("withhold", withhold)
    if not assimilated.any():
        raise InputError("model.assimilate: the list is empty. Give a depth, such as [0.05].")
    if (both := assimilated & withheld).any():
        raise InputError(
            f"model.withhold: model.assimilate also has {_listed(both)}. "
            "Keep each depth in only one of them."
        )
    return assimilated, withheld


def _sensors_at(key: str, depths: Sequence[float]) -> np.ndarray:
    chosen = np.zeros(len(SENSOR_DEPTHS), dtype=bool)
    for depth in depths:
        match = np.isclose(SENSOR_DEPTHS, depth)
        if not match.any():
            raise InputError(
                f"model.{key}: there is no sensor at {depth:g} m. "
                f"Choose depths in metres from {SENSOR_DEPTHS.tolist()}."
            )
        chosen |= match
    return chosen


def _listed(sensors: np.ndarray) -> str:
    return ", ".join(f"{depth:g}" for depth in SENSOR_DEPTHS[sensors]) + " m"
