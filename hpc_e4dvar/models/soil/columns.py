"""What the soil models share: the state, the parameters and the stepping."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.grid.variables import Axis, Parameter, Variable
from hpc_e4dvar.models.shares import Share
from hpc_e4dvar.models.soil.layers import DEPTHS, DRIEST, LAYERS, STEP_SECONDS
from hpc_e4dvar.models.soil.richards import step_columns
from hpc_e4dvar.models.soil.textures import AIR_DRY_SUCTION, FIELD_CAPACITY_SUCTION, Texture
from hpc_e4dvar.models.stepwise import Stepwise

VARIABLE = "soil_moisture"

#: Diffusivity at real sites, m²/s, that stands for the movement of vapour. Liquid water all but
#: stops in dry soil, so without it a layer between two sensors keeps any error for months.
VAPOUR = 1e-8


@dataclass(frozen=True)
class Budget:
    """The water, in m, that reached and left each column. Every array is (members, columns)."""

    rain: np.ndarray
    runoff: np.ndarray
    drainage: np.ndarray
    evaporation: np.ndarray


class Columns(Stepwise):
    """Independent soil columns on horizontal `axes`. A subclass supplies the forcing.

    Each rank of `comm` holds whole columns, and all states and forcing are of those alone.
    """

    step_seconds = STEP_SECONDS

    def __init__(
        self,
        texture: Texture,
        *,
        drains: bool,
        axes: Sequence[Axis] = (),
        vapour: float = 0.0,
        comm: Any = None,
    ) -> None:
        columns = math.prod(len(axis.points) for axis in axes)
        self._share = share = Share(columns, comm)
        self.size, self.rows = columns * LAYERS, slice(share.start * LAYERS, share.stop * LAYERS)
        self.variables = [
            Variable(
                VARIABLE,
                (*axes, Axis("depth", DEPTHS, units="m", kind="vertical")),
                units="m3 m-3",
                long_name="volumetric soil moisture",
                lower=DRIEST,
                upper=texture.porosity,
            )
        ]
        self.parameters = [
            Parameter("ks", texture.ks, 0.5, axes, "m s-1", lower=1e-8, upper=1e-3, log=True),
            Parameter("b", texture.b, 0.5, axes, "1", lower=2.0, upper=15.0),
        ]
        self._drains = drains
        self._defaults = {"ks": np.array([[texture.ks]]), "b": np.array([[texture.b]])}
        dry, moist = map(texture.moisture_at, (AIR_DRY_SUCTION, FIELD_CAPACITY_SUCTION))
        self._soil = np.array([texture.porosity, texture.suction, dry, moist, vapour])

    @abstractmethod
    def forcing(self, step: int) -> tuple[np.ndarray, float]:
        """Rain, (columns,), and potential evapotranspiration from `step` to the next, in m/s."""

    def advance(
        self,
        states: np.ndarray,
        step: int,
        count: int,
        parameters: Mapping[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Take (members, rows) states valid at `step` forward by `count` steps, in place.

        `parameters` may give `ks` and `b` for each member and each column of the whole grid.
        Moisture outside the bounds is first moved onto them.
        """
        return self._integrate(states, step, count, parameters, np.empty((0, 0, 0)))

    def advance_with_budget(
        self,
        states: np.ndarray,
        step: int,
        count: int,
        parameters: Mapping[str, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, Budget]:
        """`advance`, also returning where the water went."""
        losses = np.zeros((len(states), self._share.count, 3))
        states = self._integrate(states, step, count, parameters, losses)
        rain = np.zeros(losses.shape[:2])
        for now in range(step, step + count):
            rain += self.forcing(now)[0] * STEP_SECONDS
        return states, Budget(rain, *np.moveaxis(losses, -1, 0))

    def _integrate(
        self,
        states: np.ndarray,
        step: int,
        count: int,
        parameters: Mapping[str, np.ndarray] | None,
        losses: np.ndarray,
    ) -> np.ndarray:
        given = np.require(states, float, "W")
        states = np.require(given, float, ["C", "A"])
        share, held = self._share, self._share.count * LAYERS
        if states.ndim != 2 or states.shape[1] != held:
            raise InputError(f"Soil states must be (members, {held}), not {states.shape}.")
        if not held:
            return given
        constants = dict(self._defaults)
        for name, values in (parameters or {}).items():
            own = np.reshape(values, (len(states), self.size // LAYERS))[
                :, share.start : share.stop
            ]
            constants[name] = np.require(own, float, ["C", "A", "W"])
        ks, b, rain = constants["ks"], constants["b"], np.empty(share.count)
        for now in range(step, step + count):
            rain[:], demand = self.forcing(now)
            step_columns(states, ks, b, rain, demand, self._soil, self._drains, losses)
        if states is not given:
            given[...] = states
        return given

    def _tangent_step(self, state: np.ndarray, perturbation: np.ndarray, step: int) -> np.ndarray:
        from hpc_e4dvar.models.soil.adjoint import tangent_step

        return tangent_step(state, perturbation[None], self._arguments(step))[0]

    def _adjoint_step(self, state: np.ndarray, sensitivity: np.ndarray, step: int) -> np.ndarray:
        from hpc_e4dvar.models.soil.adjoint import adjoint_step

        return adjoint_step(state, sensitivity, self._arguments(step))

    def _arguments(self, step: int) -> tuple:
        ks, b = self._defaults["ks"], self._defaults["b"]
        return ks, b, *self.forcing(step), self._soil, self._drains
