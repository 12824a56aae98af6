"""Placing observations on curvilinear and unstructured grids, against a search by cKDTree.

    python benchmarks/grids.py [points]

There are as many observations as points, at random places. Placing starts from longitudes and
latitudes and ends with the stencil. The tree is built on the points' unit vectors, and finds each
observation's nearest. Times are the least CPU time of a few tries.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from hpc_e4dvar import Axis, Variable
from hpc_e4dvar.grid.correlation import Correlation
from hpc_e4dvar.grid.state import Grid

KINDS = ("curvilinear", "mesh", "list")


def bent(i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitudes and latitudes of the unit square, which is bent across the date line."""
    return 150 + 70 * i + 10 * np.sin(3 * j), -20 + 60 * j + 8 * np.sin(4 * i)


def make(kind: str, size: int, random: np.random.Generator) -> Variable:
    """About `size` points. Those of a mesh or a list are jittered, and in random order."""
    side = round(size**0.5)
    i, j = np.meshgrid(*[np.linspace(0, 1, side)] * 2)
    if kind == "curvilinear":
        lon, lat = bent(i, j)
        axes = [Axis(name, np.arange(side)) for name in "ji"]
        return Variable("v", axes, longitude=lon, latitude=lat)
    order = random.permutation(side**2)
    lon, lat = bent(*(a.ravel()[order] + random.uniform(-0.2, 0.2, a.size) / side for a in (i, j)))
    k = np.argsort(order).reshape(side, side)
    halves = [(k[:-1, :-1], corner, k[1:, 1:]) for corner in (k[1:, :-1], k[:-1, 1:])]
    cells = np.moveaxis(halves, 1, -1).reshape(-1, 3) if kind == "mesh" else None
    return Variable("v", [Axis("n", np.arange(side**2))], longitude=lon, latitude=lat, cells=cells)


def vectors(longitude: object, latitude: object) -> np.ndarray:
    """(points, 3) unit vectors."""
    lon, lat = (np.radians(np.asarray(own, float)).ravel() for own in (longitude, latitude))
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def place(variable: Variable, places: tuple[np.ndarray, np.ndarray]) -> None:
    """Find every observation's stencil, from nothing."""
    stencil = Grid([variable]).geometries["v"].stencil(places, len(places[0]), 0)
    assert (stencil.index >= 0).all()


def search(points: np.ndarray, places: np.ndarray) -> None:
    """Find every observation's nearest point, from nothing."""
    cKDTree(points).query(places)


def seconds(work: Callable[[], object], tries: int = 2) -> float:
    """The least CPU time of `work`."""
    times = []
    for _ in range(tries):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def main(size: int) -> None:
    """Print each kind's ratios, and then the cost of a correlated field."""
    random = np.random.default_rng(0)
    print(f"{'grid':12} {'placing':>9} {'cKDTree':>9} {'ratio':>6} {'for 10 times the size':>22}")
    for kind in KINDS:
        times = []
        for count in (size // 10, size):
            variable, places = (
                make(kind, count, random),
                bent(*random.uniform(0.01, 0.99, (2, count))),
            )
            times.append(seconds(partial(place, variable, places)))
        points = vectors(variable.longitude, variable.latitude)
        own, tree = times[1], seconds(partial(search, points, vectors(*places)))
        print(f"{kind:12} {own:8.2f}s {tree:8.2f}s {own / tree:6.2f} {own / times[0]:22.1f}")
    noise = random.standard_normal((1, variable.size))
    field = seconds(partial(Correlation(Grid([variable]), 300.0).apply, noise), 1)
    print(f"A field correlated over 300 km takes {field / tree:.2f} times as long as cKDTree.")


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if len(sys.argv) > 1 else 10**6)
