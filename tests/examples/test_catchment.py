"""The catchment example, on the first of its five years."""

import runpy
import shutil
from contextlib import chdir
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from launching import EXAMPLES, load
from real_models import require

import hpc_e4dvar

pytestmark = pytest.mark.long


def test_hbv_beats_its_free_run_on_withheld_days(tmp_path):
    require(find_spec("HBV"), "HBV")
    require(find_spec("spotpy"), "spotpy")
    script = runpy.run_path(str(EXAMPLES / "catchment/prepare.py"))
    script["prepare"](tmp_path, 1984, 1984)
    config = shutil.copy(EXAMPLES / "catchment/config.toml", tmp_path)
    fit = hpc_e4dvar.run(config, tmp_path / "out").summary["fit"]["withheld"]

    # Each day's mean is the flow that the model's own unbroken run makes of that day's weather.
    model = script["HBV"]()
    with chdir(tmp_path / "template"):
        model.initialize("hbv.json")
    flow = pd.Series([model.update() or model.Q for _ in model.time], model.time)
    seen = load(tmp_path / "out", "observations.nc")
    assert seen.sizes["observation"] == 366
    np.testing.assert_array_equal(seen.free, flow[seen.start.values])

    assert fit["count"] == 183
    assert fit["analysis"] < 0.7 * fit["free"]  # 0.60 in this year, and 0.49 in all five
