"""Draw mercury.png from a run of soil-station on the Mercury 2025 file.

python docs/images/mercury.py DIR
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from PIL import Image

from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.report.drawing import COLOURS, NAMES, legend, panels, styled

SENSORS_CM = (5, 10, 20, 50, 100)


def main(folder: Path, target: Path) -> None:
    table = xr.load_dataset(folder / "observations.nc").drop_dims("sources").to_dataframe()
    table = table[(table.fate <= Fate.WITHHELD) & (table.window >= 0)]
    sensors = dict(zip(SENSORS_CM, table.groupby(table["index"]), strict=True))
    with styled():
        title = "Soil moisture at Mercury, Nevada, 2025 (observations: NOAA USCRN)"
        figure, rows = panels(title, 3, height=1.5, sharex=True)
        for axes, depth in zip(rows, (5, 10, 50), strict=True):
            own = sensors[depth][1].set_index("time")
            fate = Fate(own.fate.iloc[0]).name.lower()
            means = own.resample("6h").mean()
            axes.plot(means.value, ".", ms=2.5, color=COLOURS[fate], label=f"{fate} observations")
            scores = []
            for name in ("free", "analysis"):
                label = NAMES.get(name, name)
                axes.plot(means[name], color=COLOURS[name], label=label)
                misses = (own[name] - own.value)[own.window >= 30]
                scores.append(f"{label} {np.sqrt(np.mean(misses**2)):.3f}")
            axes.set(title=f"{depth} cm, {fate}. RMSE: {', '.join(scores)}", ylabel="m³/m³")
        legend(figure)
        figure.savefig(target, dpi=100)
    Image.open(target).convert("RGB").quantize(128).save(target, optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(__file__).with_suffix(".png"))
