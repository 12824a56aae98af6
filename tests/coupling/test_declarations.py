"""What a Python model declares of itself."""

import pytest
from setups import toy

from hpc_e4dvar import InputError, run

MODEL = """
from hpc_e4dvar import Parameter

class Model:
    size, parameters = 2, [Parameter("rate", [1.0, 2.0, 3.0], 0.1)]

    def initial_state(self):
        return [0.0, 1.0]

    def advance(self, states, step, count, parameters):
        return states
"""


def test_a_parameter_with_more_values_than_its_axes_is_refused(tmp_path):
    (tmp_path / "m.py").write_text(MODEL)
    keys = toy(model={"name": f"{tmp_path}/m.py:Model"}, parameters={"estimate": ["rate"]})
    with pytest.raises(InputError, match="parameter 'rate' must fit its axes"):
        run(keys, tmp_path / "out")
