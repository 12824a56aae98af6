"""Zolotarev's approximation x^(−½) ≈ Σₖ wₖ/(x + pₖ) on 1 ≤ x ≤ κ.

It is the midpoint rule for x^(−½) = (2/π)∫dt/(t² + x) after the substitution t = sc(u, k), with
k² = 1 − 1/κ. Poles and weights are positive, so the sum cannot cancel. The number of terms grows
only with log κ: 6 for κ = 4 and 41 for κ = 10¹².
"""

import math

import numpy as np

TOLERANCE = 2e-11  # relative
_RANGES = 54  # beyond κ = 4⁵⁴, x^(−½) is below the round-off of the other terms


def approximation(condition: float) -> tuple[np.ndarray, np.ndarray]:
    """The poles and weights for κ = `condition`, which must exceed 1."""
    count = math.ceil(math.log(16 * condition) * math.log(4 / TOLERANCE) / (2 * math.pi**2))
    mean, geometric = 1.0, condition**-0.5
    while mean - geometric > 1e-15 * mean:
        mean, geometric = (mean + geometric) / 2, math.sqrt(mean * geometric)
    step = math.pi / (2 * mean) / count
    nodes = _sc((np.arange(count) + 0.5) * step, condition**-0.5)
    poles = nodes * nodes
    return poles, 2 / math.pi * step * np.sqrt((1 + poles) * (1 + poles / condition))


def _sc(u: np.ndarray, complement: float) -> np.ndarray:
    """Jacobi's sn/cn by Landen's transformation, from k′, since k itself rounds to 1."""
    if complement < 1e-40:
        return np.sinh(u)
    smaller = (complement / (1 + math.sqrt(1 - complement**2))) ** 2
    value = _sc(u / (1 + smaller), smaller)
    return (1 + smaller) * value / (1 - smaller * value * value)


def table() -> np.ndarray:
    """Poles and weights, (ranges, 2, terms), for κ = 4, 16, 64 and so on, padded with zeros."""
    rules = [approximation(4.0 ** (level + 1)) for level in range(_RANGES)]
    padded = np.zeros((_RANGES, 2, len(rules[-1][0]) + 1))
    for row, rule in zip(padded, rules, strict=True):
        row[:, : len(rule[0])] = rule
    return padded
