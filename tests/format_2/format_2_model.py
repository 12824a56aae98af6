"""The model of the stored run. Its checkpoints hold this file's digest, so it never changes."""

import numpy as np

from hpc_e4dvar import Axis, Variable

J, I = np.mgrid[:2, :3]  # noqa: E741


class Bay:
    """A curved grid across the date line. Its one point of land counts steps, and warms the sea."""

    size, start_time, step_seconds = 6, "2025-01-01", 3600
    variables = (
        Variable(
            "temp",
            [Axis("j", [0, 1]), Axis("i", [0, 1, 2])],
            "degC",
            mask=[[1, 1, 1], [1, 1, 0]],
            longitude=(179 + I + 0.25 * J + 180) % 360 - 180,
            latitude=50 + J + 0.125 * I**2,
        ),
    )

    def initial_state(self):
        return [1.0, 2.0, 4.0, 3.0, 5.0, 0.0]

    def advance(self, states, step, count):
        for _ in range(count):
            states[:, :5] = 0.8 * states[:, :5] + 0.2 * states[:, [4, 0, 1, 2, 3]] + states[:, 5:]
            states[:, 5] += 1
        return states
