"""Run under mpirun by test_spanning.py, as `spanning_cases.py CASE FOLDER`."""

import sys
import tracemalloc
from pathlib import Path

import pytest
from launching import assert_same_bits, load
from mpi4py import MPI

import hpc_e4dvar
from hpc_e4dvar import InputError, RunError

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
    "plain": ("Spread", {"output.ensemble": True}),
    "large": ("Spread", {"model.size": 150_001, "ensemble.step_noise": 0.01, "twin.stride": 99}),
    "slices": ("Spread", {"model.kind": "slices", "model.size": 200_000, "twin.stride": 99}),
    "idle root": ("Described", {"model.kind": "idle root", **GAIN, **LOCAL}),
    "strided": ("Spread", {"model.kind": "strided", "window.shift": 1}),
    "described": (
        "Described",
        GAIN
        | {"ensemble.correlation": 2, "parameters.time_scale": {"gain": 5}}
        | {"ensemble.step_noise": 0.01, "twin.step_noise": 0.01, "method.iterations": 2},
    ),
    "correlated": ("Described", {"model.side": 150, "ensemble.correlation": 4, **GAIN}),
    "shaped": ("Shaped", {"ensemble.step_noise": 0.01}),
    "shaped and large": ("Shaped", {"model.size": 70_000, "twin.stride": 99}),
    "observing": ("Observing", {"twin.stride": 400}),
    "given": ("Given", {}),
    "not finite": ("Failing", DROPS | {"model.manner": "nan"}),
    "huge": ("Failing", DROPS | {"model.manner": "huge"}),
    "all raise": ("Failing", DROPS | {"model.manner": "all raise"}),
}


def run(folder, model, keys, span, **options):
    keys = {"model.name": f"toys.spread:{model}", "parallel.ranks_per_member": span} | keys
    hpc_e4dvar.run(BASE, folder, overrides=keys, **options)


def same_bits(folder):
    for number, (name, (model, keys)) in enumerate(CASES.items()):
        if number % WORLD.size == WORLD.rank:
            run(folder / name / "one", model, keys, 1, comm=MPI.COMM_SELF)
    for name, (model, keys) in CASES.items():
        run(folder / name / "4", model, keys, 4)
        # The same run in three stretches, each shared out in another way.
        for count, span in enumerate((2, 1, 4) if len(name) % 2 else (4, 2, 1), 1):
            run(folder / name / "mixed", model, keys | {"window.count": count}, span, resume=True)
    for name, (model, _) in list(CASES.items())[WORLD.rank :: WORLD.size]:
        print(name)
        assert_same_bits(folder / name / "one", folder / name / "4")
        assert_same_bits(folder / name / "one", folder / name / "mixed")
        assert load(folder / name / "4")["dropped"].any() == (model == "Failing")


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
    refused("whole numbers", "Spread", rows([0, 1, 2], [3.0, 4.0, 5.0]))
    refused("same `rows`", "Spread", {"twin.model": {"kind": "strided"}})
    refused("3 does not divide the number of ranks, 2", "Spread", {}, span=3)
    refused("Whole takes no `comm`", "Whole", {})
    refused("observations.operator: it needs", "Spread", {"observations.operator": "numpy:take"})
    fails = DROPS | {"model.manner": "one raises"}
    refused("on rank . of its `comm`.*too much gain", "Failing", fails, kind=RunError)
    fails = fails | {"model.manner": "nan", "ensemble.minimum": None}
    refused(r"became nan in 'depth' at y = 0, x = 1 \(row 1\)", "Failing", fails, kind=RunError)


def hang(folder):
    run(folder, "Failing", DROPS | {"model.manner": "hang"}, 2)


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
