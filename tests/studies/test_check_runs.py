"""`check` on models that look after their own runs."""

import numpy as np
import pytest

from hpc_e4dvar import Variable, run
from hpc_e4dvar.coupling.runs import Coupling, Runs
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.studies.check.command import check


class Lagged(Coupling):
    """A store that gets back, a step later, what it has lost. It has no advance() of its own."""

    size, variables, remembers = 1, (Variable("store"),), True

    def __init__(self, fault: str = ""):
        self.fault = fault

    def initial_state(self):
        return np.array([5.0])

    def parameter(self, name):
        return Variable(name), np.array(1.0)

    def account(self, needs, stops):
        return [f"a lag is carried through {len(stops) - 1} advances"]

    def start(self, runs, values, needs, decode):
        if needs.returns and self.fault == "refuses":
            raise InputError(f"{needs.returns}: it cannot go back.")
        return Lags(runs, values, self.fault, decode)


class Lags(Runs):
    def __init__(self, runs, values, fault, decode):
        super().__init__(runs, values)
        self.fault, self.decode, self.lags, self.kept = fault, decode, np.zeros(len(runs)), {}

    def advance(self, part, step, stop, may_drop):
        store, lags, given = self.values[part, 0], self.lags[part], self.decode(self.values[part])
        if self.fault == "restart":
            lags[:] = 0
        for now in range(step, stop):
            store[:], lags[:] = store / 2 + lags + given.get("late", 0) * (now > 8), store / 2
        yield from ()

    def remember(self, step):
        self.kept[step] = self.lags.copy()

    def recall(self, step):
        self.lags = self.kept[step] * (self.fault != "recall")

    def save(self, place, folder):
        folder.mkdir(parents=True)
        np.save(folder / "lag.npy", self.lags[place])

    def restore(self, place, folder, step):
        lost = self.fault == "restore" or (self.fault == "replace" and self.runs[place].number)
        self.lags[place] = 0 if lost else np.load(folder / "lag.npy")


def case(fault=""):
    return {
        "model": {"name": f"{__name__}:Lagged", "fault": fault},
        "window": {"steps": 4, "count": 3},
        "ensemble": {"size": 4, "spread": 1.0},
        "twin": {"error": 1.0},
    }


def lines(fault, overrides):
    found = []
    check(case(fault), overrides, found.append)
    return [" ".join(line.split()) for line in found]


@pytest.mark.parametrize(
    ("fault", "keys", "words"),
    [
        ("restart", {}, "stops and starts again differs"),
        ("recall", {"method.iterations": 2}, "back for method.iterations does not repeat"),
        ("recall", {"window.shift": 2}, "back for window.shift does not repeat"),
        ("restore", {}, "restored for output.checkpoint_every does not"),
        ("replace", {"ensemble.minimum": 3}, "another for ensemble.minimum does not"),
        ("refuses", {"window.shift": 2}, "window.shift: it cannot go back"),
    ],
)
def test_a_fault_in_the_runs_is_found(fault, keys, words):
    assert not any("warning" in line for line in lines("", keys))
    with pytest.raises(InputError, match=words):
        lines(fault, keys)


@pytest.mark.parametrize("fault", ["recall", "restore", "refuses"])
def test_what_is_not_needed_is_not_asked(fault):
    assert not any("warning" in line for line in lines(fault, {"output.checkpoint_every": 0}))


ESTIMATES = {"parameters.estimate": ["late", "idle"], "parameters.spread": {"late": 1, "idle": 1}}


def test_the_account_comes_last_and_an_idle_parameter_is_named():
    *_, idle, analysed, estimated, roster, runs, advances = lines("", ESTIMATES)
    assert "ignores the parameter 'idle'" in idle
    assert analysed == "analysed store (1 value)"
    assert estimated == "estimated late (1 value), idle (1 value)"
    assert runs == "runs a lag is carried through 4 advances"
    assert roster == "runs 6 in all: 4 members, the free run, the true run"
    assert advances == "runs A window takes 4 advances of each run, and no launches."


def test_a_run_names_a_couplings_idle_parameter(tmp_path):
    warnings = run(case(), tmp_path, overrides=ESTIMATES).summary["warnings"]
    (idle,) = (line for line in warnings if "changed nothing" in line)
    assert "'idle'" in idle


def test_warnings_on_settings_are_shown():
    found = lines("", {"window.shift": 2, "window.reuse_observations": True})
    assert found[1].startswith("configuration warning: With window.reuse_observations")
