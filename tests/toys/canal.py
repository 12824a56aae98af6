"""A program with hidden state, for `external`: canal.py STEP STEPS WIND RUN LOG.

It is a ring of cells, stepped by Adams-Bashforth. Its restart file holds the last tendency and
then the level, and its clock is in a file of its own. It starts quickly, as it imports little.
"""

import math
import os
import struct
import sys

CELLS = 6
FIRST = [1.0, 2.0, 0.5, -1.0, 0.0, 1.5]
DRAG = [0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
RECORD = struct.Struct(f">{CELLS}d")


def stepped(level, old, clock, drag, wind):
    """The level and the tendency after one step."""
    new = [
        level[i - 1] - level[i] - drag[i] * level[i] / 4 + wind * math.sin(clock + i)
        for i in range(CELLS)
    ]
    return [h + 0.2 * (1.5 * a - 0.5 * b) for h, a, b in zip(level, new, old, strict=True)], new


def unbroken(steps, level=FIRST, drag=DRAG, wind=1.0, clock=0):
    """The levels from step 0 on, with no files between."""
    levels, old = [list(level)], [0.0] * CELLS
    for step in range(steps):
        level, old = stepped(level, old, clock + step, drag, wind)
        levels.append(level)
    return levels


def main(step, steps, wind, run, log):
    with open(log, "a") as file:
        print(run, step, steps, wind, file=file)
    if os.path.exists(f"fail-{run}-{step}"):
        sys.exit("told to fail")
    with open(f"start_{step:04d}.bin", "rb") as file:
        old, level = RECORD.iter_unpack(file.read())
    with open("clock.in") as file, open("drag.txt") as drags:
        clock, drag = int(file.read()), [float(word) for word in drags.read().split()]
    with open("levels.bin", "wb") as levels, open("flow.bin", "wb") as flows:
        for taken in range(steps):
            level, old = stepped(level, old, clock + taken, drag, wind)
            levels.write(RECORD.pack(*level))
            flows.write(b"head" + RECORD.pack(*(2 * h for h in level)))
    with open(f"end_{step + steps}.bin", "wb") as file, open("clock.out", "w") as ticks:
        file.write(RECORD.pack(*old) + RECORD.pack(*level))
        print(clock + steps, file=ticks)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), *sys.argv[4:])
