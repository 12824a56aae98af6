"""Parameters that wander about their values, as uncertain rain or wind does."""

import math
from collections.abc import Mapping

import numpy as np

from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.cycle.noise import Sizes
from hpc_e4dvar.errors import InputError, suggest


class RedNoise:
    """Parameters of `model` that forget their departures in `time_scales` steps.

    Every so many `steps`, p ← value + φ(p − value) + √(1 − φ²)·spread·ξ, with φ = exp(−steps/τ).
    Left alone, they thus keep their prior spread.
    """

    def __init__(self, model: Model, time_scales: Mapping[str, float], steps: int) -> None:
        for name in time_scales:
            if name not in model.parameters:
                raise InputError(
                    f"parameters.time_scale.{name}: it is not in parameters.estimate. "
                    f"{suggest(name, model.parameters)}"
                )
        self._kept = {name: math.exp(-steps / scale) for name, scale in time_scales.items()}
        self._rows, self._size = model.augmented.rows, model.augmented.size
        self._values = model.first_parameters() if time_scales else {}
        #: The size of the noise that is to follow each `decay`.
        self.sizes: Sizes = {
            name: model.parameters[name].spread * math.sqrt(1 - kept**2)
            for name, kept in self._kept.items()
        }

    def decay(self, values: np.ndarray, rows: slice | None = None) -> None:
        """Take (..., rows) `values` part of the way back, in place.

        By default they are a run's, which end with the parameters.
        """
        rows = rows or slice(self._size - values.shape[-1], self._size)
        for name, kept in self._kept.items():
            span = self._rows[name]
            first, last = max(span.start, rows.start), min(span.stop, rows.stop)
            if first < last:
                own = values[..., first - rows.start : last - rows.start]
                own -= (1 - kept) * (
                    own - self._values[name][first - span.start : last - span.start]
                )
