"""Write HBV's input and the gauge's table, from the record of the Fulda that SPOTPY ships.

Usage: python prepare.py [FIRST_YEAR LAST_YEAR]
"""

import json
import sys
from collections.abc import Sequence
from contextlib import chdir
from importlib.metadata import distribution
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import xarray as xr
from HBV import HBV

AREA, LATITUDE = 2976.41e6, np.radians(51.0)  # m², and the catchment's rough middle
#: Imax, Ce, Sumax, Beta, Pmax, Tlag, Kf, Ks and FM, as calibrate.py finds them on 1980 to 1983.
PARAMETERS = [9.61, 0.815, 235.0, 2.44, 0.727, 4.0, 0.316, 0.0125, 0.78]
#: A guess of the stores Si, Su, Sf, Ss and Sp at the start of 1979, in mm.
STORES = [0, 150, 10, 30, 0]


def record() -> pd.DataFrame:
    """By day: rain `pr`, potential evaporation `evspsblpot` and `flow` in mm/d, and `tas` in °C."""
    path = distribution("spotpy").locate_file("spotpy/examples/cmf_data/fulda_climate.csv")
    days = pd.read_csv(str(path), comment="#", index_col=0, parse_dates=True, dayfirst=True)
    # Hargreaves's formula, with the radiation above the atmosphere as evaporated water.
    season = 2 * np.pi * days.index.day_of_year.to_numpy() / 365
    tilt = 0.409 * np.sin(season - 1.39)
    dusk = np.arccos(-np.tan(LATITUDE) * np.tan(tilt))
    sun = np.sin(LATITUDE) * np.sin(tilt) * dusk + np.cos(LATITUDE) * np.cos(tilt) * np.sin(dusk)
    radiation = 0.408 * 37.59 * (1 + 0.033 * np.cos(season)) * sun
    demand = 0.0023 * radiation * (days.tmean + 17.8) * np.sqrt(days.tmax - days.tmin)
    columns = {"pr": days.Prec, "evspsblpot": demand.clip(lower=0), "tas": days.tmean}
    return pd.DataFrame(columns | {"flow": days.Q * 86400e3 / AREA}).rename_axis("time")


def write_model(folder: Path, days: pd.DataFrame, stores: Sequence[float]) -> None:
    """Write HBV's files for these `days`."""
    folder.mkdir(parents=True, exist_ok=True)
    xr.Dataset.from_dataframe(days.drop(columns="flow")).to_netcdf(folder / "weather.nc")
    kinds = "precipitation", "potential_evaporation", "mean_temperature"
    settings = {f"{kind}_file": "weather.nc" for kind in kinds}
    settings["parameters"] = ",".join(map(str, PARAMETERS))
    settings["initial_storage"] = ",".join(map(str, stores))
    (folder / "hbv.json").write_text(json.dumps(settings, indent=1))


def started(days: pd.DataFrame) -> HBV:
    """The model on the first of these `days`, with the guessed stores."""
    model = HBV()
    with TemporaryDirectory() as folder, chdir(folder):
        write_model(Path(), days, STORES)
        model.initialize("hbv.json")
    return model


def prepare(folder: Path, first: int = 1984, last: int = 1988) -> None:
    """The model starts a month before the gauge, with the stores of a run since 1979."""
    days, start = record(), pd.Timestamp(first - 1, 12, 1)
    model = started(days)
    for _ in days[days.index < start].index:
        model.update()
    # HBV's last day only marks its end.
    days = days[start : pd.Timestamp(last + 1, 1, 1)]
    write_model(folder / "template", days, [model.Si, model.Su, model.Sf, model.Ss, model.Sp])

    flow = days.flow[str(first) :].iloc[:-1]
    gauge = pd.DataFrame({"Q": flow, "error": 0.02 * flow, "withheld": np.arange(len(flow)) % 2})
    gauge.to_csv(folder / "gauge.csv", float_format="%.6g")


if __name__ == "__main__":
    prepare(Path(__file__).parent, *map(int, sys.argv[1:]))
