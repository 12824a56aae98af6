"""Run under mpirun by test_spanning.py, as `spanning_cases.py FOLDER CASE...`."""

import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from launching import assert_same_bits, load
from mpi4py import MPI
from toys.spread import Spread

import hpc_e4dvar
from hpc_e4dvar import InputError, RunError
from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.parallel.connect import connect
from hpc_e4dvar.parallel.layout import Holding
from hpc_e4dvar.parallel.spanning import spanning
from hpc_e4dvar.studies.check.command import check

WORLD = MPI.COMM_WORLD
BASE = {
    "seed": 3,
    "window": {"steps": 2, "count": 3},
    "ensemble": {"size": 5, "spread": 0.1},
    "twin": {"error": 0.05, "stride": 7, "initial_error": 0.1, "model": {"pull": 0.2}},
}
GAIN = {"parameters.estimate": ["gain"]}
DROPS = GAIN | {"ensemble.minimum": 2, "twin.model": None, "method.name": "etkf"}
LOCAL = {"localization.radius": 3, "method.name": "etkf"}
#: For each case, the model's class and the keys.
CASES = {
    "large": ("Spread", {"model.size": 100_001, "ensemble.step_noise": 0.01, "twin.stride": 99}),
    "slices": ("Spread", {"model.kind": "slices", "model.size": 100_000, "twin.stride": 99}),
    "idle root": ("Described", {"model.kind": "idle root", **GAIN, **LOCAL}),
    "strided": ("Given", {"model.kind": "strided", "window.shift": 1, "output.ensemble": True}),
    "described": (
        "Described",
        GAIN
        | {"ensemble.correlation": 2, "parameters.time_scale": {"gain": 5}}
        | {"ensemble.step_noise": 0.01, "twin.step_noise": 0.01, "method.iterations": 2},
    ),
    "correlated": ("Described", {"model.side": 105, "ensemble.correlation": 4, **GAIN}),
    "shaped": ("Shaped", {"ensemble.step_noise": 0.01}),
    "shaped and large": ("Shaped", {"model.size": 33_000, "twin.stride": 99}),
    "observing": ("Observing", {"twin.stride": 400}),
    "not finite": ("Failing", DROPS | {"model.manner": "nan"}),
    "huge": ("Failing", DROPS | {"model.manner": "huge"}),
    "all raise": ("Failing", DROPS | {"model.manner": "all raise"}),
}


def run(folder, model, keys, span, **options):
    keys = {"model.name": f"toys.spread:{model}", "parallel.ranks_per_member": span} | keys
    return hpc_e4dvar.run(BASE, folder, overrides=keys, **options)


def same_bits(folder):
    for number, (name, (model, keys)) in enumerate(CASES.items()):
        if number % WORLD.size == WORLD.rank:
            run(folder / name / "one", model, keys, 1, comm=MPI.COMM_SELF)
    for number, (name, (model, keys)) in enumerate(CASES.items()):
        # The same run in three stretches, each shared out in another way.
        for count, span in enumerate([(4, 2, 1), (2, 1, 4), (1, 4, 2)][number % 3], 1):
            run(folder / name / "mixed", model, keys | {"window.count": count}, span, resume=True)
    for name, (model, _) in list(CASES.items())[WORLD.rank :: WORLD.size]:
        print(name)
        assert_same_bits(folder / name / "one", folder / name / "mixed")
        assert load(folder / name / "one")["dropped"].any() == (model == "Failing")


def no_whole_member(folder):
    """No line of code allocates a whole member's worth at once, in a run or as it resumes."""
    size, found = 2_000_000, []
    keys = {"model.size": size, "ensemble.size": 4, "twin.stride": 5000, "output.every": 0}
    keys |= {"model.kind": "even", "output.checkpoint_every": 1, "method.name": "etkf"}
    keys |= {"ensemble.noise": 0.01}

    def trace(frame, event, _):
        if "hpc_e4dvar" not in frame.f_code.co_filename:
            return None
        now, peak = tracemalloc.get_traced_memory()
        # What the toy's own arithmetic takes is booked to the line that calls it.
        if peak - trace.before >= 8 * size and frame.f_code is not Model.advance.__code__:
            found.append((frame.f_code.co_filename, frame.f_lineno, peak - trace.before))
        trace.before = now
        tracemalloc.reset_peak()
        return trace

    run(folder / "imports", "Line", keys | {"model.size": 6000, "window.count": 1}, 4)
    Spread.advanced, trace.before = 0, 0
    tracemalloc.start()
    sys.settrace(trace)
    for count, span in (1, 4), (2, 8):
        run(folder / "out", "Line", keys | {"window.count": count}, span, resume=True)
        assert Spread.advanced
        Spread.advanced = 0
    assert not found, found
    del keys["model.kind"]
    run(folder / "whole", "Whole", keys | {"window.count": 1}, 1)
    sys.settrace(None)
    assert bool(found) == (WORLD.rank < 6), found  # whole members, on the ranks with runs alone
    if WORLD.rank == 0:
        assert (load(folder / "out")["x"] == 10 + 2 * np.arange(size)).all()
        observed = load(folder / "out", "observations.nc")
        assert (observed["x"] == 10 + 2 * observed["index"]).all()


def fringe(folder):
    """Where all ranks form one team, the blocks are views, and only a fringe travels."""
    size, edges = 100_000, [0, 30_100, 100_000]
    with connect() as world:
        rows = slice(*edges[world.rank : world.rank + 2])
        transposer = spanning(world, 8, Holding(world.team(2), rows, size, size))
        held = np.arange(size)[rows] + 0.5 * np.arange(8)[:, None, None]
        before, views = world.bytes_sent, 0
        for own, block in transposer.blocks(held, write=True):
            assert (block == np.arange(size)[own] + 0.5 * np.arange(8)[:, None, None]).all()
            views += np.shares_memory(block, held)
            block *= -1
        assert (held == -np.arange(size)[rows] - 0.5 * np.arange(8)[:, None, None]).all()
        assert world.bytes_sent - before == 8 * 8 * (30_208 - 30_100)  # to the nearest block edge
        assert views == [0, 137][world.rank]


def damaged(folder):
    """A changed byte in any file of rows is found, and the run goes on from the window before."""
    keys = {"output.checkpoint_every": 1}
    run(folder / "sound", "Spread", keys, 1)
    run(folder / "hurt", "Spread", keys | {"window.count": 2}, 2)
    if WORLD.rank == 0:
        path = max((folder / "hurt/checkpoint/window-000002").glob("rows-*"))
        path.write_bytes(path.read_bytes()[:-8] + bytes(8))
    WORLD.Barrier()
    assert run(folder / "hurt", "Spread", keys, 2, resume=True).summary["resumed_at"] == 1
    assert_same_bits(folder / "sound", folder / "hurt")


def observed(folder):
    """One rank's observed values lose a member, as they do where it is whole."""
    keys = {"ensemble.minimum": 2, "method.name": "etkf", "twin.stride": 700}
    for span in 1, 2:
        run(folder / f"seen-{span}", "Blinded", keys, span)
    assert_same_bits(folder / "seen-1", folder / "seen-2")
    assert load(folder / "seen-2")["dropped"].any()


def checked(folder):
    keys, said = {"model.name": "toys.spread:Described", "parallel.ranks_per_member": 2}, []
    check(BASE, keys | GAIN, said.append)
    assert "on 2 ranks, a member starts and advances as a whole one does" in "\n".join(said)
    with pytest.raises(InputError, match="a member on 2 ranks differs from a whole one"):
        check(BASE, keys | {"model.name": "toys.spread:Aloof"}, said.append)


def refusals(folder):
    def refused(words, model, keys, span=2, kind=InputError):
        with pytest.raises(kind, match=words):
            run(folder / "out", model, keys, span, overwrite=True)

    def rows(*given):
        return {"model.size": 6, "model.rows": list(given), "twin.stride": 1}

    refused("ranks 0 and 1 both hold row 2", "Spread", rows([0, 2, 1], [5, 4, 3, 2]))
    refused("row 4 is listed twice", "Spread", rows([0, 1, 2], [4, 3, 4, 5]))
    refused("no rank holds row 3", "Spread", rows([0, 1, 2], [5, 4]))
    refused("`rows` has 6, which is out of the range 0 to 5", "Spread", rows([0, 1, 2], [3, 6]))
    refused("`rows` has -1", "Spread", rows([0, 1, 2], [3, 4, -1]))
    refused("`size` is 1500 on rank 0, but 1501 on rank 1", "Uneven", {})
    refused("whole numbers", "Spread", rows([0, 1, 2], [3.0, 4.0, 5.0]))
    refused("same `rows`", "Spread", {"twin.model": {"kind": "strided"}})
    refused("3 does not divide the number of ranks, 2", "Spread", {}, span=3)
    refused("Whole takes no `comm`", "Whole", {})
    refused("observations.operator: it needs", "Spread", {"observations.operator": "numpy:take"})
    fails = DROPS | {"model.manner": "one raises"}
    refused("on rank . of its `comm`.*too much gain", "Failing", fails, kind=RunError)
    fails = fails | {"model.manner": "nan", "ensemble.minimum": None}
    refused(r"became nan in 'depth' at y = 0, x = 1 \(row 1\)", "Failing", fails, kind=RunError)


def discord(folder):
    """What one rank states differently is named, with members whole or spanning."""
    last = f"on rank {WORLD.size - 1}"
    for what, words in {
        "mask": "`mask` of variable 'depth' is an array of shape .20, 20.",
        "lower": "`lower` of variable 'depth' is 0.5 on rank 0, but 0.4",
        "transform": "`transform` of variable 'salt' is 'log' on rank 0, but unset",
        "order": "the list of `variables` is .'depth', 'salt', 'top'. on rank 0",
        "axis": "`values` of axis 'x' of variable 'depth'",
        "value": "`value` of parameter 'gain' is 1 on rank 0, but 2",
        "clock": "`step_seconds` is 60.0 on rank 0, but 30.0",
        "end": "`last_step` is unset on rank 0, but 90",
        "observe": "`observe` is unset on rank 0, but a function",
    }.items():
        for span, key in (1, "model"), (2, "model"), (2, "twin.model"):
            with pytest.raises(InputError, match=f"^{key}: {words}.*{last}"):
                run(folder / "discord", "Discordant", GAIN | {f"{key}.what": what}, span)
    with pytest.raises(InputError, match=f"initial_state.. gives other values {last}"):
        run(folder / "discord", "Discordant", {"model.what": "start"}, WORLD.size // 2)
    with pytest.raises(InputError, match="`mask` of variable 'depth'"):
        check(BASE, {"model.name": "toys.spread:Discordant", "model.what": "mask"}, print)
    assert not (folder / "discord").exists()
    assert run(folder / "discord", "Discordant", GAIN, 2).summary["complete"]


def salvaged(folder):
    """One rank raises, and its partner returns."""
    with pytest.raises(RunError, match="too late"):
        run(folder / "salvaged", "Late", {}, 2)
    run(folder / "shorter", "Late", {"window.count": 2}, 2)
    found, expected = (load(folder / name) for name in ("salvaged", "shorter"))
    assert len(found["window"]) == 2
    assert (found["state_analysis"] == expected["state_analysis"]).all()


def hang(folder):
    run(folder / "hang", "Late", {"model.leaves": True, "output.checkpoint_every": 1}, 2)


if __name__ == "__main__":
    for case in sys.argv[2:]:
        globals()[case](Path(sys.argv[1]))
