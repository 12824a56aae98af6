"""Build a MODFLOW 6 aquifer, and readings from its wells in a true run. Needs flopy and mf6.

    python build.py regular CASE
    python build.py voronoi CASE --seed 3

Nothing here is used by the analysis: see docs/start/groundwater.md.
"""

import argparse
import shutil
import struct
import subprocess
import tempfile
from pathlib import Path

import flopy
import numpy as np
import pandas as pd
from scipy.interpolate import griddata
from scipy.spatial import Voronoi

SIDE, ROWS = 3000.0, 30  # metres, and cells along a side
CELLS = ROWS * ROWS
TOP, BOTTOMS, DEPTHS = 0.0, [-20.0, -40.0], [10.0, 30.0]  # depths are of the layers' middles
START, DAYS, PERIOD = "2030-01-01", 60, 5  # pumps change and wells are read once a period
K, LENGTH = 10.0, 500.0  # the geometric mean in m/day, and the correlation length of ln K in m
PUMPS, RATE = [(850, 2150), (1550, 850), (2250, 1850)], -1500.0  # x and y; m³/day
ERROR = 0.05  # of a reading, in metres
WELLS, WITHHELD = 15, 5


def regular() -> tuple[np.ndarray, dict]:
    """The (cells, 2) centres of square cells, from the north-west, and the keys of DIS."""
    size = SIDE / ROWS
    along = size * (np.arange(ROWS) + 0.5)
    centres = np.stack(np.meshgrid(along, along[::-1]), axis=-1).reshape(-1, 2)
    return centres, {"nrow": ROWS, "ncol": ROWS, "delr": size, "delc": size}


def voronoi() -> tuple[np.ndarray, dict]:
    """The centres of Voronoi cells, and the keys of DISV. Mirror images close them at the edges."""
    centres = np.random.default_rng(0).uniform(0, SIDE, (CELLS, 2))
    for _ in range(3):  # Lloyd's iteration evens out the cells
        mirrors = [centres * (-1, 1), centres * (1, -1)]
        mirrors += [mirrors[0] + (2 * SIDE, 0), mirrors[1] + (0, 2 * SIDE)]
        mesh, seeds = Voronoi(np.vstack([centres, *mirrors])), centres
        regions = [np.array(mesh.regions[n]) for n in mesh.point_region[:CELLS]]
        centres = np.array([mesh.vertices[region].mean(axis=0) for region in regions])
    used, cells = np.unique(np.concatenate(regions)), []
    for number, (centre, region) in enumerate(zip(seeds, regions, strict=True)):
        east, north = (mesh.vertices[region] - centre).T
        clockwise = np.searchsorted(used, region[np.argsort(-np.arctan2(north, east))])
        cells.append([number, *centre, len(region), *clockwise])
    vertices = [[number, *place] for number, place in enumerate(mesh.vertices[used])]
    return seeds, {"ncpl": CELLS, "nvert": len(used), "vertices": vertices, "cell2d": cells}


def write_model(folder: Path, centres: np.ndarray, grid: dict) -> list[tuple[int, ...]]:
    """Two confined layers between two rivers, with three pumps in turn. Returns their cells."""
    mf6, is_regular = flopy.mf6, "nrow" in grid

    def cell(layer: int, number: int) -> tuple[int, ...]:
        return (layer, *divmod(number, ROWS)) if is_regular else (layer, number)

    simulation = mf6.MFSimulation(sim_name="flow", sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(
        simulation,
        time_units="days",
        start_date_time=f"{START}T00:00:00",
        nper=DAYS // PERIOD,
        perioddata=[(PERIOD, PERIOD, 1.0)] * (DAYS // PERIOD),
    )
    mf6.ModflowIms(simulation, outer_dvclose=1e-5, inner_dvclose=1e-6, inner_maximum=200)
    model = mf6.ModflowGwf(simulation, modelname="flow")
    (mf6.ModflowGwfdis if is_regular else mf6.ModflowGwfdisv)(
        model, nlay=2, top=TOP, botm=BOTTOMS, length_units="meters", nogrb=True, **grid
    )
    # The two fields that the analysis changes have files of their own.
    mf6.ModflowGwfic(model, strt={"filename": "start.bin", "binary": True})
    mf6.ModflowGwfnpf(model, k={"filename": "k.txt"}, k33=1.0)
    mf6.ModflowGwfsto(model, ss=1e-4, transient={0: True})
    heads = 20 - 5 * centres[:, 0] / SIDE
    banks = np.flatnonzero(np.abs(centres[:, 0] - SIDE / 2) > SIDE / 2 - SIDE / ROWS)
    mf6.ModflowGwfchd(model, stress_period_data=[(cell(0, n), heads[n]) for n in banks])
    pumps = [cell(1, np.hypot(*(centres - pump).T).argmin()) for pump in PUMPS]
    turns = {n: [(pumps[n % len(pumps)], RATE)] for n in range(DAYS // PERIOD)}
    mf6.ModflowGwfwel(model, stress_period_data=turns)
    mf6.ModflowGwfoc(model, head_filerecord="heads.bin", saverecord=[("HEAD", "ALL")])
    simulation.write_simulation(silent=True)
    header = struct.pack("<2i2d16s3i", 1, 1, 0, 0, b"HEAD".rjust(16), 2 * CELLS, 1, 1)
    (folder / "start.bin").write_bytes(header + np.tile(heads, 2).astype("<f8").tobytes())
    np.savetxt(folder / "k.txt", np.full((2 * ROWS, ROWS), K), "%g")
    return pumps


def write_template(model: Path, folder: Path, pumps: list[tuple[int, ...]]) -> None:
    """The same model, for a launch of {steps} days from day {step}.

    MODFLOW's clock starts at 0 in every launch, so each first day has its own series of rates.
    """

    def write(name: str, **blocks: str) -> None:
        parts = (f"BEGIN {key}\n{text}\nEND {key.split()[0]}\n" for key, text in blocks.items())
        (folder / name).write_text("".join(parts))

    shutil.copytree(model, folder)
    (folder / "rates").mkdir()
    write(
        "flow.tdis", options="TIME_UNITS days", dimensions="NPER 1", perioddata="{steps} {steps} 1"
    )
    names = [f"pump{n}" for n in range(len(pumps))]
    cells = (" ".join(str(index + 1) for index in pump) for pump in pumps)
    write(
        "flow.wel",
        options="TS6 FILEIN rates/{step}.ts",
        dimensions=f"MAXBOUND {len(pumps)}",
        **{"period 1": "\n".join(map(" ".join, zip(cells, names, strict=True)))},
    )
    rates = RATE * np.eye(len(pumps))[np.arange(DAYS + 1) // PERIOD % len(pumps)]
    for first in range(DAYS):
        write(
            f"rates/{first}.ts",
            attributes=f"NAMES {' '.join(names)}\nMETHODS{' stepwise' * len(pumps)}",
            timeseries="\n".join(
                " ".join(map(str, (day, *own))) for day, own in enumerate(rates[first:])
            ),
        )


def true_run(model: Path, centres: np.ndarray, random: np.random.Generator) -> dict:
    """A true `k`, (2, cells), alike in both layers, and its `head`, (days, 2, cells)."""
    waves = random.normal(0, 1 / LENGTH, (2, 2000))  # the spectrum of a Gaussian correlation
    phases = centres @ waves + random.uniform(0, 2 * np.pi, waves.shape[1])
    k = np.tile(K * np.exp(np.sqrt(2 / waves.shape[1]) * np.cos(phases).sum(axis=1)), (2, 1))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(model, Path(scratch, "truth")))
        np.savetxt(folder / "k.txt", k.reshape(-1, ROWS))
        subprocess.run(["mf6"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        with flopy.utils.HeadFile(folder / "heads.bin") as file:
            return {"k": k, "head": file.get_alldata().reshape(DAYS, 2, CELLS)}


def readings(centres: np.ndarray, head: np.ndarray, random: np.random.Generator) -> pd.DataFrame:
    """Noisy heads at the end of each period, from wells that are scattered over the map."""
    rows = []
    for well in range(WELLS + WITHHELD):
        place, layer = random.uniform(0.07 * SIDE, 0.93 * SIDE, 2).round(), well % 2
        levels = griddata(centres, head[:, layer].T, place[None])[0]
        for day in range(PERIOD, DAYS + 1, PERIOD):
            level = round(levels[day - 1] + random.normal(0, ERROR), 3)
            date = np.datetime64(START) + day
            rows.append((f"W{well + 1:02}", *place, DEPTHS[layer], date, level, well >= WELLS))
    return pd.DataFrame(rows, columns=["well", "x", "y", "depth", "date", "head", "withheld"])


def build(grid: str, case: Path, seed: int) -> None:
    """Fill the new folder `case` with all that the two configurations name."""
    centres, keys = regular() if grid == "regular" else voronoi()
    case.mkdir(parents=True)
    pumps = write_model(case / "model", centres, keys)
    write_template(case / "model", case / "template", pumps)
    pd.DataFrame(centres, columns=["x", "y"]).to_csv(case / "cells.csv", index=False)
    pd.DataFrame({"depth": DEPTHS}).to_csv(case / "layers.csv", index=False)
    random = np.random.default_rng(seed)
    truth = true_run(case / "model", centres, random)
    np.savez(case / "truth.npz", **truth)
    readings(centres, truth["head"], random).to_csv(case / "wells.csv", index=False)
    for configuration in Path(__file__).parent.glob("*.toml"):
        shutil.copy(configuration, case)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("grid", choices=["regular", "voronoi"])
    parser.add_argument("case", type=Path, help="the folder to make")
    parser.add_argument("--seed", type=int, default=0, help="of the true aquifer and the wells")
    arguments = parser.parse_args()
    if not shutil.which("mf6"):
        parser.error("mf6 is not on PATH. Install conda-forge's modflow6.")
    if arguments.case.exists():
        parser.error(f"{arguments.case} exists. Name a new folder.")
    build(arguments.grid, arguments.case, arguments.seed)
