"""Impossible values, mistyped years, and one reading in two precisions."""

import numpy as np
import pytest

import hpc_e4dvar
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.table import Fate, Table
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Axis, Variable
from hpc_e4dvar.observations.locate import locate
from hpc_e4dvar.observations.plausible import review_end
from hpc_e4dvar.parallel.world import World

GRID = Grid([Variable("v", [Axis("x", np.arange(100.0, 103))])])
MODEL = """
import numpy as np
from hpc_e4dvar import Variable

class Still:
    size, variables = 1, [Variable("wet", lower=0, upper=0.45)]
    def initial_state(self): return np.full(1, 0.2)
    def advance(self, states, step, count): return states

class Seen(Still):
    def observe(self, states, step, index): return 1000 * states[:, index]

"""


def table(value, x, step=0.0, kind=float):
    value, x, step, error = np.broadcast_arrays(value, x, step, 0.1)
    value, x, error = (own.astype(kind).astype(float) for own in (value, x, error))
    line, fate = np.arange(len(x)) + 2, np.zeros(len(x), np.int8)
    return Table("a.csv", line, value, error, fate, step.astype(float), coords={"x": x})


@pytest.mark.slow
def test_a_code_is_rejected_and_named_but_noise_is_not(tmp_path):
    (tmp_path / "still.py").write_text(MODEL)
    rows = "".join(f"{step},{v},0.02\n" for step, v in enumerate([0.2, -0.03, -99, 0.6, 999]))
    (tmp_path / "a.csv").write_text("step,value,error\n" + rows)
    config = {
        "model": {"name": f"{tmp_path}/still.py:Still"},
        "window": {"steps": 4},
        "ensemble": {"size": 4, "spread": 0.02},
        "observations": {"files": [tmp_path / "a.csv"]},
    }
    summary = hpc_e4dvar.run(config, tmp_path / "out").summary
    assert summary["observations"] == {"assimilated": 3, "impossible_value": 2}
    assert "first -99 on line 4" in summary["warnings"][0]
    config["model"] = {"name": f"{tmp_path}/still.py:Seen"}
    assert hpc_e4dvar.run(config, tmp_path / "seen").summary["observations"] == {"assimilated": 5}


def test_a_far_last_observation_is_questioned():
    def review(*steps):
        return review_end(World(), locate([table(1.0, 100, steps)], GRID, None), ["a.csv"], 24)

    year = 24 * 365
    assert review(1, 30, 60) == review(*range(0, 9 * year, year)) == review(year) == []
    assert "line 4" in review(1, 30, 10 * year)[0]
    with pytest.raises(InputError, match=r"a\.csv, line 3: .* window\.count"):
        review(1, 7000 * year)


def test_the_same_readings_in_single_precision_are_duplicates():
    random = np.random.default_rng(0)
    value, x = random.choice([1.3, 280.7], 60), 100.01 + np.arange(60) / 31
    located = locate([table(value, x), table(value, x, kind=np.float32)], GRID, None)
    kept = located.line[located.fate == Fate.ASSIMILATED]
    assert sorted(kept) == list(range(2, 62))
    others = [table(value, x), table(value + 0.001, x), table(value, x + 0.005)]
    assert not locate(others, GRID, None).fate.any()
