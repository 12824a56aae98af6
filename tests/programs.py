"""Launching an external program by hand, and experiments on one that has hidden state."""

import sys

import numpy as np
from setups import write_table
from toys import canal

from hpc_e4dvar.coupling.roster import Role, Run
from hpc_e4dvar.coupling.runs import Needs


def launched(model, state, step=0, count=1):
    """`state`, once member 7 has taken `count` steps with it."""
    values = np.array([state], float)
    runs = model.start([Run(7, Role.MEMBER)], values, Needs(), lambda _: {})
    for _, error in runs.advance(slice(0, 1), step, step + count, False):
        raise error.__cause__
    return values[0]


def restart_set(folder, level=canal.FIRST, clock=0):
    """The files from which the canal starts."""
    folder.mkdir(exist_ok=True)
    (folder / "start_0000.bin").write_bytes(bytes(48) + canal.RECORD.pack(*level))
    (folder / "clock.in").write_text(str(clock))
    return folder


def canal_case(folder, **sections):
    """An experiment on the canal, observed at every step. Each keyword adds keys to its section."""
    template = restart_set(folder / "template")
    (template / "drag.txt").write_text(" ".join(map(repr, canal.DRAG)))
    truth = canal.unbroken(12, wind=1.5)
    rows = [("level", step, x, truth[step][x], 0.1) for step in range(1, 13) for x in (0, 2, 4)]
    words = "{step}", "{steps}", "{wind}", "{run}", str(folder / "log")
    keys = {
        "model": {
            "name": "external",
            "template": str(template),
            "workspace": str(folder / "work"),
            "command": [sys.executable, "-I", "-S", canal.__file__, *words],
            "variables": ["level"],
            "input": "start_{step:04d}.bin",
            "output": "end_*.bin",
            "carry": {"end_*.bin": "start_{step:04d}.bin", "clock.out": "clock.in"},
        },
        "fields": {
            "level": {"dtype": ">f8", "shape": {"x": 6}, "offset": 48},
            "wind": {"value": 1.0},
        },
        "window": {"steps": 2, "count": 3},
        "ensemble": {"size": 3, "spread": 0.3},
        "observations": {
            "files": [str(write_table(folder / "gauges.csv", "variable,step,x,value,error", rows))]
        },
    }
    return keys | {name: keys.get(name, {}) | extra for name, extra in sections.items()}


def launches(folder, run):
    """The first step, the length and the wind of each of the canal's launches for `run`."""
    lines = map(str.split, (folder / "log").read_text().splitlines())
    return [(int(step), int(count), float(wind)) for own, step, count, wind in lines if own == run]


#: The canal's record of every step, and another that only it writes.
LEVELS = {"dtype": ">f8", "shape": {"x": 6}, "output": "levels.bin", "record": -1}
FLOW = LEVELS | {"output": "flow.bin", "header": 4}
