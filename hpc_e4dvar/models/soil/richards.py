"""One step of the Richards equation in soil columns.

The unknowns of the linearised implicit step are the depths of water that cross each interface,
so whatever leaves one layer enters the next and water is conserved by construction. Interface j
is the top of layer j, and fluxes are positive downward.

Columns are worked on side by side, in lanes, so that the inner loops vectorise. Each lane has its
own sub-step and is refilled when its column is done. No arithmetic crosses lanes.

`adjoint` compiles the same source for complex numbers, so comparisons are of real parts.
"""

import math

import numpy as np

from hpc_e4dvar.compiled import kernel
from hpc_e4dvar.models.soil.layers import DRIEST, LAYERS, ROOTS, SPACING, STEP_SECONDS, THICKNESS
from hpc_e4dvar.models.soil.power import power

#: Past this suction, in m, the retention curve follows its tangent. The power law would reach
#: 1e30 m in dry clay.
TANGENT_SUCTION = 1e4

#: A sub-step aims to change no layer's moisture by more than this share.
LARGEST_CHANGE = 0.05

#: A column that needs more solves in one step becomes NaN. Only absurd parameters do that.
MOST_SOLVES = 100_000

LANES = 64
PER_THICKNESS = 1 / THICKNESS
PER_SPACING = 1 / SPACING

# The work array is (rows, lanes), on one allocation so that the compiler sees that rows are
# apart. These quantities have one row each...
KS, B, RAIN, REMAINING, SECONDS, ALLOWED, SOLVES, RUNOFF, DRAINAGE, EVAPORATION = range(10)
# ...and these a row for each layer or interface. Rows before HEAD last from one solve to the next.
THETA, HEAD, SLOPE, UPTAKE, FLUX, BY_UPPER, BY_LOWER, FIXED, SHARE, LIMIT, CROSSING, KNEE = range(
    10, 10 + 12 * (LAYERS + 1), LAYERS + 1
)
LOST, KEPT, CHANGE, ROWS = range(KNEE + 1, KNEE + 5)


@kernel(inline="always")
def _retention(work: np.ndarray, lanes: int, soil: tuple[float, ...], demand: float) -> None:
    """Find each layer's pressure head, its derivative, and the uptake by roots."""
    porosity, suction, dry, moist = soil
    for i in range(lanes):
        work[KNEE, i] = porosity * power(suction / TANGENT_SUCTION, 1 / work[B, i])
    for j in range(LAYERS):
        for i in range(lanes):
            theta = work[THETA + j, i]
            on_curve = max(theta, work[KNEE, i])
            pull = suction * power(on_curve * (1 / porosity), -work[B, i])
            slope = work[B, i] * pull / on_curve
            work[HEAD + j, i] = slope * (theta - on_curve) - pull
            work[SLOPE + j, i] = slope
            stress = min(max((theta - dry) * (1 / (moist - dry)), 0.0), 1.0)
            work[UPTAKE + j, i] = demand * ROOTS[j] * stress


@kernel(inline="always")
def _fluxes(work: np.ndarray, lanes: int, porosity: float, vapour: float, drains: bool) -> None:
    """Find the flux at each interface, and its derivatives by the water stored on either side."""
    for j in range(1, LAYERS):
        mixing = vapour * PER_SPACING[j - 1]
        for i in range(lanes):
            exponent = 2 * work[B, i] + 3
            total = work[THETA + j - 1, i] + work[THETA + j, i]
            k = work[KS, i] * power(total * (0.5 / porosity), exponent)
            conductance = k * PER_SPACING[j - 1]
            flux = k - conductance * (work[HEAD + j, i] - work[HEAD + j - 1, i])
            through_k = flux * exponent / total
            upper = conductance * work[SLOPE + j - 1, i] + through_k
            lower = conductance * work[SLOPE + j, i] - through_k
            # Where gravity outruns diffusion one derivative has the wrong sign. Moving it upwind
            # keeps the system diagonally dominant and leaves steady states as they are.
            upwind = max(0.0, -min(upper, lower)) + mixing
            work[FLUX + j, i] = flux + mixing * (work[THETA + j - 1, i] - work[THETA + j, i])
            work[BY_UPPER + j, i] = (upper + upwind) * PER_THICKNESS[j - 1]
            work[BY_LOWER + j, i] = (lower + upwind) * PER_THICKNESS[j]
    for i in range(lanes):
        exponent = 2 * work[B, i] + 3
        bottom = work[THETA + LAYERS - 1, i]
        k = drains * work[KS, i] * power(bottom * (1 / porosity), exponent)
        work[FLUX + LAYERS, i] = k
        work[BY_UPPER + LAYERS, i] = k * exponent / bottom * PER_THICKNESS[LAYERS - 1]
        work[BY_LOWER + LAYERS, i] = 0.0


@kernel(inline="always")
def _solve(work: np.ndarray, lanes: int, porosity: float) -> None:
    """Find the water that crosses each interface in the sub-step, and the largest change.

    Elimination from the bottom gives crossing[j+1] = fixed[j] + share[j]·crossing[j], so that
    layer j gains kept·crossing[j] − lost, and the limit on crossing[j] past which the layer
    would overflow. Rain beyond the top limit runs off.
    """
    for i in range(lanes):
        work[LOST, i], work[KEPT, i], work[LIMIT + LAYERS, i] = 0.0, 0.0, math.inf
    for j in range(LAYERS - 1, -1, -1):
        for i in range(lanes):
            seconds, limit = work[SECONDS, i], work[LIMIT + j + 1, i]
            upper = seconds * work[BY_UPPER + j + 1, i]
            lower = seconds * work[BY_LOWER + j + 1, i]
            uptake = seconds * work[UPTAKE + j, i]
            resistance = 1 + lower * work[KEPT, i]
            per_pivot = 1 / (resistance + upper)
            drive = seconds * work[FLUX + j + 1, i] - upper * uptake + lower * work[LOST, i]
            fixed, share, kept = drive * per_pivot, upper * per_pivot, resistance * per_pivot
            if fixed.real > limit.real:
                fixed, share, kept = limit, 0.0, 1.0
            space = (porosity - work[THETA + j, i]) * THICKNESS[j] + uptake
            work[LIMIT + j, i] = min((space + fixed) / kept, space + limit)
            work[FIXED + j, i], work[SHARE + j, i] = fixed, share
            work[LOST, i], work[KEPT, i] = fixed + uptake, kept

    for i in range(lanes):
        work[CROSSING, i] = min(work[SECONDS, i] * work[RAIN, i], work[LIMIT, i])
        work[CHANGE, i] = 0.0
    for j in range(LAYERS):
        for i in range(lanes):
            inflow = work[CROSSING + j, i]
            outflow = min(work[FIXED + j, i] + work[SHARE + j, i] * inflow, work[LIMIT + j + 1, i])
            work[CROSSING + j + 1, i] = outflow
            gain = inflow - outflow - work[SECONDS, i] * work[UPTAKE + j, i]
            change = abs(gain) * (PER_THICKNESS[j] / LARGEST_CHANGE) / work[THETA + j, i]
            # The linearised flux can reverse and draw on an empty layer. Clipping would then
            # make water, so the sub-step counts as too long.
            overdrawn = (work[THETA + j, i] + gain * PER_THICKNESS[j]).real < DRIEST - 1e-15
            work[CHANGE, i] = max(max(work[CHANGE, i], change), 4.0 * overdrawn)


@kernel(inline="always")
def _accept_or_shorten(work: np.ndarray, lanes: int, porosity: float) -> None:
    """Apply each sub-step whose change is allowed, and choose the next one to try."""
    for j in range(LAYERS):
        for i in range(lanes):
            accepted = work[CHANGE, i].real <= work[ALLOWED, i].real
            uptake = work[SECONDS, i] * work[UPTAKE + j, i]
            gain = work[CROSSING + j, i] - work[CROSSING + j + 1, i] - uptake
            theta = work[THETA + j, i] + accepted * gain * PER_THICKNESS[j]
            work[THETA + j, i] = min(max(theta, DRIEST), porosity)
            work[EVAPORATION, i] += accepted * uptake
    for i in range(lanes):
        work[SOLVES, i] += 1
        if work[CHANGE, i].real <= work[ALLOWED, i].real:
            work[RUNOFF, i] += work[SECONDS, i] * work[RAIN, i] - work[CROSSING, i]
            work[DRAINAGE, i] += work[CROSSING + LAYERS, i]
            work[REMAINING, i] -= work[SECONDS, i]
            work[SECONDS, i], work[ALLOWED, i] = work[REMAINING, i], 1.0
        else:
            # The first cut grows from nothing at the threshold, so nearby members stay nearby.
            # Later cuts at least halve the sub-step, so that they end soon.
            work[SECONDS, i], work[ALLOWED, i] = work[SECONDS, i] / work[CHANGE, i], 2.0


@kernel("void(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1], f8, f8[::1], b1, f8[:, :, ::1])")
def step_columns(
    states: np.ndarray,
    ks: np.ndarray,
    b: np.ndarray,
    rain: np.ndarray,
    demand: float,
    soil: np.ndarray,
    drains: bool,
    losses: np.ndarray,
) -> None:
    """Take (members, columns·layers) `states` forward by one step, in place.

    `ks` and `b` are (members, columns) or (1, 1). `rain`, (columns,), and the potential
    evapotranspiration `demand` are in m/s. `soil` is the porosity, the suction at saturation,
    the moistures at which evapotranspiration stops and is unstressed, and the diffusivity of
    vapour in m²/s. Runoff, drainage and evaporation, in m, are added to `losses`,
    (members, columns, 3), unless it is empty.
    """
    work, origin = np.empty((ROWS, LANES), states.dtype), np.empty((LANES, 2), np.int64)
    porosity, suction, dry, moist, vapour = soil
    lanes = next_member = next_column = 0
    while lanes or next_member < len(states):
        while lanes < LANES and next_member < len(states):
            i, member, column = lanes, next_member, next_column
            origin[i, 0], origin[i, 1] = member, column
            work[KS, i] = ks[member, column] if ks.size > 1 else ks[0, 0]
            work[B, i] = b[member, column] if b.size > 1 else b[0, 0]
            work[RAIN, i], work[ALLOWED, i] = rain[column], 1.0
            work[REMAINING, i] = work[SECONDS, i] = STEP_SECONDS
            work[RUNOFF, i] = work[DRAINAGE, i] = work[EVAPORATION, i] = 0.0
            checksum = work[KS, i] + work[B, i]
            for j in range(LAYERS):
                theta = states[member, column * LAYERS + j]
                checksum += theta
                work[THETA + j, i] = min(max(theta, DRIEST), porosity)
            work[SOLVES, i] = 0 if math.isfinite(checksum.real) else MOST_SOLVES
            lanes, next_column = lanes + 1, column + 1
            if next_column == len(rain):
                next_member, next_column = member + 1, 0

        _retention(work, lanes, (porosity, suction, dry, moist), demand)
        _fluxes(work, lanes, porosity, vapour, drains)
        _solve(work, lanes, porosity)
        _accept_or_shorten(work, lanes, porosity)

        unfinished = 0
        for i in range(lanes):
            member, column = origin[i, 0], origin[i, 1]
            failed = work[SOLVES, i].real > MOST_SOLVES
            if work[REMAINING, i].real > 0 and not failed:
                for row in range(THETA + LAYERS):
                    work[row, unfinished] = work[row, i]
                origin[unfinished, 0], origin[unfinished, 1] = member, column
                unfinished += 1
                continue
            for j in range(LAYERS):
                states[member, column * LAYERS + j] = math.nan if failed else work[THETA + j, i]
            if losses.size:
                for loss in range(3):
                    losses[member, column, loss] += work[RUNOFF + loss, i].real
        lanes = unfinished
