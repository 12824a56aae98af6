"""Whole runs, output included, beside the least that their arithmetic could take.

    python benchmarks/whole_runs.py small    a 40-value window, over a plain NumPy loop
    python benchmarks/whole_runs.py large    a 10⁶-value window, over its bare matrix products
    python benchmarks/whole_runs.py ranks    two ranks over one, on that case and `lorenz96-large`

Rounds take turns between the two sides of each ratio, and the median is given.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from common import best, machine, prepare

SMALL = {"ensemble.size": 30, "ensemble.inflation": 1.03}
LARGE = {
    "model.size": 1_000_000,
    "ensemble.size": 64,
    "localization.radius": "none",
    "twin.stride": 10,
    "output.checkpoint_every": 0,
    "window.count": 20,
}


def launch(case: str, keys: dict, folder: str, ranks: int = 1) -> subprocess.Popen:
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] * (ranks > 1)
    words = [*launcher, sys.executable, "-m", "hpc_e4dvar", "run", case, "-o", folder]
    for key, value in keys.items():
        words += ["--set", f"{key}={value}"]
    return subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def runs(case: str, keys: dict, ranks: int = 1, copies: int = 1) -> dict:
    """The slowest one's summary, of so many `copies` of a run that go on at once."""
    with tempfile.TemporaryDirectory() as scratch:
        folders = [f"{scratch}/{copy}" for copy in range(copies)]
        for process in [launch(case, keys, folder, ranks) for folder in folders]:
            said = process.communicate()[1]
            if process.returncode:
                sys.exit(f"{case} ended with {process.returncode}:\n{said}")
        summaries = [json.loads(Path(folder, "summary.json").read_text()) for folder in folders]
    return max(summaries, key=a_window)


def a_window(summary: dict, *left_out: str) -> float:
    seconds = summary["seconds"]
    return (seconds["total"] - sum(seconds[n] for n in ("setup", *left_out))) / summary["windows"]


def phases(summary: dict) -> str:
    seconds = {n: s for n, s in summary["seconds"].items() if n not in ("setup", "total")}
    shown = {n: s for n, s in seconds.items() if s > 0.01 * sum(seconds.values())}
    return ", ".join(f"{n} {1e3 * s / summary['windows']:.3g}" for n, s in shown.items()) + " ms"


def plain_loop(cycles: int, rotate: bool) -> float:
    """Seconds a cycle for a twin experiment with the ETKF, which checks and keeps nothing."""
    import numpy as np

    members, rho, dt = SMALL["ensemble.size"], SMALL["ensemble.inflation"], 0.05
    random, ring = np.random.default_rng(0), np.arange(-2, 41) % 40

    def slope(x: np.ndarray) -> np.ndarray:
        wide = x.take(ring, axis=1)
        return (wide[:, 3:] - wide[:, :-3]) * wide[:, 1:-2] - x + 8.0

    def step(x: np.ndarray) -> np.ndarray:
        k1 = slope(x)
        k2 = slope(x + dt / 2 * k1)
        k3 = slope(x + dt / 2 * k2)
        return x + dt / 6 * (k1 + 2 * (k2 + k3) + slope(x + dt * k3))

    x = random.uniform(-4, 8, (1, 40))
    for _ in range(500):
        x = step(x)
    x = np.vstack([x + 0.1 * random.standard_normal((members, 40)), x])  # the truth is last
    axes = np.linalg.qr(np.ones((members, 1)), "complete")[0][:, 1:]
    start = time.perf_counter()
    for _ in range(cycles):
        x = step(x)
        centre = x[:-1].mean(axis=0)
        departures = x[:-1] - centre
        innovation = x[-1] + random.standard_normal(40) - centre
        values, vectors = np.linalg.eigh(departures @ departures.T)
        values += (members - 1) / rho
        weights = vectors @ (vectors.T @ (departures @ innovation) / values)
        change = vectors * np.sqrt((members - 1) / values) @ vectors.T
        if rotate:
            q, r = np.linalg.qr(random.standard_normal((members - 1, members - 1)))
            change = axes @ (q * np.sign(r.diagonal())) @ axes.T @ change
        x[:-1] = centre + (weights + change) @ departures
    seconds = time.perf_counter() - start
    assert np.std(x[:-1].mean(axis=0) - x[-1]) < 0.5, "the plain filter lost the truth"
    return seconds / cycles


def small(rounds: int) -> None:
    for rotate in (True, False):
        keys, ratios = SMALL | {"ensemble.rotate": str(rotate).lower()}, []
        for _ in range(rounds):
            summary = runs("lorenz96-standard", keys)
            ours, plain = a_window(summary), plain_loop(summary["windows"], rotate)
            ratios.append(ours / plain)
            print(f"  {1e3 * ours:.3f} ms against {1e3 * plain:.3f} ms: {phases(summary)}")
        print(f"rotate = {rotate}: a window takes {median(ratios):.2f} times the plain loop's")


def bare_products() -> float:
    """Two of A @ A.T, for the window's two snapshots, and one W @ A."""
    import numpy as np

    random, members = np.random.default_rng(0), LARGE["ensemble.size"]
    a, w = random.random((members, LARGE["model.size"])), random.random((members, members))
    out = np.zeros_like(a)
    return 2 * best(lambda: a @ a.T, 3) + best(lambda: np.matmul(w, a, out=out), 3)


def large(rounds: int) -> None:
    ratios = []
    for _ in range(rounds):
        summary = runs("lorenz96-large", LARGE)
        ours, floor = a_window(summary, "forecast", "perturbation"), bare_products()
        ratios.append(ours / floor)
        print(f"  {ours:.3f} s against {floor:.3f} s: {phases(summary)}")
    print(f"less the model and perturbations, a window takes {median(ratios):.2f} times the floor")


def ranks(rounds: int) -> None:
    whole = {"parallel.ranks_per_member": 1}
    for title, keys in (("global", LARGE), ("localised", {"window.count": 8})):
        gains: dict[str, list[float]] = {}
        for _ in range(rounds):
            spanned, one = runs("lorenz96-large", keys, 2), runs("lorenz96-large", keys)
            others = {
                "two ranks": spanned,
                "two ranks with whole members": runs("lorenz96-large", keys | whole, 2),
                "two processes that exchange nothing": runs("lorenz96-large", keys, copies=2),
            }
            for name, summary in ({"one rank": one} | others).items():
                print(f"  {name}: {a_window(summary):.3f} s: {phases(summary)}")
                work = 2 if summary["ranks"] == 1 else 1
                gains.setdefault(name, []).append(work * a_window(one) / a_window(summary))
            alone, total = spanned["seconds_rank_0_alone"], 2 * spanned["seconds"]["total"]
            later = sum(alone.values()) - alone["setup"]
            print(
                f"  rank 0 alone: {alone['setup'] / total:.2%} in set-up, then {later / total:.2%}"
            )
        for name in others:
            print(f"{title}: {name} are {median(gains[name]):.2f} times as fast as one")


def main() -> None:
    parts = {part.__name__: part for part in (small, large, ranks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    prepare()
    print(machine())
    runs("lorenz96-large", {"model.size": 1000, "window.count": 1})  # compiles the kernels
    parts[arguments.part](arguments.rounds)


if __name__ == "__main__":
    main()
