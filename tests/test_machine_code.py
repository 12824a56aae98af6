"""The soil kernel's stored object code, in fresh processes."""

import json

import numpy as np
from launching import python

from hpc_e4dvar.models.soil import Soil

SCRIPT = """
import json, sys
from hpc_e4dvar.models.soil import Soil
model = Soil()
state = model.advance(model.initial_state()[None], 0, 50)
print(json.dumps([state.tolist(), "numba" in sys.modules]))
"""


def test_code_is_compiled_once_and_again_only_if_damaged(tmp_path):
    def compiles():
        done = python("-c", SCRIPT, env={"NUMBA_CACHE_DIR": str(tmp_path)})
        state, compiled = json.loads(done.stdout)
        assert np.array_equal(state, Soil().advance(Soil().initial_state()[None], 0, 50))
        return compiled

    assert compiles()
    assert not compiles()
    (stored,) = tmp_path.glob("*.o")
    stored.write_bytes(stored.read_bytes()[:-100])
    assert compiles()
