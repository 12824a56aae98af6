"""The first two windows of examples/ocean, on a truth that it was not set up on."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from launching import EXAMPLES, command, load
from real_models import require

errors = runpy.run_path(str(EXAMPLES.parent / "benchmarks" / "ocean.py"))["errors"]
PATH = {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}


def test_it_has_at_most_30_lines_of_python():
    lines = [len(own.read_text().splitlines()) for own in (EXAMPLES / "ocean").rglob("*.py")]
    assert 0 < sum(lines) <= 30


@pytest.mark.long
@pytest.mark.launched
@pytest.mark.timeout(900)
def test_four_fields_of_veros_are_analysed_and_the_rest_is_carried(tmp_path):
    require(shutil.which("veros", path=PATH["PATH"]), "Veros")
    case, options = tmp_path / "case", {"check": True, "env": os.environ | PATH, "timeout": 200}
    subprocess.run([EXAMPLES / "ocean" / "prepare.sh", case, "1"], **options)
    words = "run", "config.toml", "--set", "window.count=2", "-o", "output"
    done = command(*words, ranks=2, cwd=case, env=PATH, limit=600)
    assert done.returncode == 0, done.stderr

    found = errors(case, case / "output")
    # The second background is Veros's own forecast from an analysed restart file.
    assert max(*found["analysis"], found["background"][1]) < min(found["free"]) / 5

    unbroken = "veros run acc.py -s runlen 518400 -s restart_input_filename start.h5"
    unbroken += " -s restart_output_filename end.h5"
    subprocess.run(unbroken.split(), cwd=case / "template", **options)
    result = load(case / "output")
    with h5py.File(case / "template" / "end.h5") as file:
        for name in ("temp", "salt", "u", "v"):
            free = result[f"{name}_free"][-1].fillna(0)
            # Veros's own restarts are not exact.
            np.testing.assert_allclose(free, file["core"][name], 0, 1e-7, err_msg=name)
