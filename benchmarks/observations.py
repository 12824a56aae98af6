"""Time reading a table of observations and placing it on a grid, against a bare pandas read.

python benchmarks/observations.py 100000 1000000 --form coordinates
"""

import argparse
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from hpc_e4dvar.config.sources import Sources
from hpc_e4dvar.formats.readers import read_sources
from hpc_e4dvar.formats.table import Fate
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis, Clock, Variable
from hpc_e4dvar.observations.locate import locate

FORMS = ("index", "coordinates", "european")
CLOCK = Clock(np.datetime64("2024-01-01"), 3600.0)
SECONDS = 30 * 86400
AXES = (
    Axis("latitude", np.linspace(90, -90, 721), kind="latitude"),
    Axis("longitude", np.arange(1440) / 4, kind="longitude"),
)
GRID = Grid([Variable("temperature", AXES, "K"), Variable("pressure", AXES, "hPa")])
_CHUNK = 250_000


def write(path: Path, count: int, form: str) -> dict[str, str]:
    """Write `count` observations in no order, and return the keywords for pandas to read them."""
    options = {"sep": ";", "decimal": ","} if form == "european" else {}
    random = np.random.default_rng(0)
    for start in range(0, count, _CHUNK):
        size = min(_CHUNK, count - start)
        seconds = random.integers(SECONDS, size=size)
        if form == "index":
            place = {"step": seconds // 3600, "index": random.integers(GRID.size, size=size)}
        else:
            times = (CLOCK.start + seconds.astype("timedelta64[s]")).astype(str).tolist()
            if form == "european":
                times = [f"{t[8:10]}.{t[5:7]}.{t[:4]} {t[11:]}" for t in times]
            place = {
                "time": times,
                "variable": random.choice(list(GRID.variables), size),
                "lat": random.uniform(-90, 90, size).round(4),
                "lon": random.uniform(-180, 180, size).round(4),
            }
        frame = pd.DataFrame({**place, "value": random.normal(280, 9, size).round(3), "error": 0.5})
        frame.to_csv(path, mode="a", header=not start, index=False, **options)
    return options


def seconds_for(work: Callable[[], object], repeats: int) -> float:
    """The least processor time that `work` takes."""
    taken = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        taken.append(time.process_time() - start)
    return min(taken)


def measure(count: int, form: str, repeats: int) -> str:
    """One line of results."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "observations.csv")
        options = write(path, count, form)

        def load() -> None:
            located = locate(read_sources(Sources(files=[path]), GRID), GRID, CLOCK)
            fates = np.bincount(located.fate, minlength=len(Fate))
            if fates[Fate.ASSIMILATED] + fates[Fate.DUPLICATE] != count:
                raise SystemExit("some observations were not placed")

        bare = seconds_for(lambda: pd.read_csv(path, **options), repeats)
        full = seconds_for(load, repeats)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"{form:<12}{count:>12,}{bare:>10.2f}{full:>10.2f}{full / bare:>7.1f}"
        f"{1e6 * full / count:>9.2f}{peak:>13,.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("counts", nargs="*", type=int, default=[100_000, 1_000_000])
    parser.add_argument("--form", choices=FORMS, action="append", help="default: all")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print("form        observations  pandas s   ours s   ratio  µs each      peak MiB")
    for form in arguments.form or FORMS:
        for count in arguments.counts:
            print(measure(count, form, arguments.repeats), flush=True)


if __name__ == "__main__":
    main()
