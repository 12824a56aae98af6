"""Flat maps about a place, in which its cell is found and its weights are worked out.

A site is five numbers: Cartesian x, y and z, and then longitude and latitude in radians. On the
sphere x, y and z make a unit vector. In the plane the last three numbers are 0.
"""

import math

import numpy as np

from hpc_e4dvar.compiled import kernel

#: The plane itself; longitude and latitude; and the gnomonic map, which has no trouble with poles.
PLANE, ANGLES, GNOMONIC = range(3)
#: The latitude beyond which longitudes bend too much to interpolate in.
POLAR = math.radians(75)


def sites(first: np.ndarray, second: np.ndarray, spherical: bool) -> np.ndarray:
    """(points, 5) from longitudes and latitudes in degrees, or x and y. NaN for no place."""
    return _sites(np.array(first, float).ravel(), np.array(second, float).ravel(), spherical)


@kernel()
def _sites(first: np.ndarray, second: np.ndarray, spherical: bool) -> np.ndarray:
    found = np.zeros((len(first), 5))
    for i in range(len(first)):
        if not spherical and math.isfinite(first[i] + second[i]):
            found[i, 0], found[i, 1] = first[i], second[i]
        # Wrapping would put a missing-value code such as -999 somewhere on the globe.
        elif spherical and abs(first[i]) <= 720 and abs(second[i]) <= 90.0001:
            east, north = math.radians(first[i] % 360), math.radians(second[i])
            ring = math.cos(north)
            found[i, 0], found[i, 1] = ring * math.cos(east), ring * math.sin(east)
            found[i, 2], found[i, 3], found[i, 4] = math.sin(north), east, north
        else:
            for k in range(5):
                found[i, k] = np.nan
    return found


@kernel(inline="always")
def offset(
    points: np.ndarray, i: int, places: np.ndarray, j: int, chart: int
) -> tuple[float, float]:
    """Where point `i` lies on the `chart` whose origin is place `j`."""
    if chart == PLANE:
        return points[i, 0] - places[j, 0], points[i, 1] - places[j, 1]
    x, y, z = places[j, 0], places[j, 1], places[j, 2]
    if chart == ANGLES:
        east = points[i, 3] - places[j, 3]
        east -= 2 * math.pi * np.rint(east / (2 * math.pi))
        return east * math.sqrt(x * x + y * y), points[i, 4] - places[j, 4]
    cos, sin = math.cos(places[j, 3]), math.sin(places[j, 3])
    height = points[i, 0] * x + points[i, 1] * y + points[i, 2] * z
    if height <= 0:
        return np.nan, np.nan
    outward = points[i, 0] * cos + points[i, 1] * sin
    north = points[i, 2] * (x * cos + y * sin) - outward * z
    return (points[i, 1] * cos - points[i, 0] * sin) / height, north / height


def nearby_order(points: np.ndarray) -> np.ndarray:
    """An order of (points, 3 or more) along Morton's curve, which keeps neighbours together."""
    bits = max(len(points) - 1, 1).bit_length()
    keys = _keys(points, bits)
    keys.sort()
    return keys & ((1 << bits) - 1)


@kernel()
def _keys(points: np.ndarray, bits: int) -> np.ndarray:
    """Each point's place on the curve, with its own number in the last `bits`."""
    lower, extent = np.full(3, np.inf), 1e-300
    for i in range(len(points)):
        for k in range(3):
            if points[i, k] < lower[k]:
                lower[k] = points[i, k]
    for i in range(len(points)):
        for k in range(3):
            if points[i, k] - lower[k] > extent:
                extent = points[i, k] - lower[k]
    scale, keys = ((1 << (63 - bits) // 3) - 1) / extent, np.arange(len(points))
    for i in range(len(points)):
        for k in range(3 if math.isfinite(points[i, 0]) else 0):
            spread = int((points[i, k] - lower[k]) * scale)
            spread = (spread | spread << 32) & 0x1F00000000FFFF
            spread = (spread | spread << 16) & 0x1F0000FF0000FF
            spread = (spread | spread << 8) & 0x100F00F00F00F00F
            spread = (spread | spread << 4) & 0x10C30C30C30C30C3
            keys[i] |= ((spread | spread << 2) & 0x1249249249249249) << (k + bits)
    return keys
