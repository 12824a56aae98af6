"""Random streams, keyed by what they are for and never by rank."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """The numbers enter the keys, so changing one changes every result."""

    PERTURBATION = 0
    ROTATION = 1
    PERTURBED_OBSERVATIONS = 2
    TWIN_OBSERVATIONS = 3
    TWIN_FIRST_GUESS = 4
    REPLACEMENT = 5


def stream(seed: int, purpose: Purpose, *key: int) -> np.random.Generator:
    """The generator for one `purpose` at one `key`, such as (window, member)."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(purpose), *key))
    return np.random.Generator(np.random.SFC64(sequence))
