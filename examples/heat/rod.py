"""Heat in a rod whose ends are held at 0 °C: a user's own model, with no base class."""

import numpy as np

from hpc_e4dvar import Axis, Parameter, Variable


class Rod:
    """A rod of 1 m, heated in the middle, in steps of one minute."""

    start_time = "2026-01-01T00:00"
    step_seconds = 60.0

    def __init__(self, points: int = 49, heating: float = 0.5) -> None:
        self.size = points
        self.x = np.linspace(0, 1, points + 2)[1:-1]
        self.heating = heating
        self.variables = [Variable("temperature", [Axis("x", self.x, "m")], units="degC")]
        self.parameters = [Parameter("heating", heating, spread=0.5, units="K min-1", log=True)]

    def initial_state(self) -> np.ndarray:
        return np.zeros(self.size)

    def advance(
        self, states: np.ndarray, step: int, count: int, parameters: dict | None = None
    ) -> np.ndarray:
        heating = parameters["heating"][:, None] if parameters else self.heating
        source = heating * np.exp(-(((self.x - 0.5) / 0.1) ** 2))
        for _ in range(count):
            padded = np.pad(states, ((0, 0), (1, 1)))
            states = states + 0.4 * np.diff(padded, n=2, axis=1) + source
        return states
