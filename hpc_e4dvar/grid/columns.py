"""Vertical interpolation between levels whose positions differ from column to column."""

import numpy as np

from hpc_e4dvar.compiled import kernel


@kernel()
def between_levels(
    rows: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
    heights: np.ndarray,
    stride: int,
    levels: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Take `rows` and `weights`, (places, terms) on the first level, to the vertical `places`.

    `heights` has each row's position or NaN, and levels are `stride` rows apart. Each level's
    position is interpolated with the same weights as its values, so a linear field stays exact.
    """
    count, terms = rows.shape
    found, shares = np.zeros((count, 2 * terms), np.int64), np.zeros((count, 2 * terms))
    height, total, level = np.empty(levels), np.empty(levels), np.empty(levels, np.int64)
    for j in range(count):
        known = 0
        for k in range(levels):
            weight = moment = 0.0
            for term in range(terms):
                own = heights[rows[j, term] + k * stride]
                if weights[j, term] > 0 and np.isfinite(own):
                    weight, moment = weight + weights[j, term], moment + weights[j, term] * own
            if weight > 0:
                height[known], total[known], level[known] = moment / weight, weight, k
                known += 1
        least, lower, fraction = 0.5 + 1e-5, -1, 0.0
        for k in range(known - 1):
            share = (places[j] - height[k]) / (height[k + 1] - height[k])
            beyond = abs(share - 0.5) - 0.5
            if beyond < least and (k == 0 or share >= 0) and (k == known - 2 or share <= 1):
                least, lower = beyond, k
                fraction = 0.0 if share < 1e-9 else 1.0 if share > 1 - 1e-9 else share
        if known == 1 and abs(places[j] - height[0]) <= 1e-6 * abs(height[0]):
            lower = 0
        for side in range(min(2, known) if lower >= 0 else 0):
            part = (fraction if side else 1 - fraction) / total[lower + side]
            for term in range(terms):
                found[j, side * terms + term] = row = rows[j, term] + level[lower + side] * stride
                if np.isfinite(heights[row]):
                    shares[j, side * terms + term] = part * weights[j, term]
    return found, shares
