"""The Fortran example against its Python twin."""

import shutil
import subprocess

import pytest
from launching import EXAMPLES, assert_same_bits, command, load, python
from numpy.testing import assert_allclose

import hpc_e4dvar

SHORT = {"window.count": 2, "ensemble.size": 5}


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """A built copy of the example, with the results of one rank in `one`."""
    for tool in ("gfortran", "nf-config", "make"):
        if not shutil.which(tool):
            pytest.skip(f"{tool} is absent: the example needs gfortran, make and netCDF-Fortran")
    folder = shutil.copytree(EXAMPLES / "fortran", tmp_path_factory.mktemp("example") / "fortran")
    subprocess.run(["make", "-B"], cwd=folder, check=True, timeout=120)
    done = python("prepare.py", cwd=folder)
    assert done.returncode == 0, done.stderr
    hpc_e4dvar.run(folder / "config.toml", folder / "one", overrides=SHORT)
    return folder


@pytest.mark.slow
def test_it_gives_the_analysis_of_its_twin(example):
    fit = hpc_e4dvar.run(example / "python.toml", example / "twin", overrides=SHORT).summary["fit"]
    assert fit["withheld"]["analysis"] < fit["withheld"]["free"]
    fortran, twin = load(example / "one"), load(example / "twin")
    for name in ("u_analysis", "u_background", "u_spread", "pitot_analysis"):
        print(name, float(abs(fortran[name] - twin[name]).max()))
        assert_allclose(fortran[name], twin[name], rtol=0, atol=1e-10)


@pytest.mark.launched
def test_three_ranks_give_the_same_bits(example):
    done = command("run", example / "one", "-o", example / "three", ranks=3, limit=120)
    assert done.returncode == 0, done.stderr
    assert_same_bits(example / "one", example / "three")
