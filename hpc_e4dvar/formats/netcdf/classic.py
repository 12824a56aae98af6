"""The size of a classic netCDF file, by which one that is cut short is known."""

from typing import Any

import numpy as np


def least_length(dataset: Any) -> int:
    """The fewest bytes that a classic file with this header and these variables can have."""

    def counted(content: Any) -> int:
        size = len(content) if isinstance(content, str | bytes) else np.asarray(content).nbytes
        return 4 + size + -size % 4

    def attributes(owner: Any) -> int:
        return 8 + sum(counted(name) + 4 + counted(value) for name, value in vars(owner).items())

    length = 24 + sum(counted(name) + 4 for name in dataset.dimensions) + attributes(dataset)
    for name, own in dataset.variables.items():
        length += counted(name) + 4 * own.ndim + 16 + attributes(own)
        length += int(own.size) * own.dtype.itemsize
    return length
