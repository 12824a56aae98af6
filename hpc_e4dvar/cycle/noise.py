"""Random fields with the correlations of the ensemble's perturbations."""

import numpy as np

from hpc_e4dvar.coupling.model import System
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.correlation import Correlation


class Noise:
    def __init__(self, system: System, lengths: float | dict[str, float]) -> None:
        self._model = system.model if hasattr(system.model, "correlate") else None
        if self._model and lengths:
            raise InputError(
                "ensemble.correlation: the model shapes its own noise. Remove the key."
            )
        self._size, self._correlation = system.size, Correlation(system.augmented, lengths)

    def apply(self, noise: np.ndarray, *, transpose: bool = False) -> None:
        if self._model:
            shape = self._model.correlate_adjoint if transpose else self._model.correlate
            noise[:, : self._size] = shape(noise[:, : self._size])
        self._correlation.apply(noise, transpose=transpose)
