"""Random streams, keyed by what they are for and never by rank."""

from enum import IntEnum

import numpy as np

#: Members of a small state share a stream, since starting one costs as much as 3,000 draws.
GROUP_VALUES = 1 << 16


class Purpose(IntEnum):
    """The numbers enter the keys, so changing one changes every result."""

    PERTURBATION = 0
    ROTATION = 1
    PERTURBED_OBSERVATIONS = 2
    TWIN_OBSERVATIONS = 3
    TWIN_FIRST_GUESS = 4
    REPLACEMENT = 5
    STEP_NOISE = 6
    TWIN_STEP_NOISE = 7


def stream(seed: int, purpose: Purpose, *key: int) -> np.random.Generator:
    """The generator for one `purpose` at one `key`, such as (window, member)."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(purpose), *key))
    return np.random.Generator(np.random.SFC64(sequence))


def drawn_together(values: int) -> int:
    """How many streams of so many `values` to draw at once, ahead of their use.

    Starting a stream takes a third of the time when the processor has just started another.
    """
    return min(max(GROUP_VALUES // max(values, 1) // 2, 1), 32)
