"""What the cycle asks of a coupling with hidden state, and what any model may declare."""

import numpy as np
import pytest
from launching import assert_same_bits, load
from setups import toy, write_table

from hpc_e4dvar import Axis, InputError, RunError, Variable, run
from hpc_e4dvar.coupling.roster import Role, Roster
from hpc_e4dvar.coupling.runs import Coupling, Runs


class Open:
    """x ← 0.9x + sin(age), where the age is the step."""

    size = 2

    def initial_state(self):
        return np.array([1.0, 2.0])

    def advance(self, states, step, count):
        for age in range(step, step + count):
            states = 0.9 * states + np.sin(age)
        return states


class Hidden(Open, Coupling):
    """The same, but each run counts its own age."""

    def start(self, runs, values, needs, decode):
        return Ageing(runs, values)


class Ageing(Runs):
    fails = None

    def __init__(self, runs, values):
        super().__init__(runs, values)
        self.ages, self.kept = np.zeros(len(runs), int), {}

    def advance(self, part, step, stop, may_drop):
        for place in range(part.start, part.stop):
            if (self.runs[place].number, step) == self.fails:
                yield self.runs[place], RunError("it gave up")
                continue
            self.values[place] = Open().advance(self.values[place], self.ages[place], stop - step)
            self.ages[place] += stop - step

    def remember(self, step):
        self.kept[step] = self.ages.copy()

    def recall(self, step):
        self.ages = self.kept[step].copy()

    def save(self, place, folder):
        folder.mkdir(parents=True)
        (folder / "age").write_text(str(self.ages[place]))

    def restore(self, place, folder, step):
        self.ages[place] = int((folder / "age").read_text())


def case(name, **sections):
    return toy(model={"name": f"{__file__}:{name}"}, **sections)


def test_hidden_state_goes_through_iterations_overlaps_and_checkpoints(tmp_path):
    keys = {"window": {"shift": 2}, "method": {"iterations": 2, "tolerance": 0}}
    keys["output"] = {"checkpoint_every": 1}
    run(case("Open", **keys), tmp_path / "open")
    run(case("Hidden", **keys), tmp_path / "hidden", overrides={"window.count": 2})
    (tmp_path / "hidden/checkpoint/window-000002/hidden/free/age").write_text("9")
    with pytest.warns(RuntimeWarning, match="free/age does not match its checksum"):
        assert (
            run(case("Hidden", **keys), tmp_path / "hidden", resume=True).summary["resumed_at"] == 1
        )
    assert_same_bits(tmp_path / "open", tmp_path / "hidden")


def test_a_dropped_member_gets_the_hidden_state_of_a_survivor(tmp_path, monkeypatch):
    monkeypatch.setattr(Ageing, "fails", (2, 4))
    config = case("Hidden", ensemble={"minimum": 6})
    assert (
        run(config, tmp_path, overrides={"model.name": f"{__name__}:Hidden"}).summary["dropped"]
        == 1
    )
    ages = tmp_path.glob("checkpoint/window-000004/hidden/*/age")
    assert [path.read_text() for path in ages] == ["12"] * 10


def test_roles_follow_the_members():
    roster = Roster(3, control=True, free=True, truth=True)
    assert [own.name for own in roster.runs[2:]] == ["member-002", "control", "free", "truth"]
    assert roster.among(range(2, 5), Role.MEMBER, Role.CONTROL) == range(2, 4)
    assert not roster.among(range(2, 5), Role.TRUTH)


class Coast:
    """Sea at 15 °C beside land that is stored as 0, and a flux that each step works out."""

    x = Axis("x", [0.0, 1.0, 2.0])
    size, variables = 4, (Variable("t", [x], mask=[1, 1, 0]), Variable("flux", diagnostic=True))

    def __init__(self, hole: bool = False):
        self.hole = hole

    def initial_state(self):
        return np.array([15.0, 15.0, 0.0, 0.0])

    def advance(self, states, step, count):
        return np.ma.masked_less(states, 10) if self.hole else states

    def own_observations(self):
        columns = {"step": [1, 1, 0], "variable": ["t", "t", "flux"], "value": [15.1, 15.2, 3]}
        return columns | {"error": 1, "coords": {"x": [1.5, 2, np.nan]}}


def test_a_users_model_has_masks_diagnostics_and_observations_of_its_own(tmp_path):
    table = write_table(tmp_path / "o.csv", "step,variable,x,value,error", [(2, "t", 1.9, 15, 1)])
    config = case("Coast", observations={"files": [table]}, window={"count": 1})
    summary = run(config, tmp_path / "out").summary
    assert summary["observations"] == {"assimilated": 2, "outside_time": 1, "outside_domain": 1}
    np.testing.assert_allclose(load(tmp_path / "out", "observations.nc").background[:2], 15)
    twin = run(case("Coast", window={"count": 1}), tmp_path / "twin").summary
    assert twin["observations"] == {"assimilated": 11, "outside_time": 1}
    with pytest.raises(RunError, match="became nan in 'flux'"):
        run(config, tmp_path / "hole", overrides={"model.hole": True})


class Ragged(Coast):
    def own_observations(self):
        return {"step": [1, 2], "index": [0, 1, 2], "value": [1, 2], "error": 1}


def test_own_observations_that_are_no_table_are_refused(tmp_path):
    with pytest.raises(InputError, match="own_observations"):
        run(case("Ragged", observations={"files": []}), tmp_path)
