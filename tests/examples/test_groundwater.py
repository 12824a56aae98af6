"""The first month of examples/groundwater, on a truth that its settings were not chosen on."""

import json
import runpy
import shutil
import subprocess

import numpy as np
import pytest
from launching import EXAMPLES, load, python
from real_models import require_modflow

from hpc_e4dvar import run

pytestmark = [pytest.mark.long, pytest.mark.timeout(600)]
errors = runpy.run_path(str(EXAMPLES.parent / "benchmarks" / "groundwater.py"))["errors"]
COUPLINGS, WINDOWS = ("external", "bmi"), 2


@pytest.fixture(scope="module", params=["voronoi", "regular"])
def case(request, tmp_path_factory):
    """A folder with the model, and the results of each coupling."""
    require_modflow()
    folder = tmp_path_factory.mktemp("groundwater") / request.param
    done = python(EXAMPLES / "groundwater" / "build.py", request.param, folder, "--seed", 1)
    assert done.returncode == 0, done.stderr
    for name in COUPLINGS:
        run(folder / f"{name}.toml", folder / name, overrides={"window.count": WINDOWS})
    return folder


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_heads_and_conductivity_come_closer_to_the_truth(case, coupling):
    found = errors(case, case / coupling)
    assert found["head analysis"] < 0.5 * found["head free"]
    assert found["ln K analysis"] < 0.8 * found["ln K free"]
    summary = json.loads((case / coupling / "summary.json").read_text())
    assert summary["fit"]["withheld"]["analysis"] < 0.5 * summary["fit"]["withheld"]["free"]
    assert summary["warnings"] == []


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_the_free_run_is_the_models_own_unbroken_run(case, coupling, tmp_path):
    from flopy.utils import HeadFile

    folder = shutil.copytree(case / "model", tmp_path / "model")
    subprocess.run(["mf6"], cwd=folder, check=True, timeout=60)
    with HeadFile(folder / "heads.bin") as file:
        own = file.get_alldata().reshape(-1, 1800)[: 15 * WINDOWS]
    free = load(case / coupling)["head_free"][1:].values.reshape(-1, 1800)
    assert np.ptp(own, axis=0).max() > 1  # metres, as the pumps take turns
    np.testing.assert_allclose(free, own, 0, 1e-9)


@pytest.mark.parametrize("case", ["voronoi"], indirect=True)
def test_the_program_and_the_library_give_one_analysis(case):
    """Only on this grid do both list the cells alike, and so draw the same members."""
    program, library = (load(case / name) for name in COUPLINGS)
    for name in ("head_analysis", "k_analysis"):
        np.testing.assert_allclose(program[name].values, library[name].values, 1e-4, err_msg=name)
