"""RK4 steps of Lorenz-96, on whole rings or on stretches of them.

Values are copied, with a halo of their neighbours, into a work array that fits the first-level
cache. Short rings go in side by side, and long ones a tile at a time. Every value meets the same
operations in the same order either way, with none fused or reordered, so its bits depend neither
on the tiling, nor on the other members, nor on where a ring is cut between ranks.

States are (members, values) with contiguous rows, and are advanced in place. `forcing` has one
value for each member, or one for all. Only the two entry points have signatures, since each
kernel that has one is loaded on import.
"""

import numpy as np

from hpc_e4dvar.compiled import kernel

#: How far one step reaches: each of its four stages reads two values back and one ahead.
BEHIND, AHEAD = 8, 4
#: The values in each row of the work array, halos included.
WIDTH = 704
#: The most steps that a tile takes before it is written back. Its halo grows with each.
STEPS_PER_PASS = 4

# Where the work array's rows start. Constant offsets show the compiler that rows are apart.
STATE, FORCING, TOTAL, ODD, EVEN, WORK = range(0, 6 * WIDTH, WIDTH)


@kernel(forceinline=True)
def _tendency(work: np.ndarray, row: int, i: int) -> float:
    """dx/dt at position i + 2 of `row`."""
    at = row + i
    return (work[at + 3] - work[at]) * work[at + 1] - work[at + 2] + work[FORCING + i + 2]


@kernel()
def _step(work: np.ndarray, length: int, dt: float) -> None:
    """Step the first `length` values of the state row, bar BEHIND and AHEAD at the two ends."""
    inner = min(length, WIDTH) - 3
    for i in range(inner):
        slope = _tendency(work, STATE, i)
        work[TOTAL + i + 2] = slope
        work[ODD + i + 2] = work[STATE + i + 2] + dt / 2 * slope
    for i in range(inner):
        slope = _tendency(work, ODD, i)
        work[TOTAL + i + 2] += 2 * slope
        work[EVEN + i + 2] = work[STATE + i + 2] + dt / 2 * slope
    for i in range(inner):
        slope = _tendency(work, EVEN, i)
        work[TOTAL + i + 2] += 2 * slope
        work[ODD + i + 2] = work[STATE + i + 2] + dt * slope
    for i in range(inner):
        work[STATE + i + 2] += dt / 6 * (work[TOTAL + i + 2] + _tendency(work, ODD, i))


@kernel(forceinline=True)
def _copy(source: np.ndarray, start: int, target: np.ndarray, to: int, count: int) -> None:
    """target[to:][:count] = source[start:][:count]. Unsigned indices let the loop vectorise."""
    for i in range(count):
        target[np.uint64(to + i)] = source[np.uint64(start + i)]


@kernel()
def _work() -> np.ndarray:
    """A work array in which position 2, the first that a stage writes, starts a cache line."""
    space = np.zeros(WORK + 7)
    return space[-(np.int64(space.ctypes.data) // 8 + 2) % 8 :]


@kernel()
def _advance_short(
    states: np.ndarray, forcing: np.ndarray, dt: float, count: int, work: np.ndarray
) -> None:
    """Advance rings that fit the work array whole, as many at once as it holds."""
    members, size = states.shape
    pitch = BEHIND + size + AHEAD
    for first in range(0, members, WIDTH // pitch):
        rings = min(WIDTH // pitch, members - first)
        for ring in range(rings):
            _copy(np.ascontiguousarray(states[first + ring]), 0, work, ring * pitch + BEHIND, size)
            value = forcing[(first + ring) % len(forcing)]
            for i in range(pitch):
                work[np.uint64(FORCING + ring * pitch + i)] = value
        for _ in range(count):
            for start in range(BEHIND, rings * pitch, pitch):
                # Working outward lets a halo go round a ring that is shorter than itself.
                for i in range(BEHIND):
                    work[np.uint64(start - 1 - i)] = work[np.uint64(start + size - 1 - i)]
                for i in range(AHEAD):
                    work[np.uint64(start + size + i)] = work[np.uint64(start + i)]
            _step(work, rings * pitch, dt)
        for ring in range(rings):
            _copy(work, ring * pitch + BEHIND, np.ascontiguousarray(states[first + ring]), 0, size)


@kernel()
def _pass(
    values: np.ndarray, halo: np.ndarray, forcing: float, dt: float, steps: int, work: np.ndarray
) -> None:
    """Advance a stretch tile by tile. `halo` has the values behind it, and then those ahead.

    Tiles are written back in place, so the old values behind the next tile replace the first part.
    """
    size, behind, ahead = len(values), BEHIND * steps, AHEAD * steps
    for i in range(min(behind + size + ahead, WIDTH)):
        work[np.uint64(FORCING + i)] = forcing
    for start in range(0, size, WIDTH - behind - ahead):
        tile = min(WIDTH - behind - ahead, size - start)
        within = min(tile + ahead, size - start)
        _copy(halo, 0, work, 0, behind)
        _copy(values, start, work, behind, within)
        _copy(halo, behind, work, behind + within, tile + ahead - within)
        _copy(work, tile, halo, 0, behind)
        for _ in range(steps):
            _step(work, behind + tile + ahead, dt)
        _copy(work, behind, values, start, tile)


@kernel("void(f8[:, :], f8[::1], f8, i8)")
def advance_rings(states: np.ndarray, forcing: np.ndarray, dt: float, count: int) -> None:
    """Take whole rings forward by `count` steps."""
    (members, size), work = states.shape, _work()
    if BEHIND + size + AHEAD <= WIDTH:
        _advance_short(states, forcing, dt, count, work)
        return
    halo = np.empty((BEHIND + AHEAD) * STEPS_PER_PASS)
    for member in range(members):
        ring = np.ascontiguousarray(states[member])
        for done in range(0, count, STEPS_PER_PASS):
            steps = min(STEPS_PER_PASS, count - done)
            _copy(ring, size - BEHIND * steps, halo, 0, BEHIND * steps)
            _copy(ring, 0, halo, BEHIND * steps, AHEAD * steps)
            _pass(ring, halo, forcing[member % len(forcing)], dt, steps, work)


@kernel("void(f8[:, :], f8[:, ::1], f8[::1], f8, i8)")
def advance_stretches(
    states: np.ndarray, halos: np.ndarray, forcing: np.ndarray, dt: float, steps: int
) -> None:
    """Take stretches of rings forward by at most STEPS_PER_PASS `steps`.

    `halos` has each one's BEHIND·steps and AHEAD·steps neighbours, and is overwritten.
    """
    work = _work()
    for member in range(len(states)):
        values = np.ascontiguousarray(states[member])
        _pass(values, halos[member], forcing[member % len(forcing)], dt, steps, work)
