"""examples/fortran-mpi, built and run with the MPI that `mpifort` belongs to."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import launching
import numpy as np
import pytest
from launching import EXAMPLES, assert_same_bits, command, load
from numpy.testing import assert_allclose
from real_models import require


def stepped(h, u, v, count, dx=20e3, dt=1800.0):
    """The same equations on the whole sea, with no halos."""

    def at(q, east=0, north=0):
        return np.roll(q, (-north, -east), (0, 1))

    def transport(q, a, b):
        diffusion = 500 * (at(q, 1) + at(q, -1) + at(q, 0, 1) + at(q, 0, -1) - 4 * q) / dx**2
        return diffusion - (a * (at(q, 1) - at(q, -1)) + b * (at(q, 0, 1) - at(q, 0, -1))) / 2 / dx

    for _ in range(count):
        east, north = u * (500 + (h + at(h, 1)) / 2), v * (500 + (h + at(h, 0, 1)) / 2)
        h = h - dt / dx * (east - at(east, -1) + north - at(north, 0, -1))
        across = (v + at(v, 1) + at(v, 0, -1) + at(v, 1, -1)) / 4
        u = u + dt * (1e-4 * across - 0.02 * (at(h, 1) - h) / dx + transport(u, u, across))
        across = (u + at(u, -1) + at(u, 0, 1) + at(u, -1, 1)) / 4
        v = v + dt * (-1e-4 * across - 0.02 * (at(h, 0, 1) - h) / dx + transport(v, across, v))
    return h, u, v


@pytest.mark.long
@pytest.mark.launched
@pytest.mark.timeout(600)
def test_every_split_gives_the_same_bits_and_gauges_correct_the_currents(tmp_path, monkeypatch):
    require(compiler := shutil.which("mpifort"), "An MPI with Fortran bindings (mpifort)")
    programs = Path(compiler).resolve().parent
    env = {"PATH": os.pathsep.join([str(programs), os.environ["PATH"]])}
    built = shutil.ignore_patterns("*.so", "*.mod", "output*")
    case = shutil.copytree(EXAMPLES / "fortran-mpi", tmp_path / "case", ignore=built)
    subprocess.run(["make"], cwd=case, env=os.environ | env, check=True, timeout=100)
    linked = subprocess.check_output(["ldd", case / "libsea.so"], text=True)
    env["MPI4PY_LIBMPI"] = re.search(r"libmpi(?:ch)?\.so\S* => (\S+)", linked)[1]
    monkeypatch.setattr(launching, "MPIRUN", programs / "mpirun")

    truth = "twin.model.east=75", "twin.model.north=15", "seed=2"  # not what it was set up on
    keys = *truth, "window.count=3", "window.spin_up=0"
    for ranks, span in (1, 1), (4, 2), (6, 6):
        words = [f"--set={key}" for key in (*keys, f"parallel.ranks_per_member={span}")]
        done = command("run", "config.toml", *words, "-o", span, ranks=ranks, cwd=case, env=env)
        assert done.returncode == 0, done.stderr
        assert_same_bits(case / "1", case / str(span))

    result = load(case / "6")
    expected = stepped(*(result[f"{name}_truth"][0].values for name in "huv"), count=24)
    for name, truth in zip("huv", expected, strict=True):
        assert_allclose(result[f"{name}_truth"][-1], truth, 0, 1e-11, err_msg=name)
        free, analysis = (result[f"{name}_{run}"][-1] - truth for run in ("free", "analysis"))
        assert np.linalg.norm(analysis) < np.linalg.norm(free) / 5, name
