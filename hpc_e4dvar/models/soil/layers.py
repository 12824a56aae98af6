"""The ten layers of a soil column. Depths are in metres, positive downward."""

import numpy as np

LAYERS = 10
STEP_SECONDS = 1800.0

#: The least soil moisture that a layer holds, m³/m³. Suction is undefined at zero.
DRIEST = 0.001

DEPTHS = 0.025 * np.expm1(0.5 * (np.arange(LAYERS) + 0.5))
SPACING = np.diff(DEPTHS)
INTERFACES = np.concatenate([[0.0], DEPTHS[:-1] + SPACING / 2, [DEPTHS[-1] + SPACING[-1] / 2]])
THICKNESS = np.diff(INTERFACES)

#: Each layer's share of evapotranspiration. Root density falls by a factor e every 0.15 m.
ROOTS = np.diff(np.exp(-INTERFACES / 0.15)) / np.expm1(-INTERFACES[-1] / 0.15)
